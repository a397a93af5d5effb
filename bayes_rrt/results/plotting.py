"""``result.plot``: gathers what each figure needs from a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support import Array, pd
from ..checks.residuals import quantile_groups, scatter
from ..core.probe import residuals
from ..data.curves import Curves
from ..errors import DataError, TiedEigenvaluesWarning, silenced
from ..plots import charts, residual_charts
from ..plots.canvas import ALERT, COLOURS, MAIN, MUTED, canvas, draw_band, legend, literal, shade, time_canvas

_GRID = 201


class Plots:
    """Each method draws on ``ax``, or on new axes, and returns them. ``label`` is how many outliers to name."""

    def __init__(self, result: Any) -> None:
        self._result = result
        self._space = result._problem.space
        self._names = result.curves.names
        self._grid = result.grid(_GRID)

    def __repr__(self) -> str:
        return "Plots: " + ", ".join(f"{name}()" for name in vars(Plots) if not name.startswith("_"))

    def curves(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """All curves and the mean, with outlying curves picked out and outlying points crossed."""
        ax, x, offset = self._over_time(ax, "Curves and outliers", self._names.value)
        curves = self._result.curves
        self._cross_points(ax, offset, curves.values, fdr)
        sound = self._result._problem.fitted
        lines = charts.split_lines(sound.times + offset, sound.values, sound.offsets)
        charts.spaghetti(
            ax, lines, *self._outliers(label, fdr)[1:], np.column_stack([x, self._result.mean(self._grid)])
        )
        return ax

    def mean(
        self, *, level: float = 0.95, simultaneous: bool = False, derivative: int = 0, ax: Axes | None = None
    ) -> Axes:
        """The mean, or a derivative of it, with its band."""
        band = self._result.mean_band(self._grid, level, simultaneous, derivative=derivative)
        y = self._names.value + (f", derivative {derivative}" if derivative else "")
        ax, x, _ = self._over_time(ax, f"Mean, with {_band_name(level, simultaneous)}", y)
        draw_band(ax, x, band, MAIN, "mean")
        return ax

    def groups(
        self, covariate: str | None = None, *, level: float = 0.95, derivative: int = 0, ax: Axes | None = None
    ) -> Axes:
        """The mean with its band at each level of a covariate, or at its 10%, 50% and 90% points.

        By default, of the formula's first.
        """
        terms = self._result._terms
        name = next(iter(terms.training)) if covariate is None else covariate
        y = self._names.value + (f", derivative {derivative}" if derivative else "")
        bands = {
            value: self._result.mean_band(self._grid, level, derivative=derivative, covariates={name: value})
            for value in terms.typical_values(name)
        }
        ax, x, _ = self._over_time(ax, f"Means by {literal(name)}, with {_band_name(level, False)}s", y)
        for k, (value, band) in enumerate(bands.items()):
            text = f"{value:.4g}" if isinstance(value, float) else literal(value)
            draw_band(ax, x, band, COLOURS[k % len(COLOURS)], " " + text)
        legend(ax)
        return ax

    def effect(
        self,
        term: str | None = None,
        *,
        contrast: Any = None,
        level: float = 0.95,
        simultaneous: bool = True,
        derivative: int = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """The effects of a term, by default the first. Bars on the zero line mark where a band leaves it."""
        terms = self._result._terms
        term = terms.terms[0].name if term is None else term
        names = [term] if contrast is not None else [terms.labels[k] for k in terms.find(term)]
        y = f"change in {self._names.value}" + (f", derivative {derivative}" if derivative else "")
        ax, x, _ = self._over_time(ax, f"Effect of {literal(term)}, with {_band_name(level, simultaneous)}", y)
        ax.axhline(0, color=MUTED, linewidth=0.6)
        for k, name in enumerate(names):
            band = self._result.effect_band(
                name, self._grid, level, simultaneous, derivative=derivative, contrast=contrast
            )
            colour, text = COLOURS[k % len(COLOURS)], name if contrast is None else "{} − {}".format(*contrast)
            draw_band(ax, x, band, colour, " " + literal(text))
            clear = np.where((band["lower"] > 0) | (band["upper"] < 0), 0.0, np.nan)
            ax.plot(x, clear, color=colour, linewidth=max(5 - 1.5 * k, 1), solid_capstyle="butt")
        legend(ax)
        return ax

    def components(
        self,
        k: int | Sequence[int] | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Components with their bands: the first three, unless ``k`` names others."""
        self._result._check_component(0)
        chosen = range(min(3, self._result.n_components)) if k is None else np.atleast_1d(k).tolist()
        bands = {j: self._result.component_band(j, self._grid, level, simultaneous) for j in chosen}
        ax, x, _ = self._over_time(
            ax, f"Components, with {_band_name(level, simultaneous)}s", f"component of {self._names.value}"
        )
        ax.axhline(0, color=MUTED, linewidth=0.6)
        for j, band in bands.items():
            draw_band(ax, x, band, COLOURS[j % len(COLOURS)], self._component_name(j))
        legend(ax)
        return ax

    def modes(self, k: int = 0, *, sd: float = 2.0, ax: Axes | None = None) -> Axes:
        """The paper's view: the mean plus and minus ``sd`` standard deviations of component k."""
        result, k = self._result, self._result._check_component(k)
        ax, x, _ = self._over_time(ax, f"Mean ± {self._component_name(k)}", self._names.value)
        mean = result.mean(self._grid)
        effect = sd * np.sqrt(result.eigenvalues[k] * result.variance_factor) * result.components(self._grid)[:, k]
        ax.plot(x, mean + effect, "--", color=ALERT, label=f"+{sd:g} sd")
        ax.plot(x, mean, color=MAIN, linewidth=2, label="mean")
        ax.plot(x, mean - effect, "-.", color=COLOURS[2], label=f"−{sd:g} sd")
        legend(ax)
        return ax

    def curve(self, id: Any, *, curves: Curves | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """One curve, from the training set or from ``curves``, over the centiles of typical curves.

        Its trajectory has a band up to its last visit, and then a fan for a new observation. Outlying points are
        crossed. If the curve's own p-value is under 1%, the points that make it so are ringed.
        """
        result, grid = self._result, self._space.grid(_GRID)
        one = (result.curves if curves is None else curves).select([id])
        band, times = result.predict(one, self._grid, level), self._space.axis.convert(one.times, one.axis)
        departure = result._judge.departure(result._points.without_slips(one), grid)
        ax, x, offset = self._over_time(ax, f"{literal(one.names.id)} {literal(one.ids[0])}", self._names.value)
        charts.centiles(ax, x, departure.center, departure.spread)
        cut = _GRID if self._space.basis.periodic else int(np.searchsorted(grid, times.max(), side="right"))
        draw_band(ax, x[:cut], band[:cut], MAIN, f"trajectory, {_band_name(level, False)}")
        if cut < _GRID:
            later = self._grid[cut - 1 :]
            fan = {share: result.predict(one, later, share, noise=True) for share in sorted({0.5, 0.8, level})}
            charts.fan(ax, x[cut - 1 :], fan)
        if len(departure.times):
            label = f"departs: {departure.reason}"
            ax.scatter(departure.times + offset, departure.values, 90, facecolors="none", edgecolors=ALERT, label=label)
        ax.errorbar(times + offset, one.values, one.errors, fmt="o", color="black", markersize=4, label="observed")
        everyone = result.curves if curves is None else curves
        position = everyone.ids.get_indexer(one.ids)[0]
        flagged = self._flagged_points(everyone, 0.05)[slice(*everyone.offsets[position : position + 2])]
        charts.crosses(ax, times[flagged] + offset, one.values[flagged])
        legend(ax)
        return ax

    def residuals(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """Each curve less its predicted trajectory."""
        ax, _, offset = self._over_time(ax, "Residuals", f"residual of {self._names.value}")
        curves = self._result.curves
        values = self._result.residuals()["residual"].to_numpy()
        self._cross_points(ax, offset, values, fdr)
        lines = charts.split_lines(curves.times + offset, values, curves.offsets)
        ax.axhline(0, color="black", linewidth=0.6)
        charts.spaghetti(ax, lines, *self._outliers(label, fdr)[1:], None)
        return ax

    def weights(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """The curves' weights in rising order, with 95% intervals for a posterior."""
        table, flagged, named = self._outliers(label, fdr)
        ax = canvas(ax, "Weights", f"{self._names.id}, by rank of weight", "weight")
        weights = table["weight"].to_numpy()
        ranks = 1 + np.argsort(np.argsort(weights, kind="stable"))
        if weights.min() > 0:
            ax.set_yscale("log")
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
        """Score distance against residual distance, each as a multiple of what a typical curve has."""
        result, found = self._result, self._result._latents
        ax = canvas(
            ax,
            "Kinds of outlyingness",
            "score distance (too much of an ordinary pattern)",
            "residual distance (an unusual shape)",
        )
        x = np.sqrt(found.score_distance / found.rank.clip(1) / result._reference.score_factor)
        y = np.sqrt(found.residual_distance / found.spare.clip(1) / result._reference.noise_factor)
        for values, set_scale in ((x, ax.set_xscale), (y, ax.set_yscale)):
            if values.max() > 30:
                set_scale("symlog", linthresh=3)
        charts.dots(ax, x, y, *self._outliers(label, fdr)[1:])
        return ax

    def scores(
        self, x: int = 0, y: int | None = None, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Scores on two components; with a single component, against the number of points."""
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

    def selection(self, *, ax: Axes | None = None) -> Axes:
        """The criteria for each number of components tried."""
        ax = canvas(ax, "Choice of the number of components", "components", "criterion, above its best")
        charts.selection(ax, self._result.selection, self._result.n_components)
        return ax

    def design(self, *, ax: Axes | None = None) -> Axes:
        """When each curve was observed, and where the knots are."""
        ax, _, offset = self._over_time(ax, "Sampling design", f"{self._names.id}, by last observation")
        curves, knots = self._result.curves, self._space.axis.encode(self._result.knots)
        charts.sampling_design(ax, curves.times + offset, curves.offsets, knots + offset)
        return ax

    def overlay(
        self,
        other: Any,
        k: int | None = None,
        *,
        labels: Sequence[str] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """This result and another: their means, or component k with the signs matched."""
        if not isinstance(getattr(other, "plot", None), Plots):
            raise DataError(f"overlay takes another Fit or Posterior, not {type(other).__name__}.")
        results = (self._result, other)
        grids = [result.grid(_GRID) for result in results]
        bands = [
            result.mean_band(grid, level) if k is None else result.component_band(k, grid, level)
            for result, grid in zip(results, grids, strict=True)
        ]
        if k is not None and bands[0]["estimate"].to_numpy() @ bands[1]["estimate"].to_numpy() < 0:
            bands[1] = -bands[1]
        title = f"{'Mean' if k is None else f'Component {k}'}, with {_band_name(level, False)}s"
        ax, _, offset = self._over_time(ax, title, ("" if k is None else "component of ") + self._names.value)
        labels = labels or [f"{type(result).__name__}, nu = {result.nu:.3g}" for result in results]
        for band, grid, name, colour, style in zip(bands, grids, labels, COLOURS, ("-", "--"), strict=False):
            draw_band(ax, self._space.axis.encode(grid) + offset, band, colour, " " + literal(name), style)
        legend(ax)
        return ax

    def predictive(self, *, draws: int = 100, weights: str = "fitted", ax: Axes | None = None) -> Axes:
        """A posterior predictive check: quantiles of the data over time against those of replicates."""
        if not hasattr(self._result, "predictive"):
            raise DataError("A predictive check needs a Posterior. Use model.sample(curves).")
        replicates = self._result.predictive(min(draws, self._result._draws.size), weights=weights)
        ax, _, offset = self._over_time(ax, "Posterior predictive check", self._names.value)
        curves = self._result.curves
        charts.quantile_check(ax, curves.times + offset, curves.values, np.array([r.values for r in replicates]))
        return ax

    def overview(self) -> Figure:
        """Curves, mean, components and distances in one figure."""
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
        """The residuals of typical curves: by time, by level, against their neighbours, and against a Normal law."""
        result, names = self._result, self._names
        points = scatter(result._problem, residuals(result._problem.probe, result._parameters), result._typical())
        figure, axes = plt.subplots(2, 2, figsize=(11.5, 7.5), layout="constrained")
        y, groups = f"residual of {names.value}", int(np.clip(len(points.time) // 40, 3, 25))
        ax, _, offset = self._over_time(axes[0, 0], "By time: the middle should stay at 0, and the band level", y)
        residual_charts.by_group(ax, points.time + offset, points.residual, quantile_groups(points.time, groups))
        ax = canvas(axes[0, 1], "By level: a funnel calls for a transform", f"predicted {names.value}", y)
        residual_charts.by_group(ax, points.level, points.residual, quantile_groups(points.level, groups))
        ax = canvas(axes[1, 0], "Neighbours: a rising cloud calls for more components", y, "the curve's next residual")
        pairs = np.flatnonzero(np.diff(points.curve) == 0)
        residual_charts.cloud(ax, points.residual[pairs], points.residual[pairs + 1])
        ax = canvas(axes[1, 1], "Shape: bends are skew or heavy tails", "Normal quantile", y)
        residual_charts.against_normal(ax, points.residual)
        return figure

    def _over_time(self, ax: Axes | None, title: str, y: str) -> tuple[Axes, Array, float]:
        ax, offset = time_canvas(ax, title, self._space.axis, self._names.time, y)
        shade(ax, np.reshape(self._result._inspection.thin, (-1, 2)) + offset, "few curves")
        return ax, self._space.grid(_GRID) + offset, offset

    def _flagged_points(self, curves: Curves, fdr: float) -> Array:
        return self._result._points.columns(curves)["q_value"] <= fdr

    def _cross_points(self, ax: Axes, offset: float, heights: Array, fdr: float) -> None:
        curves = self._result.curves
        flagged = self._flagged_points(curves, fdr)
        charts.crosses(ax, curves.times[flagged] + offset, heights[flagged])

    def _component_name(self, k: int) -> str:
        return f"component {k} ({self._result.explained_variance_ratio[k]:.0%})"

    def _outliers(self, label: int, fdr: float) -> tuple[pd.DataFrame, Array, dict[int, Any]]:
        """The table in the curves' order, the flags, and the positions and ids of the curves to name."""
        table = self._result.outliers(fdr=fdr)
        positions = self._result.curves.ids.get_indexer(table.index)
        top = min(label, int(table["outlier"].sum()))
        named = dict(zip(positions[:top].tolist(), table.index[:top], strict=True))
        table = table.iloc[np.argsort(positions)]
        return table, table["outlier"].to_numpy(), named


def _band_name(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous ' if simultaneous else ''}band"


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
    ax.set(xscale="log" if ours["weight"].min() > 0 else "linear", yscale="log")
    ends = [theirs["weight"].min(), theirs["weight"].max()]
    ax.plot(ends, ends, color=MUTED, linewidth=0.6)
    charts.dots(ax, ours["weight"].to_numpy(), theirs["weight"].to_numpy(), flagged, named)
    for ax in panels:
        posterior.plot.predictive(ax=ax)
    return figure
