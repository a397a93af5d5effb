"""Measures of what a fit gets wrong. Each curve is one unit of evidence, so correlation within it is safe."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from .parameters import Parameters
from .probe import Probe, Residuals
from .problem import Problem


class Evidence(NamedTuple):
    size: float
    z: float  # the size in standard errors


def missed_shapes(probe: Probe, found: Residuals, n_bins: int, counted: Array) -> tuple[Evidence, Evidence]:
    """The shares of the residual variance that a finer mean, and finer components, would explain.

    The residuals are regressed on 1 and on each score within short stretches of time.
    """
    distinct, codes = np.unique(probe.positions, return_inverse=True)
    n_bins, n = min(n_bins, len(distinct)), len(probe.chosen)
    cell = probe.curve * n_bins + codes * n_bins // len(distinct)
    in_use, scores = counted[probe.curve], found.curves.scores[probe.curve]
    weight = in_use * found.curves.noise_weight[probe.curve]
    regressors = np.column_stack([np.ones(len(weight)), scores]) * probe.root_weights[:, None]
    pulls = (weight * found.residual)[:, None] * regressors
    # The terms of the estimating equations: a residual agrees with its own curve's scores by construction.
    pulls[:, 1:] -= in_use[:, None] * found.noise_variance * found.gains * probe.root_weights[:, None]
    sums = np.array([np.bincount(cell, column, n * n_bins).reshape(n, n_bins) for column in pulls.T])
    information = np.array([np.bincount(cell % n_bins, weight * column**2, n_bins) for column in regressors.T])
    information = information.clip(1e-300)
    by_chance = np.sum(sums**2, axis=1) / information
    excess = sums.sum(axis=1) ** 2 / information - by_chance
    total = max(weight @ found.residual**2, 1e-300)

    def evidence(rows: slice) -> Evidence:
        error = np.sqrt(2 * np.sum(by_chance[rows] ** 2))
        return Evidence(excess[rows].sum() / total, excess[rows].sum() / max(error, 1e-300))

    return evidence(slice(0, 1)), evidence(slice(1, None))


def serial_correlation(probe: Probe, found: Residuals, counted: Array) -> Evidence:
    """Between neighbouring residuals of a curve, beyond what fitting its scores brings about."""
    counted = counted & (found.curves.spare >= 3)  # with fewer, fitting the scores all but fixes the pattern
    freedom = probe.by_curve(1 - found.leverage)
    variance = (probe.by_curve(found.residual**2) / freedom).clip(1e-300)

    def over_neighbours(products: Array) -> Array:
        return probe.by_curve(np.append(products * (np.diff(probe.curve) == 0), 0.0))

    observed = over_neighbours(found.residual[:-1] * found.residual[1:]) / variance
    expected = -over_neighbours(np.einsum("ra,ra->r", found.gains[:-1], found.loadings[1:]))
    terms = (observed - expected)[counted]
    return Evidence(terms.sum() / max(freedom[counted].sum(), 1e-300), terms.sum() / max(np.linalg.norm(terms), 1e-300))


class Excursion(NamedTuple):
    time: float
    value: float
    strays: bool  # it leaves the range of the values by over a tenth of that range


def mean_excursion(problem: Problem, parameters: Parameters, observed_only: bool = True) -> Excursion:
    """Where the mean is furthest out. Extreme scores let a few curves fit while the mean runs away from them."""
    space, ((first, last), (low, high)) = problem.space, problem.extent
    positions, design = space.basis.checkpoints
    times, mean = space.start + space.width * positions, space.values(design, parameters.coefficients[:, 0])
    excess = np.maximum(mean - high, low - mean)
    if observed_only and not space.basis.periodic:
        excess[(times < first) | (times > last + 1e-9 * space.width)] = -np.inf
    worst = int(excess.argmax())
    return Excursion(times[worst], mean[worst], bool(excess[worst] > 0.1 * (high - low)))
