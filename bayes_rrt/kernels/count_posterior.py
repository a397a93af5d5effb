"""The posterior of binary values and counts, with each curve's scores as unknowns and its weight integrated out.

It is the density of the PyMC graph, and a test holds the two together. After posterior.py's coordinates come each
log(1/√θ), and then the scores. Those are measured from where the working observations expect them, given the other
coordinates. That map is linear, so it has no Jacobian, and an error in it costs only speed.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .families import log_likelihood
from .jit import kernel
from .mixture import digamma
from .penalty import Penalty
from .posterior import Geometry, ScaledPrior, add_priors, pull_back, unpack


class Counts(NamedTuple):
    table: Array  # (rows, 4): the value, its size, and the base and the unit that take a spline to the link's scale
    kinds: Array
    dispersion: Array  # (rows,): the position of its θ, or −1
    functions: Array  # (rows, degree + 1): the basis functions that are not 0 there, and their heights
    heights: Array
    curve: Array
    covariates: Array  # (curves, q)
    centers: Array  # (curves, d): scores = centers + shears @ x + roots @ their own coordinates
    shears: Array
    roots: Array


@kernel
def scores_at(x: Array, data: Counts) -> Array:
    scores, (n, d, size) = data.centers.copy(), data.shears.shape
    for i in range(n):
        for a in range(d):
            for k in range(size):
                scores[i, a] += data.shears[i, a, k] * x[k]
            for b in range(d):
                scores[i, a] += data.roots[i, a, b] * x[len(x) - (n - i) * d + b]
    return scores


@kernel
def count_log_posterior(
    x: Array, geometry: Geometry, prior: ScaledPrior, extra: Penalty | None, data: Counts
) -> tuple[float, Array]:
    """Up to a constant, with its gradient in x."""
    (point, modal, coefficients), (n, d, size) = unpack(x, geometry, prior), data.shears.shape
    scores, nu, thetas = scores_at(x, data), geometry.nu, np.exp(-2 * x[size : len(x) - n * d])
    by_coefficient, by_score, by_theta = np.zeros(coefficients.shape), np.zeros((n, d)), np.zeros(len(thetas))
    value, multipliers, heights = 0.0, np.ones(coefficients.shape[1]), np.empty(coefficients.shape[1])
    for j in range(len(data.curve)):
        (y, trials, eta, unit), i, own = data.table[j], data.curve[j], data.dispersion[j]
        for a in range(len(heights)):
            multipliers[a] = 1.0 if a == 0 else scores[i, a - 1] if a <= d else data.covariates[i, a - 1 - d]
            heights[a] = 0.0
            for k in range(data.heights.shape[1]):
                heights[a] += unit * data.heights[j, k] * coefficients[data.functions[j, k], a]
            eta += heights[a] * multipliers[a]
        theta = thetas[own] if own >= 0 else math.inf
        term, slope, _, theta_slope = log_likelihood(data.kinds[j], y, trials, theta, eta)
        value += term
        if own >= 0:
            value += math.lgamma(y + theta) - math.lgamma(theta)
            by_theta[own] += theta_slope + theta * (digamma(y + theta) - digamma(theta))
        for a in range(len(heights)):
            for k in range(data.heights.shape[1]):
                by_coefficient[data.functions[j, k], a] += slope * unit * data.heights[j, k] * multipliers[a]
        for a in range(d):
            by_score[i, a] += slope * heights[1 + a]

    slopes = np.zeros(len(point))
    value += add_priors(point, modal, coefficients, geometry, prior, extra, by_coefficient, 0.0, slopes)
    gradient = pull_back(slopes, geometry, len(x))
    for k in range(len(thetas)):  # 1/√θ is half-Normal
        value += x[size + k] - 0.5 / thetas[k]
        gradient[size + k] = 1 - 1 / thetas[k] - 2 * by_theta[k]
    for i in range(n):
        squares = 0.0
        for a in range(d):
            squares += scores[i, a] ** 2
        value -= 0.5 * (squares if nu == math.inf else (nu + d) * math.log1p(squares / nu))
        for a in range(d):
            slope = by_score[i, a] - scores[i, a] * (1.0 if nu == math.inf else (nu + d) / (nu + squares))
            for k in range(size):
                gradient[k] += slope * data.shears[i, a, k]
            for b in range(d):
                gradient[len(x) - (n - i) * d + b] += slope * data.roots[i, a, b]
    return value, gradient
