"""``result.plot``: gathers what each figure needs from a result."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._docstrings import documented
from .._support import Array, pd
from ..checks.residuals import Scatter, quantile_groups, scatter
from ..data.curves import Curves
from ..data.ragged import keep_rows, outcome_codes, sizes_of
from ..errors import DataError, FitWarning, TiedEigenvaluesWarning, concerning, silenced
from ..observation.rows import residuals
from ..plots import charts
from ..plots.canvas import ALERT, BELOW, MAIN, MUTED, canvas, draw_band, legend, literal, log_scale
from .estimate_plots import GRID, EstimatePlots, band_name
from .panels import PANELS, for_each_outcome, keep_one_legend, new_panels


@documented(PANELS)
class Plots(EstimatePlots):
    """The figures of a result, from ``result.plot``. Stretches of time that few curves reach are tinted.

    >>> figure = fit.plot.overview()
    """

    def __repr__(self) -> str:
        return "Plots: " + ", ".join(f"{name}()" for name in dir(self) if not name.startswith("_"))

    @for_each_outcome
    def curves(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None, outcome: Any = None) -> Axes:
        """All curves and the mean, with outlying curves picked out and outlying points crossed.

        >>> ax = fit.plot.curves(label=4)
        """
        ax, x, offset = self._over_time(ax, "Curves and outliers", self._value)
        self._scale_values(ax)
        curves = self._margin.problem.curves
        if not self._outcome.family.has_noise and sizes_of(curves).max() == curves.values.max() == 1:
            # Lines through 0s and 1s would hide one another, so each curve's trajectory is drawn.
            table = self._result.predict(times=self._grid[::8], outcome=outcome)
            heights = table["estimate"].to_numpy().reshape(len(self._result.curves), -1)[self._margin.members]
            lines = [np.column_stack([x[::8], own]) for own in heights]
            ax.set_title("Trajectories and outliers", loc="left")
        else:
            self._cross_points(ax, offset, curves.values / sizes_of(curves), fdr)
            inliers = self._margin.problem.points.kept(curves)
            lines = charts.split_lines(inliers.times + offset, inliers.values / sizes_of(inliers), inliers.offsets)
        mean = self._result.mean(self._grid, outcome=outcome)
        charts.spaghetti(ax, lines, *self._own_outliers(label, fdr), np.column_stack([x, mean]))
        return ax

    @for_each_outcome
    def curve(
        self, id: Any, *, curves: Curves | None = None, level: float = 0.95, ax: Axes | None = None, outcome: Any = None
    ) -> Axes:
        """One curve, from the training set or from ``curves``, over the centiles of typical curves.

        Its trajectory has a band up to its last visit, and then a fan for a new observation. Outlying points are
        crossed. If the curve is flagged, the points that make it so are ringed.

        id : hashable
            The curve's id.
        curves : Curves, optional
            Where to find it. The training curves by default.

        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.pbc())
        >>> ax = fit.plot.curve(2)
        """
        result, grid = self._result, self._space.grid(GRID)
        everyone = result._problem.outcomes.matched(result.curves if curves is None else curves, result.curves)
        one = everyone.select([id])
        # The figure itself shows a band that goes below zero.
        predict = silenced(FitWarning)(partial(result.predict, one, outcome=outcome))
        table = self._table(0.05) if curves is None else result.outliers(curves)
        reason = table["reason"].loc[one.ids].iloc[0]
        departure = result._judge.departure(measured := result._on(one), self._outcome, grid, reason)
        band, own = predict(self._grid, level), outcome_codes(one) == self._outcome.code
        position = everyone.ids.get_indexer(one.ids)[0]
        flagged = self._flagged_points(everyone, 0.05)[slice(*everyone.offsets[position : position + 2])][own]
        one, has_noise = keep_rows(one, own), self._outcome.family.has_noise
        heights = one.values / sizes_of(one)
        times = self._space.axis.convert(one.times, one.axis)
        ax, x, offset = self._over_time(ax, f"{literal(one.names.id)} {literal(one.ids[0])}", self._value)
        self._scale_values(ax)
        charts.centiles(ax, x, departure.center, departure.spread, self._outcome.transform.inverse)
        has_forecast = len(times) and not self._space.basis.periodic
        cut = int(np.searchsorted(grid, times.max(), side="right")) if has_forecast else GRID
        draw_band(ax, x[:cut], band[:cut], MAIN, f"trajectory, {band_name(level, False)}")
        if cut < GRID:
            later = self._grid[cut - 1 :]
            fan = {share: predict(later, share, noise=has_noise) for share in sorted({0.5, 0.8, level})}
            charts.fan(ax, x[cut - 1 :], fan, "forecast of a value" if has_noise else "forecast")
        if len(departure.times):
            label = f"departs: {reason}"
            ax.scatter(departure.times + offset, departure.values, 90, facecolors="none", edgecolors=ALERT, label=label)
        exact = measured.informative[own]
        errors = None if one.errors is None else one.errors[exact]
        ax.errorbar(times[exact] + offset, heights[exact], errors, fmt="o", c="black", ms=4, label="observed")
        charts.beyond_limits(ax, times + offset, one.values, one.censored)
        charts.crosses(ax, times[flagged] + offset, heights[flagged])
        legend(ax, **BELOW)
        return ax

    @for_each_outcome
    def residuals(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None, outcome: Any = None) -> Axes:
        """Each curve less its predicted trajectory.

        >>> ax = fit.plot.residuals(label=4)
        """
        ax, _, offset = self._over_time(ax, "Residuals", self._residual_name)
        curves = self._margin.problem.curves
        values = self._result.residuals(scale="model")["residual"].to_numpy()[self._margin.rows]
        self._cross_points(ax, offset, values, fdr)
        lines = charts.split_lines(curves.times + offset, values, curves.offsets)
        ax.axhline(0, color="black", linewidth=0.6)
        charts.spaghetti(ax, lines, *self._own_outliers(label, fdr), None)
        return ax

    def weights(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """The curves' weights in rising order, with 95% intervals for a posterior.

        >>> ax = fit.plot.weights(label=4)
        """
        table, flagged, named = self._outliers(label, fdr)
        ax = canvas(ax, "Weights", f"{self._names.id}, by rank of weight", "weight")
        weights = table["weight"].to_numpy()
        ranks = 1 + np.argsort(np.argsort(weights, kind="stable"))
        log_scale(ax, "y", weights)
        if "weight_lower" in table:
            style: dict[str, Any] = {"color": MUTED, "alpha": min(0.35, 100 / len(ranks)), "linewidth": 0.7}
            ax.vlines(ranks, table["weight_lower"], table["weight_upper"], rasterized=True, **style)
        charts.dots(ax, ranks, weights, flagged, named, loc="lower right")
        return ax

    def distances(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """How far each curve lies out within the components and outside them, with the boundary of the flags.

        Both are Normal scores. A curve too short to have residuals stands at −3.

        >>> ax = fit.plot.distances(label=4)
        """
        result = self._result
        verdict = result._judge.verdict("auto", result._problem.statistics, result._latents)
        within, outside, boundary = verdict.outlier_map(fdr)
        names = ("z within the components (extreme scores)", "z of the residuals (an odd shape)")
        ax = canvas(ax, "Kinds of outlyingness", *names)
        for values, set_scale in ((within, ax.set_xscale), (outside, ax.set_yscale)):
            if values.max() > 30:
                set_scale("symlog", linthresh=5, linscale=2)
        if not result._judge.is_normal("auto"):  # a test of the summed distance has no boundary on these axes
            corner = min(within.min(), outside.min())
            charts.boundary(ax, corner, boundary, f"false-discovery rate {100 * fdr:g}%")
        ax.set_ymargin(0.12)  # room for the legend, in one row
        charts.dots(ax, within, outside, *self._outliers(label, fdr)[1:], ncols=3, columnspacing=1, handletextpad=0.4)
        return ax

    def scores(
        self, x: int = 0, y: int | None = None, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Scores on two components; with a single component, against the number of points.

        x : int
            The component along the x axis.
        y : int, optional
            That along the y axis. The next by default.

        >>> ax = fit.plot.scores(0, 1)
        """
        result, scores = self._result, self._result.scores().to_numpy()
        x = result._check_component(x)
        if y is None and result.n_components == 1:
            heights, name = result.curves.n_obs, "points in the curve"
        else:
            y = result._check_component((x + 1) % result.n_components if y is None else y)
            heights, name = scores[:, y], self._component_name(y)
        ax = canvas(ax, "Scores", self._component_name(x), name)
        charts.dots(ax, scores[:, x], heights, *self._outliers(label, fdr)[1:])
        return ax

    @for_each_outcome
    def predictive(
        self, *, draws: int = 100, weights: str = "fitted", ax: Axes | None = None, outcome: Any = None
    ) -> Axes:
        """A posterior predictive check: quantiles of the data over time against those of replicates.

        draws : int
            How many replicates.
        weights : {"fitted", "new"}
            As for :meth:`bayes_rrt.Posterior.predictive`.

        >>> ax = posterior.plot.predictive()
        """
        if not hasattr(self._result, "predictive"):
            raise DataError("A predictive check needs a Posterior. Use model.sample(curves).")
        replicates = self._result.predictive(min(draws, self._result._draws.size), weights=weights)
        ax, _, offset = self._over_time(ax, "Posterior predictive check", self._value)
        curves, rows = self._margin.problem.curves, self._margin.rows
        data = (curves.times + offset, curves.values, np.array([own.values[rows] for own in replicates]))
        if self._outcome.family.has_noise:
            charts.quantile_check(ax, *data)
        else:
            charts.rate_check(ax, *data, sizes_of(curves))
        return ax

    def overview(self) -> Figure:
        """Curves, mean, components and distances in one figure. Several outcomes have a row each.

        >>> figure = fit.plot.overview()
        """
        count, has_components = len(self._result.curves.outcomes), self._result.n_components > 0
        third, last = (self.components, self.distances) if has_components else (self.design, self.weights)
        joint: list[Any] = [last, *((self.scores, self.shares) if has_components else (self.selection,))]
        axes = new_panels(3 * count + len(joint[: 1 + len(self._result._problem.outcomes.labels)]), 3)
        by_outcome: list[Any] = [self.curves, self.mean, third]
        for column, plot in enumerate(by_outcome):
            plot(ax=axes[column : 3 * count : 3])
        for plot, ax in zip(joint, axes[3 * count :], strict=False):
            plot(ax=ax)
        return axes[0].figure

    def diagnostics(self) -> Figure:
        """The residuals of typical curves: by time, by level, against their neighbours, and as a Q–Q plot.

        >>> figure = fit.plot.diagnostics()
        """
        result, points = self._result, []
        for own in result._inspection.outcomes:
            found = residuals(own.problem.row_sample, own.estimate.parameters)
            points.append(scatter(own.problem, found, result._typical()[own.margin.members]))
            if not len(points[-1].time):
                with concerning(own.margin.outcome.label):
                    raise DataError("No exact value lies clear of the limits, so there are no residuals to check.")
        axes = new_panels(4 * len(points), 4)
        for outcome, own_points, row in zip(result._problem.outcomes, points, axes.reshape(-1, 4), strict=True):
            self._of(outcome)._residual_checks(own_points, row)
        for ax in axes if len(axes) > 4 else ():  # narrow panels have no room for the advice
            ax.set_title(ax.get_title("left").split(":")[0], loc="left", fontsize="medium")
        keep_one_legend(axes)
        return axes[0].figure

    def _residual_checks(self, points: Scatter, axes: Array) -> None:
        y, groups = self._residual_name, int(np.clip(len(points.time) // 40, 3, 25))
        ax, _, offset = self._over_time(axes[0], "By time: the middle should stay at 0, and the band constant", y)
        charts.by_group(ax, points.time + offset, points.residual, quantile_groups(points.time, groups))
        ax = canvas(axes[1], "By level: a funnel calls for a transform", f"predicted {self._modelled}", y)
        charts.by_group(ax, points.level, points.residual, quantile_groups(points.level, groups))
        ax = canvas(axes[2], "Neighbours: a rising cloud calls for more components", y, "the curve's next residual")
        pairs = np.flatnonzero(np.diff(points.curve) == 0)
        charts.cloud(ax, points.residual[pairs], points.residual[pairs + 1])
        ax = canvas(axes[3], "Shape: bends are skew or heavy tails", "Normal quantile", y)
        charts.against_normal(ax, points.residual)

    @property
    def _residual_name(self) -> str:
        has_noise = self._outcome.family.has_noise
        return f"residual of {self._modelled}" if has_noise else f"quantile residual of {self._names.value}"

    def _flagged_points(self, curves: Curves, fdr: float) -> Array:
        return self._result._points.columns(self._result._on(curves))["q_value"] <= fdr

    def _cross_points(self, ax: Axes, offset: float, heights: Array, fdr: float) -> None:
        curves = self._margin.problem.curves
        flagged = self._flagged_points(self._result.curves, fdr)[self._margin.rows]
        charts.beyond_limits(ax, curves.times + offset, heights, curves.censored)
        charts.crosses(ax, curves.times[flagged] + offset, heights[flagged])

    def _table(self, fdr: float) -> pd.DataFrame:
        if fdr not in self._tables:
            self._tables[fdr] = self._result.outliers(fdr=fdr)
        return self._tables[fdr]

    def _own_outliers(self, label: int, fdr: float) -> tuple[Array, dict[int, Any]]:
        """The flags and the curves to name, among those that have this outcome."""
        (_, flagged, named), members = self._outliers(label, fdr), self._margin.members
        places = {position: int(np.searchsorted(members, position)) for position in named if position in members}
        return flagged[members], {place: named[position] for position, place in places.items()}

    def _outliers(self, label: int, fdr: float) -> tuple[pd.DataFrame, Array, dict[int, Any]]:
        return picked_out(self._table(fdr), self._result.curves.ids, label)


def picked_out(table: pd.DataFrame, ids: pd.Index, label: int) -> tuple[pd.DataFrame, Array, dict[int, Any]]:
    """An outlier table in the order of ``ids``, its flags, and the positions and ids of the rows to name."""
    positions = ids.get_indexer(table.index)
    top = min(label, int(table["outlier"].sum()))
    named = dict(zip(positions[:top].tolist(), table.index[:top], strict=True))
    table = table.iloc[np.argsort(positions)]
    return table, table["outlier"].to_numpy(), named


def comparison_figure(fit: Any, posterior: Any) -> Figure:
    shared = min(fit.n_components, posterior.n_components, 2)
    outcomes = fit.curves.outcomes
    count = len(outcomes) * (1 + shared) + 1
    panels = list(new_panels(max(count, 4 * (shared > 0)), 1 + shared))
    figure = panels[0].figure
    labels, weights = ("EM, sandwich", "NUTS, credible"), ("EM weight", "posterior mean weight")
    if hasattr(fit, "idata"):
        labels, weights = ("first", "second"), ("first posterior's mean weight", "second posterior's mean weight")
    with silenced(TiedEigenvaluesWarning):
        for outcome, k in product(outcomes, (None, *range(shared))):
            fit.plot.overlay(posterior, k, labels=labels, outcome=outcome, ax=panels.pop(0))
    (ours, flagged, named), theirs = fit.plot._outliers(5, 0.05), posterior.plot._outliers(0, 0.05)[0]
    ax = canvas(panels.pop(0), "Weights", *weights)
    log_scale(ax, "x", ours["weight"].to_numpy())
    log_scale(ax, "y", theirs["weight"].to_numpy())
    ends = [theirs["weight"].min(), theirs["weight"].max()]
    ax.plot(ends, ends, color=MUTED, linewidth=0.6)
    charts.dots(ax, ours["weight"].to_numpy(), theirs["weight"].to_numpy(), flagged, named)
    for ax in panels:
        posterior.plot.predictive(ax=ax)
    return figure
