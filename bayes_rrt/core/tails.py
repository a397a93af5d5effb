"""The scale and the tails that the curves' distances do have. A fit's own ν is only a tuning choice."""

import math

import numpy as np

from .._support import Array, optimize, special

_NUS = np.array([1.0, 2, 3, 4, 6, 9, 14, 22, 40, 100, 1000])[:, None]


def median_factor(distances: Array, degrees: Array) -> float:
    """The factor that gives ``distances`` the median of χ²; 1 if no curve has degrees of freedom."""
    usable = degrees > 0.5
    if not usable.any():
        return 1.0
    distinct, codes = np.unique(degrees[usable], return_inverse=True)
    medians = 2 * special.gammaincinv(distinct / 2, 0.5)
    return max(float(np.median(distances[usable] / medians[codes])), 1e-12)


def likeliest_tails(distances: Array, sizes: Array) -> tuple[float, float]:
    """Maximum-likelihood (ν, factor) of distance / (factor · m) ~ F(m, ν)."""
    start, half = median_factor(distances, sizes), sizes / 2
    distinct, codes = np.unique(half, return_inverse=True)

    def loss(point: Array) -> float:
        nu, factor = math.exp(point[0]), start * math.exp(point[1])
        shape = (special.gammaln(nu / 2 + distinct) - special.gammaln(nu / 2) - distinct * math.log(nu * factor))[codes]
        return -float(np.mean(shape - (nu / 2 + half) * np.log1p(distances / (nu * factor))))

    bounds = [(math.log(0.5), math.log(1e4)), (-5, 5)]
    best = optimize.minimize(loss, [math.log(10), 0.0], method="L-BFGS-B", jac="3-point", bounds=bounds).x
    return math.exp(best[0]), start * math.exp(best[1])


def tails_on_a_grid(distances: Array, sizes: Array) -> tuple[float, float]:
    """The same among a few ν, which is quick enough to repeat within a fit. Released results rest on each."""
    factor = np.full(_NUS.shape, max(np.median(distances / sizes), 1e-12))
    for _ in range(8):
        weights = (_NUS + sizes) / (_NUS + distances / factor)
        factor = ((weights @ distances) / (weights @ sizes)).clip(1e-12)[:, None]
    m, counts = np.unique(sizes, return_counts=True)
    constants = special.gammaln((_NUS + m) / 2) - special.gammaln(_NUS / 2) - m / 2 * np.log(_NUS * factor)
    best = np.argmax(constants @ counts - np.sum((_NUS + sizes) / 2 * np.log1p(distances / (_NUS * factor)), axis=1))
    return float(_NUS[best, 0]), float(factor[best, 0])
