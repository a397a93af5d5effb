"""The posterior of posterior.py, where the measurement has unknowns too.

A point has the shape of the noise just before its scalars. After the whitened coordinates, x has one more for each
censored value, which sets how far it lies beyond its limit.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .jit import helper, kernel
from .penalty import Penalty
from .posterior import (
    LOG_NU,
    LOG_SD,
    N_SCALARS,
    Geometry,
    ScaledPrior,
    add_priors,
    coefficients_at,
    point_at,
    pull_back,
)
from .rows import Observations, log_likelihood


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
    point = point_at(x, geometry)
    (logs, shares), typical = _log_variances(noise, point), point.copy()
    if noise.has_errors:
        typical[LOG_SD] = 0.5 * logs.sum() / len(logs)
    modal, coefficients = coefficients_at(typical, geometry, prior)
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
    gradient = pull_back(slope, geometry, len(x))
    for k in range(len(growth)):
        value += math.log(growth[k])
        gradient[first + k] = slopes.values[depths.rows[k]] * depths.units[k] * growth[k] + 1 - growth[k]
    return value, gradient
