"""``result.plot``: gathers what each figure needs from a result."""

from __future__ import annotations

from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support import Array, pd
from ..checks.residuals import quantile_groups, scatter
from ..data.curves import Curves, exact_rows
from ..errors import DataError, FitWarning, TiedEigenvaluesWarning, silenced
from ..observation.residuals import residuals
from ..plots import charts, residual_charts
from ..plots.canvas import ALERT, MAIN, MUTED, canvas, draw_band, legend, literal, log_scale
from .estimate_plots import GRID, EstimatePlots, band_name


class Plots(EstimatePlots):
    """The figures of a result, from ``result.plot``. Stretches of time that few curves reach are tinted.

    Examples
    --------
    >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
    >>> figure = fit.plot.overview()
    """

    def __repr__(self) -> str:
        return "Plots: " + ", ".join(f"{name}()" for name in dir(self) if not name.startswith("_"))

    def curves(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """All curves and the mean, with outlying curves picked out and outlying points crossed.

        Parameters
        ----------
        label : int
            How many of the outliers to name.
        fdr : float
            The false-discovery rate at which to flag.
        ax : matplotlib.axes.Axes, optional
            Where to draw. New axes by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> ax = fit.plot.curves(label=4)
        """
        ax, x, offset = self._over_time(ax, "Curves and outliers", self._names.value)
        self._scale_values(ax)
        curves = self._result.curves
        self._cross_points(ax, offset, curves.values, fdr)
        inliers = self._result._problem.points.kept(curves)
        lines = charts.split_lines(inliers.times + offset, inliers.values, inliers.offsets)
        charts.spaghetti(
            ax, lines, *self._outliers(label, fdr)[1:], np.column_stack([x, self._result.mean(self._grid)])
        )
        return ax

    def curve(self, id: Any, *, curves: Curves | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """One curve, from the training set or from ``curves``, over the centiles of typical curves.

        Its trajectory has a band up to its last visit, and then a fan for a new observation. Outlying points are
        crossed. If the curve is flagged, the points that make it so are ringed.

        Parameters
        ----------
        id : hashable
            The curve's id.
        curves : Curves, optional
            Where to find it. The training curves by default.
        level : float
            The coverage, between 0 and 1.
        ax : matplotlib.axes.Axes, optional
            Where to draw. New axes by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.pbc())
        >>> ax = fit.plot.curve(2)
        """
        result, grid = self._result, self._space.grid(GRID)
        one = (result.curves if curves is None else curves).select([id])
        predict = silenced(FitWarning)(partial(result.predict, one))  # the figure shows a band that goes below zero
        band, times = predict(self._grid, level), self._space.axis.convert(one.times, one.axis)
        reason = result.outliers(curves)["reason"].loc[one.ids].iloc[0]
        departure = result._judge.departure(result._on(one), grid, reason)
        ax, x, offset = self._over_time(ax, f"{literal(one.names.id)} {literal(one.ids[0])}", self._names.value)
        self._scale_values(ax)
        charts.centiles(ax, x, departure.center, departure.spread, result.transform.inverse)
        cut = GRID if self._space.basis.periodic else int(np.searchsorted(grid, times.max(), side="right"))
        draw_band(ax, x[:cut], band[:cut], MAIN, f"trajectory, {band_name(level, False)}")
        if cut < GRID:
            later = self._grid[cut - 1 :]
            fan = {share: predict(later, share, noise=True) for share in sorted({0.5, 0.8, level})}
            charts.fan(ax, x[cut - 1 :], fan)
        if len(departure.times):
            label = f"departs: {reason}"
            ax.scatter(departure.times + offset, departure.values, 90, facecolors="none", edgecolors=ALERT, label=label)
        exact, errors = exact_rows(one), None if one.errors is None else one.errors[exact_rows(one)]
        ax.errorbar(
            times[exact] + offset, one.values[exact], errors, fmt="o", c="black", markersize=4, label="observed"
        )
        charts.beyond_limits(ax, times + offset, one.values, one.censored)
        everyone = result.curves if curves is None else curves
        position = everyone.ids.get_indexer(one.ids)[0]
        flagged = self._flagged_points(everyone, 0.05)[slice(*everyone.offsets[position : position + 2])]
        charts.crosses(ax, times[flagged] + offset, one.values[flagged])
        legend(ax)
        return ax

    def residuals(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """Each curve less its predicted trajectory.

        Parameters
        ----------
        label : int
            How many of the outliers to name.
        fdr : float
            The false-discovery rate at which to flag.
        ax : matplotlib.axes.Axes, optional
            Where to draw. New axes by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> ax = fit.plot.residuals(label=4)
        """
        ax, _, offset = self._over_time(ax, "Residuals", f"residual of {self._modelled}")
        curves = self._result.curves
        values = self._result.residuals(scale="model")["residual"].to_numpy()
        self._cross_points(ax, offset, values, fdr)
        lines = charts.split_lines(curves.times + offset, values, curves.offsets)
        ax.axhline(0, color="black", linewidth=0.6)
        charts.spaghetti(ax, lines, *self._outliers(label, fdr)[1:], None)
        return ax

    def weights(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """The curves' weights in rising order, with 95% intervals for a posterior.

        Parameters
        ----------
        label : int
            How many of the outliers to name.
        fdr : float
            The false-discovery rate at which to flag.
        ax : matplotlib.axes.Axes, optional
            Where to draw. New axes by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> ax = fit.plot.weights(label=4)
        """
        table, flagged, named = self._outliers(label, fdr)
        ax = canvas(ax, "Weights", f"{self._names.id}, by rank of weight", "weight")
        weights = table["weight"].to_numpy()
        ranks = 1 + np.argsort(np.argsort(weights, kind="stable"))
        log_scale(ax, "y", weights)
        if "weight_lower" in table:
            ax.vlines(
                ranks,
                table["weight_lower"],
                table["weight_upper"],
                color=MUTED,
                alpha=min(0.35, 100 / len(ranks)),
                linewidth=0.7,
                rasterized=True,
            )
        charts.dots(ax, ranks, weights, flagged, named, "lower right")
        return ax

    def distances(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """How far each curve lies out within the components and outside them, with the boundary of the flags.

        Both are Normal scores. A curve too short to have residuals stands at −3.

        Parameters
        ----------
        label : int
            How many of the outliers to name.
        fdr : float
            The false-discovery rate at which to flag.
        ax : matplotlib.axes.Axes, optional
            Where to draw. New axes by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> ax = fit.plot.distances(label=4)
        """
        result = self._result
        verdict = result._judge.verdict("auto", result._problem.statistics, result._latents)
        within, outside, boundary = verdict.outlier_map(fdr)
        ax = canvas(
            ax, "Kinds of outlyingness", "z within the components (extreme scores)", "z of the residuals (an odd shape)"
        )
        for values, set_scale in ((within, ax.set_xscale), (outside, ax.set_yscale)):
            if values.max() > 30:
                set_scale("symlog", linthresh=5, linscale=2)
        if not result._judge.is_normal("auto"):  # a test of the summed distance has no boundary on these axes
            corner = min(within.min(), outside.min())
            charts.boundary(ax, corner, boundary, f"false-discovery rate {100 * fdr:g}%")
        charts.dots(ax, within, outside, *self._outliers(label, fdr)[1:])
        return ax

    def scores(
        self, x: int = 0, y: int | None = None, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Scores on two components; with a single component, against the number of points.

        Parameters
        ----------
        x : int
            The component along the x axis.
        y : int, optional
            That along the y axis. The next by default.
        label : int
            How many of the outliers to name.
        fdr : float
            The false-discovery rate at which to flag.
        ax : matplotlib.axes.Axes, optional
            Where to draw. New axes by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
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

    def predictive(self, *, draws: int = 100, weights: str = "fitted", ax: Axes | None = None) -> Axes:
        """A posterior predictive check: quantiles of the data over time against those of replicates.

        Parameters
        ----------
        draws : int
            How many replicates.
        weights : {"fitted", "new"}
            As for :meth:`bayes_rrt.Posterior.predictive`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. New axes by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> posterior = brt.ReducedRankT(2).sample(brt.datasets.elnino(), seed=1)
        >>> ax = posterior.plot.predictive()
        """
        if not hasattr(self._result, "predictive"):
            raise DataError("A predictive check needs a Posterior. Use model.sample(curves).")
        replicates = self._result.predictive(min(draws, self._result._draws.size), weights=weights)
        ax, _, offset = self._over_time(ax, "Posterior predictive check", self._names.value)
        curves = self._result.curves
        charts.quantile_check(ax, curves.times + offset, curves.values, np.array([r.values for r in replicates]))
        return ax

    def overview(self) -> Figure:
        """Curves, mean, components and distances in one figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> figure = fit.plot.overview()
        """
        figure, axes = plt.subplots(2, 2, figsize=(11.5, 7.5), layout="constrained")
        self.curves(ax=axes[0, 0])
        self.mean(ax=axes[0, 1])
        if self._result.n_components:
            self.components(ax=axes[1, 0])
            self.distances(ax=axes[1, 1])
        else:
            self.design(ax=axes[1, 0])
            self.weights(ax=axes[1, 1])
        return figure

    def diagnostics(self) -> Figure:
        """The residuals of typical curves: by time, by level, against their neighbours, and as a Q–Q plot.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> figure = fit.plot.diagnostics()
        """
        result = self._result
        points = scatter(result._problem, residuals(result._problem.row_sample, result._parameters), result._typical())
        if not len(points.time):
            raise DataError("No exact value lies clear of the limits, so there are no residuals to check.")
        figure, axes = plt.subplots(2, 2, figsize=(11.5, 7.5), layout="constrained")
        y, groups = f"residual of {self._modelled}", int(np.clip(len(points.time) // 40, 3, 25))
        ax, _, offset = self._over_time(axes[0, 0], "By time: the middle should stay at 0, and the band constant", y)
        residual_charts.by_group(ax, points.time + offset, points.residual, quantile_groups(points.time, groups))
        ax = canvas(axes[0, 1], "By level: a funnel calls for a transform", f"predicted {self._modelled}", y)
        residual_charts.by_group(ax, points.level, points.residual, quantile_groups(points.level, groups))
        ax = canvas(axes[1, 0], "Neighbours: a rising cloud calls for more components", y, "the curve's next residual")
        pairs = np.flatnonzero(np.diff(points.curve) == 0)
        residual_charts.cloud(ax, points.residual[pairs], points.residual[pairs + 1])
        ax = canvas(axes[1, 1], "Shape: bends are skew or heavy tails", "Normal quantile", y)
        residual_charts.against_normal(ax, points.residual)
        return figure

    def _flagged_points(self, curves: Curves, fdr: float) -> Array:
        return self._result._points.columns(self._result._on(curves))["q_value"] <= fdr

    def _cross_points(self, ax: Axes, offset: float, heights: Array, fdr: float) -> None:
        curves = self._result.curves
        flagged = self._flagged_points(curves, fdr)
        charts.beyond_limits(ax, curves.times + offset, heights, curves.censored)
        charts.crosses(ax, curves.times[flagged] + offset, heights[flagged])

    def _outliers(self, label: int, fdr: float) -> tuple[pd.DataFrame, Array, dict[int, Any]]:
        """The table in the curves' order, the flags, and the positions and ids of the curves to name."""
        table = self._result.outliers(fdr=fdr)
        positions = self._result.curves.ids.get_indexer(table.index)
        top = min(label, int(table["outlier"].sum()))
        named = dict(zip(positions[:top].tolist(), table.index[:top], strict=True))
        table = table.iloc[np.argsort(positions)]
        return table, table["outlier"].to_numpy(), named


def comparison_figure(fit: Any, posterior: Any) -> Figure:
    shared = min(fit.n_components, posterior.n_components, 2)
    figure, axes = plt.subplots(1 + (shared > 0), 2, figsize=(11.5, 3.9 * (1 + (shared > 0))), layout="constrained")
    panels = list(axes.ravel())
    labels, weights = ("EM, sandwich", "NUTS, credible"), ("EM weight", "posterior mean weight")
    if hasattr(fit, "idata"):
        labels, weights = ("first", "second"), ("first posterior's mean weight", "second posterior's mean weight")
    with silenced(TiedEigenvaluesWarning):
        for k in (None, *range(shared)):
            fit.plot.overlay(posterior, k, labels=labels, ax=panels.pop(0))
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
