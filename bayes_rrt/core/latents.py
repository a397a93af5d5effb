"""Each curve's distances, weights and scores, and the tails that those show. A fit's ν is only a tuning choice."""

import math
from collections.abc import Iterator

import numpy as np

from .._support import Array, optimize, special
from ..kernels.latents import Latents, Randomness, latents_kernel
from ..kernels.mixture import GIVEN, SEPARATE, Tails
from .parameters import Draws, Parameters
from .statistics import Statistics

_NUS = np.array([1.0, 2, 3, 4, 6, 9, 14, 22, 40, 100, 1000])[:, None]


def weight_shape(sizes: Array, nu: float | Array, tails: Tails) -> Array:
    """Shape of the noise weight's conditional Gamma distribution."""
    return nu + sizes / 2 if tails == SEPARATE else (nu + sizes) / 2


def latents(
    statistics: Statistics,
    parameters: Parameters,
    tails: Tails,
    *,
    randomness: Randomness | None = None,
    weights: Array | None = None,
) -> Latents:
    """Conditional means or, with ``randomness``, a draw. ``weights`` (2, curves) conditions on those."""
    n, d = statistics.n_curves, parameters.n_components
    shapes = [*[(n,)] * 6, (n, d), (n if randomness is None else 0, d, d)]
    found = Latents(statistics.sizes, *map(np.zeros, shapes))
    random = randomness and Randomness(*map(np.ascontiguousarray, randomness))
    tails, given = (tails, np.empty((2, 0))) if weights is None else (GIVEN, np.ascontiguousarray(weights))
    point = (parameters.columns, parameters.noise_variance, parameters.nu)
    statistics.over_shards(
        lambda first, last: latents_kernel(statistics.packed, (first, last), *point, tails, given, random, found)
    )
    np.minimum(found.rank, found.sizes.round(), out=found.rank)
    found.log_density[:] += statistics.log_jacobians
    return found


def stratified_uniforms(rows: int, size: int) -> Array:
    """(rows, size): a fixed Latin hypercube, so that a summary of draws is the same each time it is asked for."""
    return np.random.default_rng(0).permuted(np.tile((np.arange(size) + 0.5) / size, (rows, 1)), axis=1)


def latent_draws(statistics: Statistics, draws: Draws, tails: Tails) -> Iterator[Latents]:
    """The latents under each draw of the parameters.

    All curves share one fixed, stratified set of random numbers, so a curve's summary does not depend on
    which other curves are scored with it.
    """
    n, d = statistics.n_curves, draws.coefficients.shape[2] - 1
    uniforms = stratified_uniforms(d + 2, draws.size)
    sizes, codes = np.unique(statistics.sizes, return_inverse=True)
    for index in range(draws.size):
        parameters, uniform = draws.one(index), uniforms[:, index]
        shape = weight_shape(sizes, parameters.nu, tails)
        gamma = special.gammaincinv(shape, uniform[1]) / shape if parameters.nu < math.inf else np.ones(len(sizes))
        random = Randomness(np.full(n, uniform[0]), gamma[codes], np.tile(special.ndtri(uniform[2:]), (n, 1)))
        yield latents(statistics, parameters, tails, randomness=random)


def squares(found: Latents, included: Array) -> tuple[Array, Array]:
    """(included curves, d + 1): each score's and the residuals' squares, as observed and as expected."""
    observed = np.column_stack([found.scores**2, found.residual_distance])
    expected = np.column_stack([1 - np.einsum("iaa->ia", found.score_scatter), found.residual_df])
    return observed[included], expected[included]


def variance_ratios(found: Latents, included: Array, weights: Array | float = 1.0) -> Array:
    """(d + 1,): of their sums. One imaginary typical curve keeps a ratio near 1 where the data say nothing."""
    observed, expected = squares(found, included)
    return (1 + (observed.T * weights).sum(axis=1)) / (1 + expected.sum(axis=0))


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
