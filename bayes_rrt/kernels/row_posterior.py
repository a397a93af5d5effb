"""The posterior where the measurement has unknowns, so that every step visits the observations.

Per-curve sums cannot be made in advance when the noise of each observation, its value or its being an inlier moves
at every step. bayes/plain.py has the same density in PyTensor.

Between its effects and its scalars, a point has a centre for each censored value and then the shape of the noise.
After the whitened coordinates, x has one more for each censored value. The rows are in the order of their times.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._support import Array
from . import posterior
from .jit import helper, kernel
from .joint import DENSITY, SLOPE, joint_moments
from .mixture import constants
from .penalty import Penalty
from .posterior import LOG_NU, LOG_SD, N_SCALARS, Geometry, ScaledPrior, add_priors
from .projection import pair
from .propagation import normal_tail
from .small_matrices import product


class Design(NamedTuple):
    """Splines at the rows. In a *run* of rows the same functions are not zero, so a loop along it vectorises."""

    runs: Array  # where each starts, and where the last ends
    functions: Array  # (runs, degree + 1)
    heights: Array  # (degree + 1, rows)

    @classmethod
    def of(cls, functions: Array, heights: Array) -> Self:
        runs = np.flatnonzero(np.r_[True, np.diff(functions, axis=0).any(axis=1), True])
        return cls(runs.astype(np.uintp), functions[runs[:-1]], np.ascontiguousarray(heights.T))


@helper
def evaluated(design: Design, coefficients: Array) -> Array:
    """(columns, rows): each column's spline."""
    runs, functions, heights = design
    splines = np.zeros((coefficients.shape[1], heights.shape[1]))
    for run, a, j in np.ndindex(len(functions), len(splines), len(heights)):
        coefficient = coefficients[functions[run, j], a]
        for row in range(runs[run], runs[run + 1]):
            splines[a, row] += heights[j, row] * coefficient
    return splines


@helper
def coefficient_slopes(design: Design, by_row: Array, size: int) -> Array:
    """From the slopes in what :func:`evaluated` gives."""
    (runs, functions, heights), slopes = design, np.zeros((size, len(by_row)))
    for run, a, j in np.ndindex(len(functions), len(by_row), len(heights)):
        total = 0.0
        for row in range(runs[run], runs[run + 1]):
            total += heights[j, row] * by_row[a, row]
        slopes[functions[run, j], a] += total
    return slopes


class Observations(NamedTuple):
    """Standardised. A *division* is one way to choose a curve's inliers, and the curve's density is a sum over them.

    The divisions lie side by side, the longest first, so that the inner loops run across them and vectorise.
    """

    values: Array  # less the pilot mean
    design: Design
    covariates: Array  # (q, rows)
    inliers: Array  # the first row of each division, then the second of each that has one, and so on
    offsets: Array  # where the first rows start, the second rows, …
    curve: Array  # this and the next three are by division
    log_gross: Array
    sizes: Array
    size_codes: Array
    distinct_sizes: Array


@helper
def _log_likelihood(
    data: Observations, values: Array, log_variances: Array, coefficients: Array, nu: float
) -> tuple[float, Array, Array, Array, float]:
    """With its slopes in the coefficients, in each row's mean, in the log variances and in ν."""
    inliers, d, lanes = data.inliers, coefficients.shape[1] - len(data.covariates) - 1, len(data.sizes)
    rows, roots = _whitened(data, values, log_variances, coefficients)
    placed = np.empty((d + 1, len(inliers)))
    for a in range(d + 1):
        for place in range(len(inliers)):
            placed[a, place] = rows[a, inliers[place]]
    inner = _inner_products(placed, data.offsets, lanes)
    moments, terms = np.empty(inner.shape), np.empty((2, lanes))
    joint_moments(inner, data.sizes, nu, d, np.empty((d + 3, lanes)), moments, terms)
    value, by_nu, shares = _over_divisions(data, log_variances, nu, terms)
    by_row, by_variance = _row_slopes(data, placed, moments, shares)
    for a in range(d + 1):
        for row in range(len(values)):
            by_variance[row] -= 0.5 * by_row[a, row] * rows[a, row]
            by_row[a, row] *= roots[row]
    for k in range(len(data.covariates)):
        np.multiply(by_row[0], data.covariates[k], by_row[d + 1 + k])
    return value, coefficient_slopes(data.design, by_row, len(coefficients)), by_row[0], by_variance, by_nu


