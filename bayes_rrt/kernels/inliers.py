"""Which points of a curve are gross errors, and what the inliers predict for each point.

A gross error comes from a broad distribution that has nothing to do with its curve. The inliers are multivariate t.
The search looks for the likeliest division:

1. Remove the worst point again and again, and go back to the best stage, so that one error cannot mask another.
2. Take back any point that fits after all, so that none is blamed for its neighbour.
3. Try every other point in each error's place. A rival that does nearly as well makes both ambiguous.

``rows`` holds each observation's departure from the mean, then its loadings, all over its noise sd.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .jit import helper, kernel
from .small_matrices import sweep

_ODD_CURVES = 0.01  # their share; they have Cauchy tails, so that none is taken for many gross errors
_SUSPECT = 6.0  # the squared standardised error below which no point is removed
_DOUBTFUL = 3.0  # and below which none is a rival
_RIVAL = math.log(10.0)  # odds
_LONG = 40  # points, from which several go at once and rivals are not sought


class _Context(NamedTuple):
    rows: Array
    counts: Array  # under 1 for a censored value
    log_gross: Array
    nu: float
    constants: Array  # (2, sizes): of the usual distribution and of the odd curves'
    matrix: Array  # scratch


class Assessed(NamedTuple):
    """A row for each observation. *The rest* are the curve's other inliers."""

    inlier: Array
    error: Array  # in predicting it from the rest
    variance: Array  # of that error, for a curve of weight 1
    distance: Array  # of the rest
    size: Array  # of the rest
    log_odds: Array  # that it is a gross error, given the rest
    ambiguous: Array


@helper
def _log_t(size: float, distance: float, nu: float) -> float:
    """Less its constant and its determinant."""
    return -0.5 * (nu + size) * math.log1p(distance / nu)


@helper
def _constant(size: float, nu: float) -> float:
    return math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - 0.5 * size * math.log(nu * math.pi)


@helper
def _log_density(count: float, distance: float, nu: float, constants: Array) -> float:
    size = int(count + 0.5)
    usual, odd = constants[0, size] + _log_t(size, distance, nu), constants[1, size] + _log_t(size, distance, 1.0)
    return max(usual, odd) + math.log1p(math.exp(-abs(usual - odd)))


@helper
def _eliminate_scores(context: _Context, first: int, last: int, inlier: Array) -> tuple[float, float]:
    """The count of the inliers, and the terms of the log density that do not depend on their distance."""
    rows, matrix = context.rows, context.matrix
    columns, size, value = rows.shape[1], 0.0, 0.0
    for a in range(columns):
        for b in range(columns):
            matrix[a, b] = 1.0 if a == b and a > 0 else 0.0
    for j in range(first, last):
        if not inlier[j]:
            value += context.log_gross[j]
            continue
        size += context.counts[j]
        for a in range(columns):
            for b in range(columns):
                matrix[a, b] += rows[j, a] * rows[j, b]
    return size, value - 0.5 * sweep(matrix)


@helper
def _predict_each(context: _Context, first: int, last: int, size: float, distance: float, found: Assessed) -> None:
    """From the rest of its curve, once the scores are eliminated."""
    rows, matrix = context.rows, context.matrix
    inlier, errors, variances, distances, sizes, _, _ = found
    for j in range(first, last):
        residual, leverage = rows[j, 0], 0.0
        for a in range(1, rows.shape[1]):
            residual -= rows[j, a] * matrix[a, 0]
            for b in range(1, rows.shape[1]):
                leverage -= rows[j, a] * matrix[a, b] * rows[j, b]
        if inlier[j]:
            variances[j] = 1 / max(1 - leverage, 1e-12)
            errors[j], sizes[j] = residual * variances[j], size - context.counts[j]
            distances[j] = max(distance - residual * errors[j], 0.0)
        else:
            variances[j], errors[j], sizes[j], distances[j] = 1 + leverage, residual, size, distance


