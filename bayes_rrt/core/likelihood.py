"""The log-likelihood of a set of curves, with the E step's sums and the estimating equations."""

from functools import cache

import numpy as np

from .._support import Array, frozen
from ..kernels.expectation import (
    NO_RECORD,
    NO_WEIGHTS,
    Expectation,
    Record,
    curve_gradients_kernel,
    expectation_kernel,
    gradient_kernel,
    new_record,
)
from ..kernels.mixture import JOINT, WeightLaw
from ..kernels.projection import pair
from .parameters import Parameters
from .statistics import SHARD, Statistics


def expectation(
    statistics: Statistics, parameters: Parameters, law: WeightLaw, record: Record = NO_RECORD
) -> Expectation:
    return expectation_at(statistics, parameters.columns, parameters.noise_variance, parameters.nu, law, record)


def expectation_at(
    statistics: Statistics, columns: Array, variance: float, nu: float, law: WeightLaw, record: Record = NO_RECORD
) -> Expectation:
    packed, counts, n_blocks = statistics.packed[:], statistics.counts, len(statistics.packed.features)
    rest = (columns, variance, nu, law, NO_WEIGHTS, record[:])
    if n_blocks <= SHARD:
        sums = Expectation._make(expectation_kernel(packed, counts, 0, n_blocks, *rest))
    else:
        shards = statistics.over_shards(lambda first, last: expectation_kernel(packed, counts, first, last, *rest))
        sums = Expectation._make(map(sum, zip(*shards, strict=True)))
    if statistics.log_weights is None:
        return sums
    return sums._replace(log_likelihood=sums.log_likelihood + statistics.log_jacobian)


def curve_moments(statistics: Statistics, parameters: Parameters, law: WeightLaw) -> Array:
    """(curves, 1 + d, 1 + d): E[u y yᵀ] for y = (1, z)."""
    return _by_curve(_record(statistics, parameters, law).moments, parameters.n_components + 1)


def scores_and_scatter(statistics: Statistics, parameters: Parameters) -> tuple[Array, Array]:
    """The paper's ẑ and V⁻¹: (curves, d) and (curves, d, d)."""
    swept = _by_curve(_record(statistics, parameters, JOINT).swept, parameters.n_components + 1)
    return -swept[:, 1:, 0], -swept[:, 1:, 1:]


def _record(statistics: Statistics, parameters: Parameters, law: WeightLaw) -> Record:
    record = new_record(statistics.n_curves, parameters.columns.shape[1] - 1)
    expectation(statistics, parameters, law, record)
    return record


def _by_curve(pairs: Array, size: int) -> Array:
    """From (pairs, curves) to (curves, size, size)."""
    return pairs.T.take(pair_positions(size), axis=1)


@cache
def pair_positions(size: int) -> Array:
    """(size, size): where each entry of a symmetric matrix is among its pairs."""
    return frozen([[pair(a, b) for b in range(size)] for a in range(size)])


def value_and_gradient(statistics: Statistics, parameters: Parameters, law: WeightLaw) -> tuple[float, Array]:
    """The log-likelihood, and its gradient in the coordinates of :meth:`Parameters.flat`."""
    sums = expectation(statistics, parameters, law)
    slopes = gradient_kernel(
        statistics.packed, sums.totals, statistics.n_observations, parameters.columns, parameters.noise_variance
    )
    return sums.log_likelihood, np.append(*slopes)


def curve_gradients(statistics: Statistics, parameters: Parameters, law: WeightLaw) -> Array:
    """(curves, parameters): each curve's term of the estimating equations, the paper's ψ.

    It is 0 for a curve that does not count, whose values may be too large to multiply.
    """
    moments = _record(statistics, parameters, law).moments
    gradients = curve_gradients_kernel(statistics.packed, moments, parameters.columns, parameters.noise_variance)
    gradients[~statistics.counted] = 0.0
    return gradients