@helper
def _whitened(data: Observations, values: Array, log_variances: Array, coefficients: Array) -> tuple[Array, Array]:
    """(1 + d, rows): each row's mean less its value, and its loadings, all times its 1/sd; and those factors."""
    rows, covariates, n = evaluated(data.design, coefficients), data.covariates, len(values)
    size, roots, last, root = len(rows) - len(covariates), np.empty(n), math.inf, 0.0
    for row in range(n):
        if not abs(log_variances[row] - last) < 1e-14:  # a constant spline differs by rounding
            last, root = log_variances[row], math.exp(-0.5 * log_variances[row])
        roots[row] = root
        rows[0, row] -= values[row]
    for k, row in np.ndindex(covariates.shape):
        rows[0, row] += rows[size + k, row] * covariates[k, row]
    for a in range(size):
        for row in range(n):
            rows[a, row] *= roots[row]
    return rows[:size], roots


@helper
def _inner_products(placed: Array, offsets: Array, lanes: int) -> Array:
    inner = np.zeros((pair(len(placed), 0), lanes))
    for k in range(len(offsets) - 1):
        first, last = offsets[k], offsets[k + 1]
        for a in range(len(placed)):
            for b in range(a + 1):
                own = np.uintp(pair(a, b))
                for lane in range(last - first):
                    inner[own, lane] += placed[a, first + lane] * placed[b, first + lane]
    return inner


@helper
def _over_divisions(data: Observations, log_variances: Array, nu: float, terms: Array) -> tuple[float, float, Array]:
    """The log-likelihood, its slope in ν, and each division's share of its curve's density."""
    offsets, curve, table = data.offsets, data.curve, constants(data.distinct_sizes, 1.0, nu, None)
    for k in range(len(offsets) - 1):
        for lane in range(offsets[k + 1] - offsets[k]):
            terms[DENSITY, lane] -= 0.5 * log_variances[data.inliers[offsets[k] + lane]]
    peaks = np.full(curve.max() + 1, -math.inf)
    for lane in range(len(curve)):
        terms[DENSITY, lane] += table[DENSITY, data.size_codes[lane]] + data.log_gross[lane]
        peaks[curve[lane]] = max(peaks[curve[lane]], terms[DENSITY, lane])
    shares = np.exp(terms[DENSITY] - peaks[curve])
    totals = np.bincount(curve, shares)
    shares /= totals[curve]
    return np.sum(peaks + np.log(totals)), np.sum(shares * (terms[SLOPE] + table[SLOPE][data.size_codes])), shares


@helper
def _row_slopes(data: Observations, placed: Array, moments: Array, shares: Array) -> tuple[Array, Array]:
    """In the whitened rows, and in the log variances with those held."""
    inliers, offsets, n = data.inliers, data.offsets, len(data.values)
    by_row, by_variance, mapped = np.zeros((len(placed) + len(data.covariates), n)), np.zeros(n), np.empty(len(inliers))
    for k in range(len(offsets) - 1):
        for lane in range(offsets[k + 1] - offsets[k]):
            by_variance[inliers[offsets[k] + lane]] -= 0.5 * shares[lane]
    for a in range(len(placed)):
        mapped.fill(0.0)
        for b in range(len(placed)):
            weighted = shares * moments[pair(a, b)]
            for k in range(len(offsets) - 1):
                first, last = offsets[k], offsets[k + 1]
                for lane in range(last - first):
                    mapped[first + lane] += weighted[lane] * placed[b, first + lane]
        for place in range(len(inliers)):
            by_row[a, inliers[place]] -= mapped[place]
    return by_row, by_variance


class Variances(NamedTuple):
    """An observation's variance is σ² · exp(design @ modes @ shape) + known."""

    design: Design
    modes: Array
    known: Array
    prior_sds: Array  # of the shape
    has_errors: bool  # then the σ that sets the loadings' prior is the geometric mean of the observations' sds


