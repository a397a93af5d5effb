"""Measures of what a fit gets wrong. Each curve is one unit of evidence, so correlation within it is safe."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from .probe import Probe, Residuals


class Evidence(NamedTuple):
    size: float
    z: float  # the size in standard errors


def _stretches(positions: Array, count: int) -> Array:
    """Codes of about ``count`` stretches with equally many distinct times, counted outward from the middle."""
    distinct, codes = np.unique(positions, return_inverse=True)
    size, count = len(distinct), min(count, len(distinct))
    from_middle = 2 * np.arange(size) + 1 - size
    outward = np.sign(from_middle) * ((np.abs(from_middle) * count + size) // (2 * size))
    return np.unique(outward, return_inverse=True)[1][codes]


def missed_shapes(probe: Probe, found: Residuals, n_bins: int, counted: Array) -> tuple[Evidence, Evidence]:
    """The shares of the residual variance that a finer mean, and finer components, would explain.

    The residuals are regressed on 1 and on each score within short stretches of time.
    """
    stretch, n = _stretches(probe.positions, n_bins), len(probe.chosen)
    n_bins = stretch.max() + 1
    cell = probe.curve * n_bins + stretch
    in_use, scores = counted[probe.curve], found.curves.scores[probe.curve]
    weight = in_use * found.curves.noise_weight[probe.curve]
    regressors = np.column_stack([np.ones(len(weight)), scores]) * probe.root_weights[:, None]
    pulls = (weight * found.residual)[:, None] * regressors
    # The terms of the estimating equations: a residual agrees with its own curve's scores by construction.
    pulls[:, 1:] -= in_use[:, None] * found.noise_variance * found.gains * probe.root_weights[:, None]
    sums = np.array([np.bincount(cell, column, n * n_bins).reshape(n, n_bins) for column in pulls.T])
    squares = weight[:, None] * regressors**2
    doubt = np.einsum("iaa->ia", found.curves.score_scatter)[probe.curve]  # most of a weak component's E[z²]
    squares[:, 1:] += (in_use * probe.root_weights**2)[:, None] * doubt
    information = np.array([np.bincount(stretch, column, n_bins) for column in squares.T])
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

    # Replicates are averaged: that they agree is no sign of smooth variation.
    firsts = np.flatnonzero((np.diff(probe.curve, prepend=-1) != 0) | (np.diff(probe.times, prepend=np.nan) != 0))
    curve, replicates = probe.curve[firsts], np.diff(firsts, append=len(probe.curve))[:, None]

    def over_neighbours(earlier: Array, later: Array) -> Array:
        if len(firsts) < len(earlier):
            earlier, later = (np.add.reduceat(rows, firsts) / replicates for rows in (earlier, later))
        products = np.einsum("ra,ra->r", earlier[:-1], later[1:]) * (np.diff(curve) == 0)
        return np.bincount(curve[1:], products, len(variance))

    observed = over_neighbours(found.residual[:, None], found.residual[:, None]) / variance
    expected = -over_neighbours(found.gains, found.loadings)
    terms = (observed - expected)[counted]
    return Evidence(terms.sum() / max(freedom[counted].sum(), 1e-300), terms.sum() / max(np.linalg.norm(terms), 1e-300))
