"""Working observations for values that are not exact, by expectation propagation (Minka, 2001).

Given a curve's scores and weight, such a value contributes a probability. EP puts in its place a Normal *site*: a
value, a precision and a fractional count, which leave the scores' mean and covariance and the slope in log σ² as they
are. The other kernels take it as one more observation. The weight is held at the mode of its logarithm, which for a
curve of exact values is its mean.

``rows`` holds each value's departure from the mean, then its loadings, all over its noise sd. ``sides`` is 1 where the
value is an upper bound, −1 where it is a lower one, 0 where it is exact, and otherwise a code of families.py.
``discrete`` has a row for each value: what was recorded, its size, θ, a constant of its log probability, and the base
and the unit that take a whitened value to the link's scale. It is None where there are no such codes, and Numba then
compiles nothing for them.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .families import tilted
from .jit import helper, kernel
from .small_matrices import sweep

VALUE, PRECISION, COUNT, LOG_SCORE, THETA_SLOPE = range(5)  # rows of the sites

LEAST = 1e-8  # of a precision or a count
_MOST_SWEEPS = 200
_NEGLIGIBLE = 8.0  # the quadrature stops where the log integrand is this far below its peak
_LOG_2PI = math.log(2 * math.pi)


class Quadrature(NamedTuple):
    """Over a curve's weight."""

    step: float  # in standard deviations; with 0, a density is right only at the mode of the weight
    at_mode: float = 1e-6  # the move at which the sweeps stop
    at_nodes: float = 0.01  # there, the error is of the second order


# The rough rule is for a posterior's many draws. It halves the time, and errs by far less than EP itself does.
AT_MODE, FINE, ROUGH = Quadrature(0.0), Quadrature(1.0), Quadrature(1.3, 1e-4, 0.05)


class _Curve(NamedTuple):
    rows: Array
    sides: Array
    exact: Array  # (1 + d, 1 + d): the inner products of the exact rows
    n_exact: int
    matrix: Array  # swept: the distance in the corner, ẑ in column 0, and minus the scores' covariance
    gain: Array  # scratch
    rule: Quadrature


@helper
def normal_tail(w: float) -> tuple[float, float, float]:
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
    rows, sides, exact, n_exact, matrix, _, _ = curve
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
def _predicted(rows: Array, j: int, matrix: Array, gain: Array) -> tuple[float, float]:
    """The mean and the variance of the trajectory at row j. Its covariance with the scores is left in ``gain``."""
    mean = variance = 0.0
    for a in range(1, len(matrix)):
        gain[a] = 0.0
        for b in range(1, len(matrix)):
            gain[a] -= matrix[a, b] * rows[j, b]
        mean += rows[j, a] * matrix[a, 0]
        variance += rows[j, a] * gain[a]
    return mean, variance


@helper
def _update_sites(curve: _Curve, sites: Array, discrete: Array | None, noise: float) -> tuple[float, float]:
    """Each in turn. Returns the log of their normalising constants, and their largest move."""
    rows, sides, _, _, matrix, gain, _ = curve
    size, total, largest = len(matrix), 0.0, 0.0
    for j in range(len(rows)):
        if not sides[j]:
            continue
        mean, variance = _predicted(rows, j, matrix, gain)
        old_value, old = sites[VALUE, j], noise * sites[PRECISION, j]
        share = max(1 - old * variance, 1e-12)
        cavity_mean, cavity_variance = (mean - old * variance * old_value) / share, variance / share
        if abs(sides[j]) == 1:
            spread = math.sqrt(cavity_variance + 1 / noise)
            w = sides[j] * (rows[j, 0] - cavity_mean) / spread
            log_tail, ratio, excess = normal_tail(w)
            curvature = min(max(ratio * excess, LEAST), 1.0)
            new, gap = curvature / (1 / noise + (1 - curvature) * cavity_variance), -sides[j] * spread / excess
            count = w * ratio / (noise * spread**2)
        elif discrete is not None:  # its probability does not depend on the noise
            y, n, theta, constant, base, unit = discrete[j]
            guess = (base + unit * cavity_mean, unit**2 * cavity_variance, base + unit * mean)
            log_tail, value, new, sites[THETA_SLOPE, j] = tilted(sides[j], y, n, theta, *guess)
            log_tail, new, gap, count = log_tail + constant, new * unit**2, (value - guess[0]) / unit, 0.0
        shrinkage = 1 / (1 + new * cavity_variance)
        count += new * shrinkage * (shrinkage * gap**2 + cavity_variance)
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
def _weight_of_scores(curve: _Curve, sites: Array, nu: float, weight: float) -> float:
    """The same where some rows are discrete. Those count only by their leverage, and keep their precision."""
    rows, sides, matrix = curve.rows, curve.sides, curve.matrix
    size, distance = _size(curve, sites), matrix[0, 0] / weight
    for j in range(len(rows)):
        if sides[j] > 1:
            mean, variance = _predicted(rows, j, matrix, curve.gain)
            size += weight * sites[PRECISION, j] * variance - sites[COUNT, j]
            distance -= sites[PRECISION, j] * (sites[VALUE, j] - mean) ** 2
    moved = (nu + size) / (nu + max(distance, 0.0))
    _rescale(sides, sites, weight / moved)
    return moved


