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
from ..kernels.latents import hidden_information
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
    """One E step, kept for what follows from it. All but ``products`` and ``gradients`` need joint tails."""

    statistics: Statistics
    parameters: Parameters
    sums: Expectation
    record: Record  # in whole blocks

    @classmethod
    def of(cls, statistics: Statistics, parameters: Parameters, tails: Tails = JOINT) -> "Moments":
        record = new_record(len(statistics.counts), parameters.columns.shape[1] - 1)
        return cls(statistics, parameters, expectation(statistics, parameters, tails, record), record)

    def _by_curve(self, pairs: Array) -> Array:
        return pairs.T[: self.statistics.n_curves].take(pair_positions(self.parameters.n_components + 1), axis=1)

    @property
    def weights(self) -> Array:
        return self.record.moments[0, : self.statistics.n_curves]

    @property
    def products(self) -> Array:
        """(curves, 1 + d, 1 + d): E[u y yᵀ] for y = (1, z)."""
        return self._by_curve(self.record.moments)

    @property
    def scores_and_scatter(self) -> tuple[Array, Array]:
        """The paper's ẑ and V⁻¹: (curves, d) and (curves, d, d)."""
        swept = self._by_curve(self.record.swept)
        return -swept[:, 1:, 0], -swept[:, 1:, 1:]

    @property
    def gradients(self) -> Array:
        """(curves, parameters): each curve's term of the estimating equations, the paper's ψ.

        It is 0 for a curve that is not included, whose values may be too large to multiply.
        """
        statistics, parameters = self.statistics, self.parameters
        moments = np.ascontiguousarray(self.record.moments[:, : statistics.n_curves])
        gradients = curve_gradients_kernel(statistics.packed, moments, parameters.columns, parameters.noise_variance)
        gradients[~statistics.included] = 0.0
        return gradients

    @property
    def mean_gradients(self) -> Array:
        """(curves, p): weight · BᵀΣ⁻¹(x − Bθ)."""
        return self.gradients[:, : -1 : self.parameters.columns.shape[1]]

    def mean_information(self, factors: Array | None = None) -> Array:
        """Σ factor_i · weight_i · B_iᵀΣ_i⁻¹B_i. Along a component it is far less than if the scores were known."""
        statistics, variance = self.statistics, self.parameters.noise_variance
        if factors is None:
            gram, weights = statistics.grams(self.sums.totals[:1])[0], statistics.counts * self.record.moments[0]
        else:
            weighted = statistics.including(self.weights * factors)
            gram, weights = weighted.gram, weighted.counts.copy()
        loadings = self.parameters.coefficients[:, 1:].copy()
        return (
            gram - hidden_information(statistics.packed, weights, loadings, self.record.swept) / variance
        ) / variance


def mean_information(statistics: Statistics, parameters: Parameters) -> Array:
    """From a few thousand curves."""
    part = statistics.subsample
    return Moments.of(part, parameters).mean_information() * (statistics.n_included / part.n_included)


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
