"""The log-likelihood of a set of curves, with the E step's sums and the estimating equations."""

from functools import cache
from typing import NamedTuple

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
from ..kernels.mixture import JOINT, Tails
from ..kernels.projection import pair
from .parameters import Parameters
from .statistics import SHARD, Statistics


def expectation(
    statistics: Statistics, parameters: Parameters, tails: Tails, record: Record = NO_RECORD
) -> Expectation:
    return expectation_at(statistics, parameters.columns, parameters.noise_variance, parameters.nu, tails, record)


def expectation_at(
    statistics: Statistics, columns: Array, variance: float, nu: float, tails: Tails, record: Record = NO_RECORD
) -> Expectation:
    packed, counts, n_blocks = statistics.packed[:], statistics.counts, len(statistics.packed.features)
    rest = (columns, variance, nu, tails, NO_WEIGHTS, record[:])
    if n_blocks <= SHARD:
        sums = Expectation._make(expectation_kernel(packed, counts, 0, n_blocks, *rest))
    else:
        shards = statistics.over_shards(lambda first, last: expectation_kernel(packed, counts, first, last, *rest))
        sums = Expectation._make(map(sum, zip(*shards, strict=True)))
    jacobian = statistics.log_jacobian
    return sums._replace(log_likelihood=sums.log_likelihood + jacobian) if jacobian else sums


class Moments(NamedTuple):
    """What one E step says of each curve."""

    record: Record
    size: int  # 1 + d

    @classmethod
    def of(cls, statistics: Statistics, parameters: Parameters, tails: Tails = JOINT) -> "Moments":
        record = new_record(statistics.n_curves, parameters.columns.shape[1] - 1)
        expectation(statistics, parameters, tails, record)
        return cls(record, parameters.n_components + 1)

    @property
    def products(self) -> Array:
        """(curves, 1 + d, 1 + d): E[u y yᵀ] for y = (1, z)."""
        return self.record.moments.T.take(pair_positions(self.size), axis=1)

    @property
    def scores_and_scatter(self) -> tuple[Array, Array]:
        """Under joint tails, the paper's ẑ and V⁻¹: (curves, d) and (curves, d, d)."""
        swept = self.record.swept.T.take(pair_positions(self.size), axis=1)
        return -swept[:, 1:, 0], -swept[:, 1:, 1:]


@cache
def pair_positions(size: int) -> Array:
    """(size, size): where each entry of a symmetric matrix is among its pairs."""
    return frozen([[pair(a, b) for b in range(size)] for a in range(size)])


def value_and_gradient(statistics: Statistics, parameters: Parameters, tails: Tails) -> tuple[float, Array]:
    """The log-likelihood, and its gradient in the coordinates of :meth:`Parameters.flat`."""
    sums = expectation(statistics, parameters, tails)
    slopes = gradient_kernel(
        statistics.packed, sums.totals, statistics.n_observations, parameters.columns, parameters.noise_variance
    )
    return sums.log_likelihood, np.append(*slopes)


def curve_gradients(statistics: Statistics, parameters: Parameters, tails: Tails) -> Array:
    """(curves, parameters): each curve's term of the estimating equations, the paper's ψ.

    It is 0 for a curve that does not count, whose values may be too large to multiply.
    """
    moments = Moments.of(statistics, parameters, tails).record.moments
    gradients = curve_gradients_kernel(statistics.packed, moments, parameters.columns, parameters.noise_variance)
    gradients[~statistics.included] = 0.0
    return gradients
