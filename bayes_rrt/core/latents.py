"""What the model says about each single curve: its distances, weights and scores."""

import math
from collections.abc import Iterator

import numpy as np

from .._support import Array, special
from ..kernels.latents import Latents, Randomness, latents_kernel
from ..kernels.mixture import GIVEN, SEPARATE, Tails
from .parameters import Draws, Parameters
from .statistics import Statistics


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
    found = Latents(
        sizes=statistics.sizes,
        log_density=np.zeros(n),
        score_distance=np.zeros(n),
        residual_distance=np.zeros(n),
        rank=np.zeros(n),
        noise_weight=np.zeros(n),
        score_weight=np.zeros(n),
        scores=np.zeros((n, d)),
        score_scatter=np.zeros((n if randomness is None else 0, d, d)),
    )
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
