"""Censored values as pseudo-observations, by expectation propagation (Minka, 2001).

Given a curve's scores and weight, a censored value contributes a Normal tail probability. EP puts in its place a
Normal *site*: a value, a precision under 1 and a fractional count, which leave the scores' mean and covariance and
the slope in log σ² as they are. The other kernels take it as one more observation. The weight is held at the mode of
its logarithm, which for a curve with no censored value is its mean.

``rows`` holds each value's departure from the mean, then its loadings, all over its noise sd. ``sides`` is 1 where the
value is an upper bound, −1 where it is a lower one, and 0 where it is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .jit import helper, kernel
from .small_matrices import sweep

VALUE, PRECISION, COUNT, LOG_SCORE = 0, 1, 2, 3  # rows of the sites
LEAST = 1e-8  # of a precision or a count
_MOST_SWEEPS = 200
_NEGLIGIBLE = 8.0  # the quadrature stops where the log integrand is this far below its peak
_LOG_2PI = math.log(2 * math.pi)


class _Curve(NamedTuple):
    rows: Array
    sides: Array
    exact: Array  # (1 + d, 1 + d): the inner products of the exact rows
    n_exact: int
    matrix: Array  # swept: the distance in the corner, ẑ in column 0, and minus the scores' covariance
    gain: Array  # scratch


@helper
def _tail(w: float) -> tuple[float, float, float]:
    """log Φ(w), the ratio r = φ(w)/Φ(w), and r + w."""
    log_density = -0.5 * (w * w + _LOG_2PI)
    if w > -6.0:
        probability = 0.5 * math.erfc(-w / math.sqrt(2.0))
        ratio = math.exp(log_density) / probability
        return math.log(probability), ratio, ratio + w
    excess = 0.0
    for k in range(16, 0, -1):  # Laplace's continued fraction, as r + w would otherwise cancel
        excess = k / (excess - w)
    return log_density - math.log(excess - w), excess - w, excess


@helper
def _condition(curve: _Curve, sites: Array, noise: float, score: float) -> float:
    """Fill the matrix, under these two weights. Returns the Normal log density, less its constants."""
    rows, sides, exact, n_exact, matrix, _ = curve
    size = len(matrix)
    for a in range(size):
        for b in range(size):
            matrix[a, b] = noise * exact[a, b] + (score if a == b and a else 0.0)
    for j in range(len(rows)):
        for a in range(size if sides[j] else 0):
            left = noise * sites[PRECISION, j] * (rows[j, a] if a else sites[VALUE, j])
            for b in range(size):
                matrix[a, b] += left * (rows[j, b] if b else sites[VALUE, j])
    log_determinant = sweep(matrix)
    return 0.5 * (n_exact * math.log(noise) + (size - 1) * math.log(score) - log_determinant - matrix[0, 0])


@helper
def _update_sites(curve: _Curve, sites: Array, noise: float) -> tuple[float, float]:
    """Each in turn. Returns the log of their normalising constants, and their largest move."""
    rows, sides, _, _, matrix, gain = curve
    size, total, largest = len(matrix), 0.0, 0.0
    for j in range(len(rows)):
        if not sides[j]:
            continue
        mean = variance = 0.0
        for a in range(1, size):
            gain[a] = 0.0
            for b in range(1, size):
                gain[a] -= matrix[a, b] * rows[j, b]
            mean += rows[j, a] * matrix[a, 0]
            variance += rows[j, a] * gain[a]
        old_value, old = sites[VALUE, j], noise * sites[PRECISION, j]
        share = max(1 - old * variance, 1e-12)
        cavity_mean, cavity_variance = (mean - old * variance * old_value) / share, variance / share
        spread = math.sqrt(cavity_variance + 1 / noise)
        w = sides[j] * (rows[j, 0] - cavity_mean) / spread
        log_tail, ratio, excess = _tail(w)
        curvature = min(max(ratio * excess, LEAST), 1.0)
        new, gap = curvature / (1 / noise + (1 - curvature) * cavity_variance), -sides[j] * spread / excess
        shrinkage = 1 / (1 + new * cavity_variance)
        count = w * ratio / (noise * spread**2) + new * shrinkage * (shrinkage * gap**2 + cavity_variance)
        sites[VALUE, j], sites[PRECISION, j], sites[COUNT, j] = cavity_mean + gap, new / noise, max(count, LEAST)
        sites[LOG_SCORE, j] = log_tail
        total += log_tail + 0.5 * (new * shrinkage * gap**2 - math.log(shrinkage))

        scale = 1 / max(1 + (new - old) * variance, 1e-12)
        shift = scale * (new * (cavity_mean + gap - mean) - old * (old_value - mean))
        largest = max(largest, abs(shift) * math.sqrt(variance), abs(new - old) * variance * scale)
        for a in range(1, size):
            matrix[a, 0] += shift * gain[a]
            for b in range(1, size):
                matrix[a, b] += (new - old) * scale * gain[a] * gain[b]
    return total, largest


@helper
def _size(curve: _Curve, sites: Array) -> float:
    size = float(curve.n_exact)
    for j in range(len(curve.sides)):
        size += sites[COUNT, j] if curve.sides[j] else 0.0
    return size


@helper
def _weights(curve: _Curve, size: float, nu: float, separate: bool, noise: float, score: float) -> tuple[float, float]:
    """A step toward their mode, from the matrix that these two gave."""
    matrix, d = curve.matrix, len(curve.matrix) - 1
    if nu == math.inf:
        return 1.0, 1.0
    if not separate:
        weight = (nu + size) / (nu + max(matrix[0, 0], 0.0) / noise)
        return weight, weight
    squares = 0.0  # E[zᵀz]
    for a in range(1, d + 1):
        squares += matrix[a, 0] ** 2 - matrix[a, a]
    return (nu + size) / (nu + max(matrix[0, 0] + d - score * squares, 0.0) / noise), (nu + d) / (nu + squares)


@helper
def _log_density(curve: _Curve, sites: Array, noise: float, score: float) -> float:
    """Under weights that are given."""
    total = 0.0
    for _ in range(_MOST_SWEEPS):
        _condition(curve, sites, noise, score)
        total, move = _update_sites(curve, sites, noise)
        if move < 0.01:
            break
    return total + _condition(curve, sites, noise, score)


@helper
def _over_the_weight(curve: _Curve, sites: Array, nu: float, separate: bool, noise: float, score: float) -> float:
    """What the sites' Gamma-shaped integral over the weight misses, by the trapezoid rule in its logarithm."""
    prior_shape, prior_rate = (nu, 0.5 * nu * (noise + score)) if separate else (0.5 * nu, 0.5 * nu * noise)
    shape = prior_shape + 0.5 * _size(curve, sites)
    step, peak, mass = min(0.8, 1 / math.sqrt(shape)), _log_density(curve, sites.copy(), noise, score), 1.0
    for direction in (step, -step):
        moved = sites.copy()
        for node in range(1, _MOST_SWEEPS):
            factor = math.exp(node * direction)
            height = prior_shape * node * direction - prior_rate * (factor - 1) - peak
            height += _log_density(curve, moved, noise * factor, score * factor)
            if not height > -_NEGLIGIBLE:
                break
            mass += math.exp(height)
    return math.log(mass * step) - math.lgamma(shape) - shape * (1 - math.log(shape))