@helper
def _assess(context: _Context, first: int, last: int, least: float, found: Assessed) -> float:
    """Fill ``found`` for the curve's present division, and return that division's log density.

    The odds are costly, so an inlier gets them only if its squared standardised error is ``least`` or more.
    """
    _, counts, log_gross, nu, constants, matrix = context
    inlier, errors, variances, distances, _, log_odds, _ = found
    size, value = _eliminate_scores(context, first, last, inlier)
    distance = max(matrix[0, 0], 0.0)
    density = _log_density(size, distance, nu, constants)
    _predict_each(context, first, last, size, distance, found)
    for j in range(first, last if least < math.inf else first):
        square = errors[j] ** 2 / variances[j]
        if not inlier[j]:
            gain = density - _log_density(size + counts[j], distance + square, nu, constants)
        elif square >= least:
            gain = _log_density(size - counts[j], distances[j], nu, constants) - density
        else:
            gain = -math.inf
        log_odds[j] = gain + log_gross[j] + 0.5 * math.log(variances[j])
    return value + density


@helper
def _peel(context: _Context, first: int, last: int, removed_at: Array, found: Assessed) -> bool:
    """Remove up to half the points, worst first, and go back to the best stage. False if that has them all."""
    inlier, errors, variances = found.inlier, found.error, found.variance
    best = _assess(context, first, last, math.inf, found)
    best_step = 0
    room = (last - first) // 2
    for step in range(1, last - first):
        largest = 0.0
        for j in range(first, last):
            if inlier[j]:
                largest = max(largest, errors[j] ** 2 / variances[j])
        if room == 0 or largest < _SUSPECT:
            break
        least = largest * (0.5 if last - first >= _LONG else 1 - 1e-12)
        for j in range(first, last):
            if inlier[j] and room > 0 and errors[j] ** 2 / variances[j] >= least:
                inlier[j], removed_at[j] = False, step
                room -= 1
        value = _assess(context, first, last, math.inf, found)
        if value > best:
            best, best_step = value, step
    for j in range(first, last):
        inlier[j] = inlier[j] or removed_at[j] > best_step
    return best_step > 0


@helper
def _try_rivals(context: _Context, first: int, last: int, gross: int, found: Assessed) -> None:
    inlier, log_odds, ambiguous = found.inlier, found.log_odds, found.ambiguous
    inlier[gross] = True
    _assess(context, first, last, _DOUBTFUL, found)
    likeliest = gross
    for j in range(first, last):
        if inlier[j] and log_odds[j] > log_odds[likeliest]:
            likeliest = j
    for j in range(first, last):
        if inlier[j] and j != likeliest and log_odds[j] > log_odds[likeliest] - _RIVAL:
            ambiguous[j] = ambiguous[likeliest] = True
    inlier[likeliest] = False


@kernel
def inliers_kernel(
    counts: Array, rows: Array, log_gross: Array, offsets: Array, nu: float, thorough: bool, found: Assessed
) -> None:
    """``log_gross`` is the log of the gross errors' density times their odds. ``found`` starts as plain inliers.

    Unless ``thorough``, only its fields ``inlier`` and ``ambiguous`` are right.
    """
    longest = 0
    for curve in range(len(offsets) - 1):
        longest = max(longest, offsets[curve + 1] - offsets[curve])
    constants = np.empty((2, 2 * longest + 2))
    for size in range(2 * longest + 2):
        constants[0, size] = _constant(size, nu) + math.log(1 - _ODD_CURVES)
        constants[1, size] = _constant(size, 1.0) + math.log(_ODD_CURVES)
    context = _Context(rows, counts, log_gross, nu, constants, np.empty((rows.shape[1], rows.shape[1])))
    inlier, removed_at = found.inlier, np.zeros(len(rows), np.int64)
    for curve in range(len(offsets) - 1):
        first, last = offsets[curve], offsets[curve + 1]
        if _peel(context, first, last, removed_at, found):
            _assess(context, first, last, _DOUBTFUL, found)
            for j in range(first, last):
                if not inlier[j] and found.log_odds[j] < 0:
                    inlier[j] = True
                    if last - first < _LONG:
                        _assess(context, first, last, _DOUBTFUL, found)
            for j in range(first, last):
                if not inlier[j] and last - first < _LONG:
                    _try_rivals(context, first, last, j, found)
        if thorough:
            _assess(context, first, last, -math.inf, found)