class Depths(NamedTuple):
    """A censored row is its limit less its unit · log Φ(−w), which takes a Normal w to an exponential depth.

    Here w = centre + x + coupling · the sum of the curve's x. The centre follows the working observations as the other
    coordinates move. That map is linear, so an error in it costs only speed.
    """

    rows: Array
    units: Array
    curve: Array  # numbered from 0
    couplings: Array


@helper
def _coupled(depths: Depths, own: Array) -> Array:
    """The map is symmetric, so it also takes slopes back."""
    return own + depths.couplings * np.bincount(depths.curve, own)[depths.curve]


@helper
def _log_variances(noise: Variances, point: Array) -> tuple[Array, Array]:
    """Of each observation, and their slopes in log σ²."""
    design, modes, known, _, _ = noise
    shape = point[-N_SCALARS - modes.shape[1] : -N_SCALARS].copy().reshape(modes.shape[1], 1)
    logs, shares = evaluated(design, product(modes, shape))[0], np.ones(len(known))
    for row in range(len(known)):
        logs[row] += 2 * point[LOG_SD]
        if known[row]:
            own = math.exp(logs[row])
            logs[row], shares[row] = math.log(own + known[row]), own / (own + known[row])
    return logs, shares


@helper
def _noise_terms(noise: Variances, point: Array, noise_sd: float, by_log: Array, slope: Array) -> float:
    """The priors of σ and the shape. ``by_log`` has the slopes in each observation's log σ²(t)."""
    design, modes, _, prior_sds, _ = noise
    by_spline = coefficient_slopes(design, by_log.reshape(1, len(by_log)), len(modes))
    square, shape = math.exp(2 * point[LOG_SD]) / noise_sd**2, slice(-N_SCALARS - len(prior_sds), -N_SCALARS)
    slope[LOG_SD] += 1 - square + 2 * by_log.sum()
    slope[shape] = product(by_spline.T.copy(), modes)[0] - point[shape] / prior_sds**2
    return point[LOG_SD] - 0.5 * (square + np.sum((point[shape] / prior_sds) ** 2))


@kernel
def unpack_with_noise(x: Array, geometry: Geometry, prior: ScaledPrior, noise: Variances) -> tuple[Array, ...]:
    """The point, the same with the σ that the priors take, then the coefficients and the log variances."""
    point = posterior.point_at(x, geometry)
    (logs, shares), typical = _log_variances(noise, point), point.copy()
    if noise.has_errors:
        typical[LOG_SD] = 0.5 * logs.sum() / len(logs)
    modal, coefficients = posterior.coefficients_at(typical, geometry, prior)
    return point, typical, modal, coefficients, logs, shares


@kernel
def row_log_posterior(
    x: Array,
    geometry: Geometry,
    prior: ScaledPrior,
    extra: Penalty | None,
    data: Observations,
    noise: Variances,
    depths: Depths,
) -> tuple[float, Array]:
    """Up to a constant, with its gradient in x."""
    point, typical, modal, coefficients, logs, shares = unpack_with_noise(x, geometry, prior, noise)
    nu, first = math.exp(point[LOG_NU]) if prior.free_nu else geometry.nu, geometry.whitening.shape[1]
    centres = slice(coefficients.size, coefficients.size + len(depths.rows))
    values, w = data.values.copy(), point[centres] + _coupled(depths, x[first:])
    growth, log_jacobian = np.empty(len(w)), 0.0
    for k in range(len(w)):
        log_tail, growth[k], _ = normal_tail(-w[k])
        values[depths.rows[k]] -= depths.units[k] * log_tail
        log_jacobian -= 0.5 * w[k] ** 2 + log_tail
    value, by_coefficient, by_mean, by_log, by_nu = _log_likelihood(data, values, logs, coefficients, nu)
    slope, by_typical = np.zeros(len(point)), 0.0
    value += add_priors(typical, modal, coefficients, geometry, prior, extra, by_coefficient, by_nu, slope)
    if noise.has_errors:
        by_typical, slope[LOG_SD] = 0.5 * slope[LOG_SD] / len(logs), 0.0
    value += _noise_terms(noise, point, prior.noise_sd, (by_log + by_typical) * shares, slope)
    slope[centres] = (1 - by_mean[depths.rows] * depths.units) * growth - w
    gradient = posterior.pull_back(slope, geometry, len(x))
    gradient[first:] = _coupled(depths, slope[centres])
    return value + log_jacobian, gradient