@kernel
def propagation_kernel(
    rows: Array, sides: Array, offsets: Array, nu: float, separate: bool, thorough: bool, sites: Array
) -> tuple[Array, Array]:
    """Update ``sites``. Returns what each curve's log density lacks with them, and the weight of its noise.

    Unless ``thorough``, the first is right only at the mode of the weight.
    """
    size, constants, weights = rows.shape[1], np.zeros(len(offsets) - 1), np.ones(len(offsets) - 1)
    exact, matrix, gain = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    for i in range(len(constants)):
        first, last, n_exact = offsets[i], offsets[i + 1], 0
        exact.fill(0.0)
        for j in range(first, last):
            n_exact += sides[j] == 0
            for a in range(0 if sides[j] else size):
                for b in range(size):
                    exact[a, b] += rows[j, a] * rows[j, b]
        if n_exact == last - first:
            continue
        curve, own = (
            _Curve(rows[first:last], sides[first:last], exact, n_exact, matrix, gain),
            sites[:, first:last].copy(),
        )
        noise = score = 1.0
        total, move = 0.0, math.inf
        for _ in range(_MOST_SWEEPS):
            _condition(curve, own, noise, score)
            before = noise
            noise, score = _weights(curve, _size(curve, own), nu, separate, noise, score)
            if max(move, abs(noise / before - 1)) < 1e-6:
                break
            _condition(curve, own, noise, score)
            total, move = _update_sites(curve, own, noise)
        weights[i] = noise
        constants[i] = total - 0.5 * (_size(curve, own) - n_exact) * (math.log(noise) - _LOG_2PI)
        if thorough and nu < math.inf:
            constants[i] += _over_the_weight(curve, own, nu, separate, noise, score)
        for j in range(first, last):
            for field in range(len(sites)):
                sites[field, j] = own[field, j - first]
    return constants, weights
