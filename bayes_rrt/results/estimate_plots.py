"""The plots of a result's estimates. plotting.py adds those that show single curves."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes

from .._docstrings import documented
from .._support import Array
from ..data.ragged import curve_of_rows, sizes_of
from ..errors import DataError
from ..observation.margins import Margin
from ..observation.outcomes import Outcome
from ..plots import charts
from ..plots.canvas import BESIDE, COLOURS, MAIN, MUTED, canvas, draw_band, legend, literal, log_scale, time_canvas
from .panels import PANELS, for_each_outcome

GRID = 201


@documented(PANELS)
class EstimatePlots:
    """An instance draws one outcome, and :meth:`_of` gives that for another."""

    def __init__(self, result: Any, outcome: Outcome | None = None) -> None:
        self._result = result
        self._outcome: Outcome = outcome or result._problem.outcomes[0]
        self._margin: Margin = result._margins[self._outcome.code]
        self._space = self._outcome.space
        self._names = self._margin.problem.curves.names
        self._modelled = self._outcome.transform._of(self._names.value)
        self._value = self._names.value  # what a trajectory gives in the data's units
        if noun := self._outcome.family.noun:
            self._value = f"{noun} of {self._outcome.name}"
            self._modelled = f"{self._outcome.family.linked} of {self._outcome.name}"
        self._grid = result.grid(GRID, outcome=self._outcome.name)
        self._tables: dict[float, Any] = {}  # of outliers, by false-discovery rate

    def _of(self, outcome: Outcome) -> Self:
        other = type(self)(self._result, outcome)
        other._tables = self._tables
        return other

    @for_each_outcome
    def mean(
        self,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        ax: Axes | None = None,
        outcome: Any = None,
    ) -> Axes:
        """The mean, or a derivative of it, with its band. Binary values and counts are shown beside it, in bins.

        >>> ax = fit.plot.mean(simultaneous=True)
        """
        band = self._result.mean_band(self._grid, level, simultaneous, derivative=derivative, outcome=outcome)
        y = self._value + (f", derivative {derivative}" if derivative else "")
        ax, x, _ = self._over_time(ax, f"Mean, with {band_name(level, simultaneous)}", y)
        draw_band(ax, x, band, MAIN, "mean" if self._outcome.family.has_noise else "typical curve")
        if not (self._outcome.family.has_noise or derivative):
            self._against_the_data(ax, x, level)
        return ax

    @for_each_outcome
    def groups(
        self,
        covariate: str | None = None,
        *,
        level: float = 0.95,
        derivative: int = 0,
        ax: Axes | None = None,
        outcome: Any = None,
    ) -> Axes:
        """The mean with its band at each level of a covariate, or at its 10%, 50% and 90% points.

        covariate : str, optional
            The formula's first by default.

        >>> ax = by_sex.plot.groups("sex")
        """
        terms = self._result._terms
        name = next(iter(terms.training)) if covariate is None else covariate
        y = self._value + (f", derivative {derivative}" if derivative else "")
        band_at = partial(self._result.mean_band, self._grid, level, derivative=derivative, outcome=outcome)
        bands = {value: band_at(covariates={name: value}) for value in terms.typical_values(name)}
        ax, x, _ = self._over_time(ax, f"Means by {literal(name)}, with {band_name(level, False)}s", y)
        for k, (value, band) in enumerate(bands.items()):
            text = f"{value:.4g}" if isinstance(value, float) else literal(value)
            draw_band(ax, x, band, COLOURS[k % len(COLOURS)], " " + text)
        legend(ax)
        return ax

    @for_each_outcome
    def effect(
        self,
        term: str | None = None,
        *,
        contrast: Any = None,
        level: float = 0.95,
        simultaneous: bool = True,
        derivative: int = 0,
        ax: Axes | None = None,
        outcome: Any = None,
    ) -> Axes:
        """The effects of a term. Bars on the zero line mark where a band leaves it, at times that were observed.

        term : str, optional
            As in the formula. The first by default.

        >>> ax = by_sex.plot.effect("sex")
        """
        terms = self._result._terms
        term = terms.terms[0].name if term is None else term
        names = [term] if contrast is not None else [terms.labels[k] for k in terms.find(term)]
        y = f"change in {self._modelled}" + (f", derivative {derivative}" if derivative else "")
        ax, x, _ = self._over_time(ax, f"Effect of {literal(term)}, with {band_name(level, simultaneous)}", y)
        ax.axhline(0, color=MUTED, linewidth=0.6)
        positions = self._space.positions(self._margin.problem.curves.times)
        counts = np.bincount(np.rint(positions * (GRID - 1)).astype(int), minlength=GRID)
        seen, options = np.convolve(counts, np.ones(7), "same") > 0, {"derivative": derivative, "contrast": contrast}
        for k, name in enumerate(names):
            band = self._result.effect_band(name, self._grid, level, simultaneous, outcome=outcome, **options)
            colour, text = COLOURS[k % len(COLOURS)], name if contrast is None else "{} − {}".format(*contrast)
            draw_band(ax, x, band, colour, " " + literal(text))
            clear = np.where(((band["lower"] > 0) | (band["upper"] < 0)) & seen, 0.0, np.nan)
            ax.plot(x, clear, color=colour, linewidth=max(5 - 1.5 * k, 1), solid_capstyle="butt")
        legend(ax, **(BESIDE if len(names) > 1 else {}))
        return ax

    @for_each_outcome
    def components(
        self,
        k: int | Sequence[int] | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: Axes | None = None,
        outcome: Any = None,
    ) -> Axes:
        """Components with their bands.

        k : int or sequence of int, optional
            Which, counting from 0. The first three by default.

        >>> ax = fit.plot.components([0, 1])
        """
        self._result._check_component(0)
        chosen = range(min(3, self._result.n_components)) if k is None else np.atleast_1d(k).tolist()
        bands = {j: self._result.component_band(j, self._grid, level, simultaneous, outcome=outcome) for j in chosen}
        title = f"Components, with {band_name(level, simultaneous)}s"
        ax, x, _ = self._over_time(ax, title, f"component of {self._modelled}")
        ax.axhline(0, color=MUTED, linewidth=0.6)
        for j, band in bands.items():
            draw_band(ax, x, band, COLOURS[j % len(COLOURS)], self._component_name(j))
        legend(ax)
        return ax

    @for_each_outcome
    def modes(self, k: int = 0, *, sd: float = 2.0, ax: Axes | None = None, outcome: Any = None) -> Axes:
        """The paper's view of a component: the mean plus and minus a multiple of it.

        sd : float
            The multiple, in standard deviations of the scores.

        >>> ax = fit.plot.modes(1)
        """
        result, k = self._result, self._result._check_component(k)
        ax, x, _ = self._over_time(ax, f"Mean ± {self._component_name(k)}", self._value)
        self._scale_values(ax)
        mean, back = result.mean(self._grid, scale="model", outcome=outcome), self._outcome.transform.inverse
        component = result.components(self._grid, outcome=outcome)[:, k]
        effect = sd * np.sqrt(result.eigenvalues[k] * result.variance_factor) * component
        ax.plot(x, back(mean + effect), "--", color=COLOURS[1], label=f"+{sd:g} sd")
        ax.plot(x, back(mean), color=MAIN, linewidth=2, label="mean")
        ax.plot(x, back(mean - effect), "-.", color=COLOURS[2], label=f"−{sd:g} sd")
        legend(ax)
        return ax

    def shares(self, *, ax: Axes | None = None) -> Axes:
        """Each component's share of the variance, divided among the outcomes.

        >>> fit = brt.ReducedRankT(transform={"bili": "log"}).fit(brt.datasets.pbc_panel(["bili", "albumin"]))
        >>> ax = fit.plot.shares()
        """
        self._result._check_component(0)
        ax = canvas(ax, "Variance by component and outcome", "component", "share of the variance")
        charts.stacked_shares(ax, self._result.outcome_shares * self._result.explained_variance_ratio)
        return ax

    def selection(self, *, ax: Axes | None = None) -> Axes:
        """The criteria for each number of components tried.

        >>> ax = brt.ReducedRankT().fit(brt.datasets.elnino()).plot.selection()
        """
        ax = canvas(ax, "Choice of the number of components", "components", "criterion, above its best")
        charts.selection(ax, self._result.selection, self._result.n_components)
        return ax

    @for_each_outcome
    def design(self, *, ax: Axes | None = None, outcome: Any = None) -> Axes:
        """When each curve was observed, and where the knots are.

        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.pbc())
        >>> ax = fit.plot.design()
        """
        title = literal(self._outcome.owning("Sampling design"), 80)
        ax, _, offset = self._over_time(ax, title, f"{self._names.id}, by last observation")
        curves, knots = self._margin.problem.curves, self._space.axis.encode(self._space.knots)
        charts.sampling_design(ax, curves.times + offset, curves.offsets, knots + offset)
        return ax

    @for_each_outcome
    def overlay(
        self,
        other: Any,
        k: int | None = None,
        *,
        labels: Sequence[str] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        outcome: Any = None,
    ) -> Axes:
        """This result and another: their means, or component k with the signs matched.

        other : Fit or Posterior
            The second result.
        k : int, optional
            A component, counting from 0. The means by default.
        labels : pair of str, optional
            For the legend.

        >>> normal = brt.ReducedRankT(2, nu=np.inf).fit(fit.curves)
        >>> ax = fit.plot.overlay(normal, labels=["Cauchy", "Normal"])
        """
        if not isinstance(getattr(other, "plot", None), EstimatePlots):
            raise DataError(f"overlay takes another Fit or Posterior, not {type(other).__name__}.")
        results = (self._result, other)
        names = [outcome if outcome in result.curves.outcomes else None for result in results]
        grids = [result.grid(GRID, outcome=name) for result, name in zip(results, names, strict=True)]
        calls = [result.mean_band if k is None else partial(result.component_band, k) for result in results]
        bands = [call(grid, level, outcome=name) for call, grid, name in zip(calls, grids, names, strict=True)]
        if k is not None and bands[0]["estimate"].to_numpy() @ bands[1]["estimate"].to_numpy() < 0:
            bands[1] = -bands[1]
        title = f"{'Mean' if k is None else f'Component {k}'}, with {band_name(level, False)}s"
        ax, _, offset = self._over_time(ax, title, self._value if k is None else f"component of {self._modelled}")
        labels = labels or [f"{type(result).__name__}, nu = {result.nu:.3g}" for result in results]
        for band, grid, name, colour, style in zip(bands, grids, labels, COLOURS, ("-", "--"), strict=False):
            draw_band(ax, self._space.axis.encode(grid) + offset, band, colour, " " + literal(name), style)
        legend(ax)
        return ax

    def _over_time(self, ax: Axes | None, title: str, y: str) -> tuple[Axes, Array, float]:
        ax, offset = time_canvas(ax, title, self._space.axis, self._names.time, y)
        thin = np.reshape(self._result._inspection.thin[self._outcome.code], (-1, 2))
        charts.shade(ax, thin + offset, "few curves")
        charts.shade(ax, charts.long_gaps(self._margin.problem.curves.times, thin) + offset, "no observations")
        return ax, self._space.grid(GRID) + offset, offset

    def _against_the_data(self, ax: Axes, x: Array, level: float) -> None:
        """Binned shares or rates estimate the average over curves, which is not the typical curve."""
        curves = self._margin.problem.curves
        average = self._result.mean(self._grid, scale="average", outcome=self._outcome.name)
        ax.plot(x, average, "--", color=COLOURS[2], linewidth=1.8, label="average over curves")
        times = curves.times + x[0] - self._space.start
        charts.binned_rates(ax, times, curves.values, sizes_of(curves), curve_of_rows(curves), level)
        legend(ax)

    def _scale_values(self, ax: Axes) -> None:
        """On a linear axis, the upper curves of a log model would flatten all the rest."""
        if self._outcome.transform._is_log and self._outcome.family.has_noise:
            log_scale(ax, "y", self._margin.problem.curves.values)

    def _component_name(self, k: int) -> str:
        return f"component {k} ({self._result.explained_variance_ratio[k]:.0%})"


def band_name(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous ' if simultaneous else ''}band"
