"""The posterior of binary values and counts, with each curve's scores as unknowns and its weight integrated out.

It is the density of the PyMC graph, and a test holds the two together. After posterior.py's coordinates come each
log(1/√θ), and then the scores. Those are measured from centres, which the point has just before its scalars: where the
working observations expect them. That map is linear, so it has no Jacobian, and an error in it costs only speed.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .families import log_likelihood
from .jit import kernel
from .mixture import digamma
from .penalty import Penalty
from .posterior import N_SCALARS, Geometry, ScaledPrior, add_priors, pull_back, unpack
from .row_posterior import Design, coefficient_slopes, evaluated


class Counts(NamedTuple):
    design: Design
    roots: Array  # (curves, d, d): scores = centres + roots @ their own coordinates
    table: Array  # (rows, 4): the value, its size, and the base and the unit that take a spline to the link's scale
    kinds: Array
    dispersion: Array  # (rows,): the position of its θ, or −1
    curve: Array
    covariates: Array  # (rows, q)


@kernel
def scores_at(x: Array, point: Array, roots: Array) -> Array:
    n, d, _ = roots.shape
    scores = point[-N_SCALARS - n * d : -N_SCALARS].copy().reshape(n, d)
    for i, a, b in np.ndindex(roots.shape):
        scores[i, a] += roots[i, a, b] * x[len(x) - (n - i) * d + b]
    return scores


@kernel
def count_log_posterior(
    x: Array, geometry: Geometry, prior: ScaledPrior, extra: Penalty | None, data: Counts
) -> tuple[float, Array]:
    """Up to a constant, with its gradient in x."""
    (point, modal, coefficients), (n, d, _) = unpack(x, geometry, prior), data.roots.shape
    size, splines = geometry.whitening.shape[1], evaluated(data.design, coefficients)
    scores, nu, thetas = scores_at(x, point, data.roots), geometry.nu, np.exp(-2 * x[size : len(x) - n * d])
    value, by_row, by_score, by_theta = 0.0, np.empty(splines.shape), np.zeros((n, d)), np.zeros(len(thetas))
    for j in range(len(data.curve)):
        (y, trials, eta, unit), i, own = data.table[j], data.curve[j], data.dispersion[j]
        for a in range(len(splines)):
            by_row[a, j] = unit * (1.0 if a == 0 else scores[i, a - 1] if a <= d else data.covariates[j, a - 1 - d])
            eta += by_row[a, j] * splines[a, j]
        theta = thetas[own] if own >= 0 else math.inf
        term, slope, _, theta_slope = log_likelihood(data.kinds[j], y, trials, theta, eta)
        value += term
        if own >= 0:
            value += math.lgamma(y + theta) - math.lgamma(theta)
            by_theta[own] += theta_slope + theta * (digamma(y + theta) - digamma(theta))
        for a in range(len(splines)):
            by_row[a, j] *= slope
        for a in range(d):
            by_score[i, a] += slope * unit * splines[1 + a, j]

    slopes, gradient = np.zeros(len(point)), np.zeros(len(x))
    by_coefficient = coefficient_slopes(data.design, by_row, len(coefficients))
    value += add_priors(point, modal, coefficients, geometry, prior, extra, by_coefficient, 0.0, slopes)
    for k in range(len(thetas)):  # 1/√θ is half-Normal
        value += x[size + k] - 0.5 / thetas[k]
        gradient[size + k] = 1 - 1 / thetas[k] - 2 * by_theta[k]
    for i, squares in enumerate(np.sum(scores**2, axis=1)):
        value -= 0.5 * (squares if nu == math.inf else (nu + d) * math.log1p(squares / nu))
        for a in range(d):
            slope = by_score[i, a] - scores[i, a] * (1.0 if nu == math.inf else (nu + d) / (nu + squares))
            slopes[coefficients.size + i * d + a] = slope
            for b in range(d):
                gradient[len(x) - (n - i) * d + b] += slope * data.roots[i, a, b]
    return value, gradient + pull_back(slopes, geometry, len(x))