@helper
def _rescale(sides: Array, sites: Array, factor: float) -> None:
    for j in range(len(sides)):
        sites[PRECISION, j] *= factor if sides[j] > 1 else 1.0


@helper
def _log_density(curve: _Curve, sites: Array, discrete: Array | None, noise: float, score: float) -> float:
    """Under weights that are given."""
    _condition(curve, sites, noise, score)
    for _ in range(_MOST_SWEEPS):
        total, move = _update_sites(curve, sites, discrete, noise)
        if move < curve.rule.at_nodes or discrete is not None:
            break
    return total + _condition(curve, sites, noise, score)


@helper
def _over_the_weight(
    curve: _Curve, sites: Array, discrete: Array | None, nu: float, separate: bool, noise: float, score: float
) -> float:
    """What the sites' Gamma-shaped integral over the weight misses, by the trapezoid rule in its logarithm."""
    prior_shape, prior_rate = (nu, 0.5 * nu * (noise + score)) if separate else (0.5 * nu, 0.5 * nu * noise)
    told = shape = prior_shape + 0.5 * _size(curve, sites)
    if discrete is not None:  # such rows tell of the weight only through the scores
        told = min(shape, prior_shape + 0.5 * (curve.n_exact + len(curve.matrix) - 1))
    step, mass = min(0.8, curve.rule.step / math.sqrt(told)), 1.0
    peak = _log_density(curve, sites.copy(), discrete, noise, score)
    for direction in (step, -step):
        moved = sites.copy()
        for node in range(1, _MOST_SWEEPS):
            factor = math.exp(node * direction)
            height = prior_shape * node * direction - prior_rate * (factor - 1) - peak
            if discrete is not None:
                _rescale(curve.sides, moved, math.exp(-direction))
            height += _log_density(curve, moved, discrete, noise * factor, score * factor)
            if not height > -_NEGLIGIBLE:
                break
            mass += math.exp(height)
    return math.log(mass * step) - _log_width(shape)


@helper
def _log_width(shape: float) -> float:
    """Of a Gamma density in the logarithm: its integral over its peak."""
    return math.lgamma(shape) + shape * (1 - math.log(shape))


@kernel
def propagation_kernel(
    rows: Array,
    sides: Array,
    discrete: Array | None,
    offsets: Array,
    nu: float,
    separate: bool,
    rule: Quadrature,
    sweeps: int,
    sites: Array,
    weights: Array,
) -> Array:
    """Update ``sites`` and the ``weights`` of the curves' noise. Returns what each log density lacks with them."""
    size, constants = rows.shape[1], np.zeros(len(offsets) - 1)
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
        curve = _Curve(rows[first:last], sides[first:last], exact, n_exact, matrix, gain, rule)
        own, recorded = sites[:, first:last].copy(), None if discrete is None else discrete[first:last]
        noise = score = 1.0 if discrete is None else weights[i]
        total, move = 0.0, math.inf
        for _ in range(sweeps):
            _condition(curve, own, noise, score)
            before = noise
            if discrete is None:
                noise, score = _weights(curve, _size(curve, own), nu, separate, noise, score)
            elif nu < math.inf:
                noise = score = _weight_of_scores(curve, own, nu, noise)
            if max(move, abs(noise / before - 1)) < rule.at_mode:
                break
            _condition(curve, own, noise, score)
            total, move = _update_sites(curve, own, recorded, noise)
        weights[i] = noise
        constants[i] = total - 0.5 * (_size(curve, own) - n_exact) * (math.log(noise) - _LOG_2PI)
        if rule.step and nu < math.inf:
            constants[i] += _over_the_weight(curve, own, recorded, nu, separate, noise, score)
        elif discrete is not None and nu < math.inf:  # the sites' counts say nothing of how well the weight is known
            constants[i] += _log_width(0.5 * (nu + n_exact)) - _log_width(0.5 * (nu + _size(curve, own)))
        for field, j in np.ndindex(own.shape):
            sites[field, first + j] = own[field, j]
    return constants
