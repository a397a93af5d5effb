"""The posterior where the measurement has unknowns, so that every step visits the observations.

Per-curve sums cannot be made in advance when the noise of each observation, its value or its being an inlier moves
at every step. bayes/plain.py has the same density in PyTensor.

A point has the shape of the noise just before its scalars. After the whitened coordinates, x has one more for each
censored value, which sets how far it lies beyond its limit.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from . import posterior
from .jit import helper, kernel
from .joint import DENSITY, SLOPE, joint_moments
from .mixture import constants
from .penalty import Penalty
from .posterior import LOG_NU, LOG_SD, N_SCALARS, Geometry, ScaledPrior, add_priors
from .projection import pair


class Observations(NamedTuple):
    """Standardised. A *division* is one way to choose a curve's inliers, and the curve's density is a sum over them.

    The divisions lie side by side, the longest first, so that the inner loops run across them and vectorise.
    """

    values: Array  # less the pilot mean
    functions: Array  # (degree + 1, rows): the basis functions that are not zero
    heights: Array
    covariates: Array  # (q, rows)
    inliers: Array  # the first row of each division, then the second of each that has one, and so on
    offsets: Array  # where the first rows start, the second rows, …
    curve: Array  # this and the next three are by division
    log_gross: Array
    sizes: Array
    size_codes: Array
    distinct_sizes: Array


class Slopes(NamedTuple):
    coefficients: Array
    values: Array
    log_variances: Array
    nu: float


@helper
def log_likelihood(
    data: Observations, values: Array, log_variances: Array, coefficients: Array, nu: float
) -> tuple[float, Slopes]:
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
    for row in range(len(values)):
        for a in range(d + 1):
            by_variance[row] -= 0.5 * by_row[a, row] * rows[a, row]
            by_row[a, row] *= roots[row]
    return value, Slopes(_coefficient_slopes(data, by_row, coefficients), -by_row[0], by_variance, by_nu)


@helper
def _whitened(data: Observations, values: Array, log_variances: Array, coefficients: Array) -> tuple[Array, Array]:
    """(1 + d, rows): each row's mean less its value, and its loadings, all times its 1/sd; and those factors."""
    functions, heights, covariates, n = data.functions, data.heights, data.covariates, len(values)
    size = coefficients.shape[1] - len(covariates)
    rows, roots = np.zeros((coefficients.shape[1], n)), np.empty(n)
    for a in range(len(rows)):
        column = coefficients[:, a].copy()
        for j in range(len(heights)):
            for row in range(n):
                rows[a, row] += heights[j, row] * column[functions[j, row]]
    for row in range(n):
        repeated = row > 0 and log_variances[row] == log_variances[row - 1]
        roots[row] = roots[row - 1] if repeated else math.exp(-0.5 * log_variances[row])
        rows[0, row] -= values[row]
    for k in range(len(covariates)):
        for row in range(n):
            rows[0, row] += rows[size + k, row] * covariates[k, row]
    for a in range(size):
        for row in range(n):
            rows[a, row] *= roots[row]
    return rows[:size], roots


@helper
def _inner_products(placed: Array, offsets: Array, lanes: int) -> Array:
    inner = np.zeros((pair(len(placed), 0), lanes))
    for a in range(len(placed)):
        for b in range(a + 1):
            own = pair(a, b)
            for k in range(len(offsets) - 1):
                for lane in range(offsets[k + 1] - offsets[k]):
                    inner[own, lane] += placed[a, offsets[k] + lane] * placed[b, offsets[k] + lane]
    return inner


@helper
def _over_divisions(data: Observations, log_variances: Array, nu: float, terms: Array) -> tuple[float, float, Array]:
    """The log-likelihood, its slope in ν, and each division's share of its curve's density."""
    offsets, curve, table = data.offsets, data.curve, constants(data.distinct_sizes, 1.0, nu, None)
    for k in range(len(offsets) - 1):
        for lane in range(offsets[k + 1] - offsets[k]):
            terms[DENSITY, lane] -= 0.5 * log_variances[data.inliers[offsets[k] + lane]]
    peaks = np.full(curve.max() + 1, -math.inf)
    shares, totals, value, by_nu = np.empty(len(curve)), np.zeros(len(peaks)), 0.0, 0.0
    for lane in range(len(curve)):
        terms[DENSITY, lane] += table[DENSITY, data.size_codes[lane]] + data.log_gross[lane]
        peaks[curve[lane]] = max(peaks[curve[lane]], terms[DENSITY, lane])
    for lane in range(len(curve)):
        shares[lane] = math.exp(terms[DENSITY, lane] - peaks[curve[lane]])
        totals[curve[lane]] += shares[lane]
    for own in range(len(peaks)):
        value += peaks[own] + math.log(totals[own])
    for lane in range(len(curve)):
        shares[lane] /= totals[curve[lane]]
        by_nu += shares[lane] * (terms[SLOPE, lane] + table[SLOPE, data.size_codes[lane]])
    return value, by_nu, shares


