"""How well a fit predicts each observation from the rest of its curve: the default guide to d.

A likelihood rewards a component for absorbing noise that varies with time, or for following a few curves.
Such a component predicts nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..core.probe import Probe, held_out_errors
from .solver import Collapse, Objective, Solution, solve

_FOLDS = 5
_FEW_OBSERVATIONS = 4000  # with more, a fit hardly favours its own curves, and no refit is needed
_WILD = 3.0  # times the median curve's error; no curve counts for more
_CLEAR = 1.5  # standard errors by which a component that BIC does not want must improve prediction
_WORTHWHILE = 0.005  # and the share of the error that it must remove


@dataclass(frozen=True, eq=False)
class Errors:
    """Arrays have a mean absolute error for each of the probe's curves that counts."""

    probe: Probe
    objective: Objective
    solution: Solution
    df: float

    @property
    def overall(self) -> float:
        return float(self._own @ self._sizes / self._sizes.sum()) * (1 + self._optimism)

    def improves_on(self, before: Errors, liked_by_bic: bool) -> bool:
        """Refits are most of the cost, so they settle only the close calls."""

        def margin(old: Array, new: Array) -> float:
            share, error = _gain(old, new, self._sizes)
            return share - (0.0 if liked_by_bic else max(_CLEAR * error, _WORTHWHILE))

        statistics = self.objective.statistics
        if statistics.n_observations >= _FEW_OBSERVATIONS or statistics.n_counted < _FOLDS:
            return margin(before._own * (1 + before._optimism), self._own * (1 + self._optimism)) > 0
        flattered = margin(before._own, self._own)
        if 0 < flattered < 2 * self._optimism:
            return margin(before._refitted, self._refitted) > 0
        return flattered > 0

    @property
    def _optimism(self) -> float:
        """About the share by which a fit predicts its own curves better than others."""
        return self.df / self.objective.statistics.n_observations

    @cached_property
    def _counted(self) -> Array:
        return self.objective.statistics.counted[self.probe.chosen]

    @cached_property
    def _sizes(self) -> Array:
        return self.probe.statistics.sizes[self._counted]

    def _under(self, parameters: Parameters) -> Array:
        totals = self.probe.by_curve(np.abs(held_out_errors(self.probe, parameters)))
        return totals[self._counted] / self._sizes

    @cached_property
    def _own(self) -> Array:
        return self._under(self.solution.parameters)

    @cached_property
    def _refitted(self) -> Array:
        """Each curve's under a fit that leaves it out."""
        refit, errors = self.objective.smoothed_like(self.solution).roughly(1e-4).nearby(), np.empty(len(self._sizes))
        # Dealing the curves out by level gives like folds, whatever order the curves came in.
        order = np.argsort(self.probe.by_curve(self.probe.observed)[self._counted] / self._sizes, kind="stable")
        for fold in (order[first::_FOLDS] for first in range(_FOLDS)):
            rest = np.ones(refit.statistics.n_curves)
            rest[self.probe.chosen[self._counted][fold]] = 0.0
            try:
                parameters = solve(refit.counting(rest), self.solution.parameters).parameters
            except Collapse as collapse:
                parameters = collapse.last
            errors[fold] = self._under(parameters)[fold]
        return errors


def _gain(before: Array, after: Array, sizes: Array) -> tuple[float, float]:
    """The share of the error that goes, and its standard error."""
    level = ((before + after) / 2).clip(1e-300)
    weights = sizes * np.minimum(1.0, _WILD * np.median(level) / level)
    gains, total = weights * (before - after), weights @ level
    share = gains.sum() / total
    return float(share), float(np.linalg.norm(gains - share * weights * level) / total)
