"""``result.between.plot`` and ``result.within.plot``."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._docstrings import documented
from .._support import Array
from ..data.curves import Curves
from ..data.ids import as_index, positions_of
from ..data.ragged import curve_of_rows, outcome_codes, sizes_of
from ..errors import DataError
from ..observation.outcomes import Outcome
from ..plots import charts
from ..plots.canvas import ALERT, BELOW, COLOURS, MAIN, MUTED, canvas, draw_band, draw_lines, legend, literal, opacity
from .bands import t_quantile
from .panels import PANELS, for_each_outcome, new_panels
from .plotting import Plots, picked_out


@documented(PANELS)
class LevelPlots:
    """The figures of one level. Calling it gives :meth:`overview`.

    >>> figure = nested.within.plot()
    """

    def __init__(self, level: Any, outcome: Outcome | None = None) -> None:
        self._level, self._result, self._plots = level, level._result, Plots(level._result, outcome)

    def _of(self, outcome: Outcome) -> LevelPlots:
        return LevelPlots(self._level, outcome)

    def __repr__(self) -> str:
        return "Plots: curve(), curves(), components(), scores(), overview()"

    def __call__(self) -> Figure:
        return self.overview()

    @for_each_outcome
    def curve(
        self, id: Any, *, curves: Curves | None = None, level: float = 0.95, ax: Axes | None = None, outcome: Any = None
    ) -> Axes:
        """Within: one curve over its subject's others, and the range that they suggest. Between: one subject's curves.

        id : hashable
            Of the curve, or of the subject.
        curves : Curves, optional
            Where to find it. The training curves by default.

        >>> ax = nested.within.plot.curve(nested.within.outliers().index[0])
        """
        plots, judging, problem = self._plots, self._level._judging, self._level._problem_of(curves)
        labels, subjects, space = self._level._index(problem.curves), problem.curves._subjects, plots._space
        if (position := positions_of(as_index([id]), labels)[0]) < 0:
            raise DataError(f"There is no {self._level._noun} {id!r}. Take one from the index of its outliers().")
        subject = position if self._level._between else subjects.codes[position]
        ax, x, offset = plots._over_time(ax, f"{literal(labels.name)} {literal(id)}", plots._value)
        lines, own = self._lines(problem.curves, offset), np.flatnonzero(subjects.codes == subject)
        others = [lines[i] for i in own if self._level._between or i != position]
        if curves is not None:
            known, training = judging.known_subjects(problem.curves)[subject], self._lines(judging.curves, offset)
            earlier = np.flatnonzero(judging.training.clusters.codes == known)
            others += [training[i] for i in np.setdiff1d(earlier, judging.known_curves(problem.curves))]
        draw_lines(ax, others, MUTED, opacity(len(others)), f"{'the' if self._level._between else 'other'} curves")

        found = judging.with_curves(problem.curves, problem.statistics)
        parameters, shown = plots._outcome.part_of(judging.parameters), own if self._level._between else [position]
        design, back = space.design(grid := space.grid(len(x))), plots._outcome.transform.inverse
        loadings = space.scale * design @ parameters.coefficients[:, 1:]
        mean = space.values(design, parameters.means(problem.statistics.covariates[shown].mean(axis=0)))
        ax.plot(x, back(mean), "--", color="black", linewidth=1, label="mean of all subjects")
        plots._scale_values(ax)
        if self._level._between:
            center, covariance, noise = found.subject_scores[subject], found.subject_covariances[subject], 0.0
        else:
            scale = self._level._scales.of_curves(found)[position] / self._level._scales.weight
            center, covariance = (part[position] for part in found.from_siblings)
            covariance = covariance + scale * found.within @ found.within.T
            relative = problem.noise.at_times(plots._outcome, grid, None)
            noise = scale * space.scale**2 * parameters.noise_variance * relative
            ax.plot(*lines[position].T, "o-", color=ALERT, linewidth=1.4, markersize=3, zorder=3, label="this curve")
        reach = t_quantile(level, np.inf) * np.sqrt(np.sum(loadings @ covariance * loadings, axis=1) + noise)
        heights = back(mean + loadings @ center + np.outer([0, -1, 1], reach))
        label = f"usual for the subject, {100 * level:g}% {'band' if self._level._between else 'range'}"
        draw_band(ax, x, dict(zip(("estimate", "lower", "upper"), heights, strict=True)), MAIN, label)
        legend(ax, **BELOW)
        return ax

    @for_each_outcome
    def curves(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None, outcome: Any = None) -> Axes:
        """Each subject's departure from the mean, or each curve's from its subject, with the outliers picked out.

        >>> ax = nested.between.plot.curves()
        """
        title = "Subjects, less the mean" if self._level._between else "Trajectories, less their subject's"
        ax, x, _ = self._plots._over_time(ax, title, f"departure in {self._plots._modelled}")
        heights = self._level.scores().to_numpy() @ self._level.components(self._plots._grid, outcome=outcome).T
        ax.axhline(0, color="black", linewidth=0.6)
        charts.spaghetti(ax, [np.column_stack([x, own]) for own in heights], *self._flags(label, fdr), None)
        return ax

    @for_each_outcome
    def components(self, *, ax: Axes | None = None, outcome: Any = None) -> Axes:
        """The first three components of this level.

        >>> ax = nested.within.plot.components()
        """
        self._result._check_component(0)
        title = f"Components {self._level._name} subjects"
        ax, x, _ = self._plots._over_time(ax, title, f"component of {self._plots._modelled}")
        ax.axhline(0, color=MUTED, linewidth=0.6)
        for k, heights in enumerate(self._level.components(self._plots._grid, outcome=outcome).T[:3]):
            ax.plot(x, heights, color=COLOURS[k], linewidth=1.8, label=self._component_name(k))
        legend(ax)
        return ax

    def scores(self, *, label: int = 5, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
        """Scores on the first two components; with a single component, against the order of the rows.

        >>> ax = nested.between.plot.scores()
        """
        self._result._check_component(0)
        scores = self._level.scores().to_numpy()
        y, name = scores[:, 1] if scores.shape[1] > 1 else np.arange(len(scores)), "position"
        name = self._component_name(1) if scores.shape[1] > 1 else name
        ax = canvas(ax, f"Scores {self._level._name} subjects", self._component_name(0), name)
        charts.dots(ax, scores[:, 0], y, *self._flags(label, fdr))
        return ax

    def overview(self) -> Figure:
        """The departures, the components and the most outlying one, for each outcome; and the scores.

        >>> figure = nested.between.plot.overview()
        """
        self._result._check_component(0)
        count, first = len(self._result.curves.outcomes), next(iter(self._flags(1, 1 - 1e-12)[1]), 0)
        axes: Any = new_panels(3 * count + 1, 3)
        self.curves(ax=axes[:-1:3])
        self.components(ax=axes[1:-1:3])
        self.curve(self._level._index(self._result.curves)[first], ax=axes[2:-1:3])
        self.scores(ax=axes[-1])
        return axes[0].figure

    def _lines(self, curves: Curves, offset: float) -> list[Array]:
        rows = outcome_codes(curves) == self._plots._outcome.code
        times = self._plots._space.axis.convert(curves.times[rows], curves.axis) + offset
        offsets = np.searchsorted(curve_of_rows(curves)[rows], np.arange(len(curves) + 1))
        return charts.split_lines(times, (curves.values / sizes_of(curves))[rows], offsets)

    def _flags(self, label: int, fdr: float) -> tuple[Array, dict[int, Any]]:
        labels = self._level._index(self._result.curves)
        if not self._result._problem.outcomes.noisy.all():
            return np.zeros(len(labels), bool), {}
        return picked_out(self._level.outliers(fdr=fdr), labels, label)[1:]

    def _component_name(self, k: int) -> str:
        return f"component {k} ({self._level.explained_variance_ratio[k]:.0%})"