@helper
def _row_slopes(data: Observations, placed: Array, moments: Array, shares: Array) -> tuple[Array, Array]:
    """In the whitened rows, and in the log variances with those held."""
    inliers, offsets, n = data.inliers, data.offsets, len(data.values)
    by_row, by_variance, mapped = np.zeros((len(placed), n)), np.zeros(n), np.empty(len(inliers))
    for k in range(len(offsets) - 1):
        for lane in range(offsets[k + 1] - offsets[k]):
            by_variance[inliers[offsets[k] + lane]] -= 0.5 * shares[lane]
    for a in range(len(placed)):
        mapped.fill(0.0)
        for b in range(len(placed)):
            own = pair(a, b)
            for k in range(len(offsets) - 1):
                for lane in range(offsets[k + 1] - offsets[k]):
                    mapped[offsets[k] + lane] += shares[lane] * moments[own, lane] * placed[b, offsets[k] + lane]
        for place in range(len(inliers)):
            by_row[a, inliers[place]] -= mapped[place]
    return by_row, by_variance


@helper
def _coefficient_slopes(data: Observations, by_row: Array, coefficients: Array) -> Array:
    functions, heights, size, slopes = data.functions, data.heights, len(by_row), np.zeros(coefficients.shape)
    for a in range(coefficients.shape[1]):
        own = by_row[a] if a < size else by_row[0] * data.covariates[a - size]
        for j in range(len(heights)):
            for row in range(len(own)):
                slopes[functions[j, row], a] += heights[j, row] * own[row]
    return slopes


class Variances(NamedTuple):
    """An observation's variance is σ² · exp(Σ height · (modes @ shape)[function]) + known."""

    functions: Array
    heights: Array
    modes: Array
    known: Array
    prior_sds: Array  # of the shape
    has_errors: bool  # then the σ that sets the loadings' prior is the geometric mean of the observations' sds


class Depths(NamedTuple):
    """Censored row ``rows[k]`` is its limit plus ``units[k]`` · softplus(x)."""

    rows: Array
    units: Array


@helper
def _log_variances(noise: Variances, point: Array) -> tuple[Array, Array]:
    """Of each observation, and their slopes in log σ²."""
    functions, heights, modes, known, _, _ = noise
    spline, first = np.zeros(len(modes)), len(point) - N_SCALARS - modes.shape[1]
    for j in range(len(modes)):
        for k in range(modes.shape[1]):
            spline[j] += modes[j, k] * point[first + k]
    logs, shares = np.empty(len(known)), np.ones(len(known))
    for row in range(len(known)):
        total = 2 * point[LOG_SD]
        for j in range(heights.shape[1]):
            total += heights[row, j] * spline[np.uintp(functions[row, j])]
        if known[row]:
            own = math.exp(total)
            total, shares[row] = math.log(own + known[row]), own / (own + known[row])
        logs[row] = total
    return logs, shares


@helper
def _noise_terms(noise: Variances, point: Array, noise_sd: float, by_log: Array, slope: Array) -> float:
    """The priors of σ and the shape. ``by_log`` has the slopes in each observation's log σ²(t)."""
    functions, heights, modes, _, prior_sds, _ = noise
    by_spline, first = np.zeros(len(modes)), len(point) - N_SCALARS - modes.shape[1]
    square = math.exp(2 * point[LOG_SD]) / noise_sd**2
    value, slope[LOG_SD] = point[LOG_SD] - 0.5 * square, slope[LOG_SD] + 1 - square
    for row in range(len(by_log)):
        slope[LOG_SD] += 2 * by_log[row]
        for j in range(heights.shape[1]):
            by_spline[np.uintp(functions[row, j])] += heights[row, j] * by_log[row]
    for k in range(modes.shape[1]):
        value -= 0.5 * (point[first + k] / prior_sds[k]) ** 2
        slope[first + k] = -point[first + k] / prior_sds[k] ** 2
        for j in range(len(modes)):
            slope[first + k] += modes[j, k] * by_spline[j]
    return value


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
    values, growth = data.values.copy(), np.empty(len(depths.rows))
    for k in range(len(growth)):
        small = math.exp(-abs(x[first + k]))
        values[depths.rows[k]] += depths.units[k] * (max(x[first + k], 0.0) + math.log1p(small))
        growth[k] = (1.0 if x[first + k] > 0 else small) / (1 + small)
    value, slopes = log_likelihood(data, values, logs, coefficients, nu)
    slope, by_log = np.zeros(len(point)), slopes.log_variances
    value += add_priors(typical, modal, coefficients, geometry, prior, extra, slopes.coefficients, slopes.nu, slope)
    by_typical = 0.0
    if noise.has_errors:
        by_typical, slope[LOG_SD] = 0.5 * slope[LOG_SD] / len(logs), 0.0
    for row in range(len(logs)):
        by_log[row] = (by_log[row] + by_typical) * shares[row]
    value += _noise_terms(noise, point, prior.noise_sd, by_log, slope)
    gradient = posterior.pull_back(slope, geometry, len(x))
    for k in range(len(growth)):
        value += math.log(growth[k])
        gradient[first + k] = slopes.values[depths.rows[k]] * depths.units[k] * growth[k] + 1 - growth[k]
    return value, gradient
