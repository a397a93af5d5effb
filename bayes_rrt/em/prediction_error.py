"""How well a fit predicts each observation from the rest of its curve: the default guide to d.

A likelihood rewards a component for absorbing noise that varies with time, or for following a few curves.
Such a component predicts nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.probe import Probe, residuals
from .solver import Collapse, Objective, Solution, solve

_FOLDS = 5
_FEW_OBSERVATIONS = 4000  # with more, a fit hardly favours its own curves, and no refit is needed
_WILD = 3.0  # times the median curve's error; no curve counts for more


class Errors(NamedTuple):
    """For each of the probe's curves that counts."""

    mean_absolute: Array
    sizes: Array

    @property
    def overall(self) -> float:
        return float(self.mean_absolute @ self.sizes / self.sizes.sum())


def prediction_errors(probe: Probe, objective: Objective, solution: Solution, df: float) -> Errors:
    statistics, sizes = objective.statistics, probe.statistics.sizes
    counted = statistics.counted[probe.chosen]
    errors = probe.by_curve(np.abs(residuals(probe, solution.parameters).held_out)) / sizes
    errors *= 1 + df / statistics.n_observations
    if statistics.n_observations < _FEW_OBSERVATIONS and statistics.n_counted >= _FOLDS:
        refit = objective.smoothed_like(solution).roughly(1e-4).nearby()
        # Dealing the curves out by level gives like folds, whatever order the curves came in.
        order = np.argsort(probe.by_curve(probe.observed) / sizes, kind="stable")
        order = order[counted[order]]
        for fold in (order[first::_FOLDS] for first in range(_FOLDS)):
            rest = np.ones(statistics.n_curves)
            rest[probe.chosen[fold]] = 0.0
            try:
                parameters = solve(refit.counting(rest), solution.parameters).parameters
            except Collapse as collapse:
                parameters = collapse.last
            errors[fold] = (probe.by_curve(np.abs(residuals(probe, parameters).held_out)) / sizes)[fold]
    return Errors(errors[counted], sizes[counted])


def gain(before: Errors, after: Errors) -> tuple[float, float]:
    """The share of the error that goes, and its standard error."""
    level = ((before.mean_absolute + after.mean_absolute) / 2).clip(1e-300)
    weights = before.sizes * np.minimum(1.0, _WILD * np.median(level) / level)
    gains, total = weights * (before.mean_absolute - after.mean_absolute), weights @ level
    share = gains.sum() / total
    return float(share), float(np.linalg.norm(gains - share * weights * level) / total)
