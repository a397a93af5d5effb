"""Measures of what a fit gets wrong. Each curve is one unit of evidence, so correlation within it is safe."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..observation.residuals import Residuals, RowSample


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


def missed_shapes(sample: RowSample, found: Residuals, n_bins: int, included: Array) -> tuple[Evidence, Evidence]:
    """The shares of the residual variance that a finer mean, and finer components, would explain.

    The residuals are regressed on 1 and on each score within short stretches of time.
    """
    stretch, n = _stretches(sample.rows.positions, n_bins), len(sample.chosen)
    n_bins = stretch.max() + 1
    cell = sample.curve * n_bins + stretch

    def by_cell(terms: Array) -> Array:
        return np.bincount(cell, terms, n * n_bins).reshape(n, n_bins)

    sds = sample.noise_sds
    weights, regressors = included * found.curves.noise_weight, np.vstack([np.ones(n), found.curves.scores.T])
    # The terms of the estimating equations: a residual agrees with its own curve's scores by construction.
    sums = (weights * regressors)[:, :, None] * by_cell(found.residual / sds)
    scale = included[sample.curve] * found.noise_variance / sds
    for k, gains in enumerate(found.gains.T, start=1):
        sums[k] -= by_cell(gains * scale)
    squares = weights * regressors**2
    squares[1:] += included * np.einsum("iaa->ai", found.curves.score_scatter)  # most of a weak component's E[z²]
    information = (squares @ by_cell(sds**-2)).clip(1e-300)
    by_chance = np.einsum("aib,aib->ab", sums, sums) / information
    excess = sums.sum(axis=1) ** 2 / information - by_chance
    total = max(weights @ sample.by_curve(found.residual**2), 1e-300)

    def evidence(rows: slice) -> Evidence:
        error = np.sqrt(2 * np.sum(by_chance[rows] ** 2))
        return Evidence(excess[rows].sum() / total, excess[rows].sum() / max(error, 1e-300))

    return evidence(slice(0, 1)), evidence(slice(1, None))


def serial_correlation(sample: RowSample, found: Residuals, included: Array, lag: int = 1) -> Evidence:
    """Between residuals of a curve that are ``lag`` times apart, beyond what fitting its scores brings about."""
    included = included & (found.curves.residual_df >= 3)  # with fewer, fitting the scores all but fixes the pattern
    roots = np.sqrt(sample.rows.precisions)[:, None]  # a censored value's residual has mean 0 only with this
    residual, freedom = roots * found.residual[:, None], sample.by_curve((1 - found.leverage) * roots[:, 0] ** 2)
    variance = (sample.by_curve(residual[:, 0] ** 2) / freedom).clip(1e-300)

    # Replicates are averaged: that they agree is no sign of smooth variation.
    new_time = np.diff(sample.rows.curves.times, prepend=np.nan) != 0
    firsts = np.flatnonzero((np.diff(sample.curve, prepend=-1) != 0) | new_time)
    curve, replicates = sample.curve[firsts], np.diff(firsts, append=len(sample.curve))[:, None]

    def over_neighbours(earlier: Array, later: Array) -> Array:
        if len(firsts) < len(earlier):
            earlier, later = (np.add.reduceat(rows, firsts) / replicates for rows in (earlier, later))
        products = np.einsum("ra,ra->r", earlier[:-lag], later[lag:]) * (curve[:-lag] == curve[lag:])
        return np.bincount(curve[lag:], products, len(variance))

    observed = over_neighbours(residual, residual) / variance
    expected = -over_neighbours(roots * found.gains, roots * found.loadings)
    terms = (observed - expected)[included]
    total = terms.sum()
    return Evidence(total / max(freedom[included].sum(), 1e-300), total / max(np.linalg.norm(terms), 1e-300))
