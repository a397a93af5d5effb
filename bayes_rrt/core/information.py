"""The information about the mean, with the scores integrated out.

Along a component it is far less than if the scores were known.
"""

from typing import NamedTuple

from .._support import Array
from ..kernels.expectation import Expectation, new_record
from ..kernels.latents import hidden_information
from ..kernels.mixture import JOINT
from .likelihood import expectation
from .parameters import Parameters
from .statistics import Statistics


class Information(NamedTuple):
    """One E step under the paper's joint tails, kept for what follows from it."""

    statistics: Statistics
    parameters: Parameters
    sums: Expectation
    weights: Array  # of each curve, in whole blocks
    swept: Array

    @classmethod
    def of(cls, statistics: Statistics, parameters: Parameters) -> "Information":
        record = new_record(len(statistics.counts), parameters.columns.shape[1] - 1)
        sums = expectation(statistics, parameters, JOINT, record)
        return cls(statistics, parameters, sums, record.moments[0], record.swept)

    def on_mean(self) -> Array:
        """Σ weight_i · B_iᵀΣ_i⁻¹B_i."""
        return self._less_hidden(self.statistics.grams(self.sums.totals[:1])[0], self.weights)

    def weighted(self, factors: Array) -> Array:
        """The same sum, with a further factor for each curve."""
        weights, n = self.weights.copy(), len(factors)
        weights[:n] *= factors
        return self._less_hidden(self.statistics.pooled_gram(weights[:n]), weights)

    def _less_hidden(self, gram: Array, weights: Array) -> Array:
        variance, loadings = self.parameters.noise_variance, self.parameters.coefficients[:, 1:].copy()
        hidden = hidden_information(self.statistics.packed, self.statistics.counts * weights, loadings, self.swept)
        return (gram - hidden / variance) / variance


def mean_information(statistics: Statistics, parameters: Parameters) -> Array:
    """From a few thousand curves."""
    part = statistics.subsample
    return Information.of(part, parameters).on_mean() * (statistics.n_included / part.n_included)
