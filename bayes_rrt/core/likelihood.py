"""The log-likelihood of a set of curves, with the E step's sums and its first and second derivatives.

With C for all the columns and y = (1, ẑ, covariates), a curve's gradient is u·g yᵀ − H S. Here u is its weight,
g = Bᵀ(x − BCy)/σ², H = BᵀBC/σ², and S is the paper's V⁻¹ padded with zeros. A change E in C moves y by
S(Eᵀg − HᵀEy), and the second derivatives under joint tails follow from that.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._support import Array, frozen
from ..kernels import expectation as e_step
from ..kernels.expectation import NO_RECORD, Expectation, Record
from ..kernels.jit import Fields
from ..kernels.mixture import JOINT, Tails
from ..kernels.projection import gram_products, pair
from .parameters import Parameters
from .statistics import SHARD, Statistics

NUMBERS_AT_ONCE = 5_000_000
_IN_CACHE = 1024  # curves


def expectation(
    statistics: Statistics, parameters: Parameters, tails: Tails, record: Record = NO_RECORD
) -> Expectation:
    found = e_step_of(statistics, parameters.nu, tails, record)(parameters.columns, parameters.noise_variance)
    return Expectation(found[0] + statistics.log_jacobian, *found[1:])


def e_step_of(statistics: Statistics, nu: float, tails: Tails, record: Record = NO_RECORD) -> Callable[..., Fields]:
    """From the columns and σ² to the fields of an :class:`Expectation`, which lack the ``log_jacobian``."""
    fixed = (statistics.packed[:], statistics.counts, nu, tails, e_step.NO_WEIGHTS, record[:])
    if len(statistics.packed.features) <= SHARD:
        return partial(e_step.expectation_kernel, *fixed, 0, len(statistics.packed.features))

    def by_shard(*point: Any) -> Fields:
        shards = statistics.over_shards(lambda first, last: e_step.expectation_kernel(*fixed, first, last, *point))
        return tuple(map(sum, zip(*shards, strict=True)))

    return by_shard


class Moments(NamedTuple):
    """One E step, kept for what follows from it. All but ``products`` and ``gradients`` need joint tails."""

    statistics: Statistics
    parameters: Parameters
    sums: Expectation
    record: Record  # in whole blocks

    @classmethod
    def of(cls, statistics: Statistics, parameters: Parameters, tails: Tails = JOINT) -> Self:
        record = e_step.new_record(len(statistics.counts), parameters.columns.shape[1] - 1)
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
    def residual_products(self) -> Array:
        return residual_products(self.statistics, self.parameters)

    @property
    def gradients(self) -> Array:
        """(curves, parameters): each curve's term of the estimating equations, the paper's ψ.

        It is 0 for a curve that is not included, whose values may be too large to multiply.
        """
        statistics, columns = self.statistics, self.parameters.columns
        moments = self.record.moments[pair_positions(columns.shape[1]), : statistics.n_curves] * statistics.included
        slopes = np.einsum("jbi,abi->jai", self.residual_products, moments)
        flat = slopes[:-1].reshape(columns.size, -1)
        by_variance = 0.5 * (slopes[-1, 0] - columns.ravel() @ flat - statistics.sizes * statistics.included)
        return np.vstack([flat, by_variance]).T

    @property
    def mean_gradients(self) -> Array:
        """(curves, p): weight · BᵀΣ⁻¹(x − Bθ)."""
        statistics, width = self.statistics, self.parameters.columns.shape[1]
        moments = self.record.moments[pair_positions(width)[0], : statistics.n_curves]
        return np.where(statistics.included, np.einsum("jbi,bi->ji", self.residual_products[:-1], moments), 0.0).T

    def mean_information(self, factors: Array | None = None) -> Array:
        """Σ factor_i · weight_i · B_iᵀΣ_i⁻¹B_i. Along a component it is far less than if the scores were known."""
        statistics, variance, d = self.statistics, self.parameters.noise_variance, self.parameters.n_components
        if factors is None:
            gram, weights = statistics.grams(self.sums.totals[:1])[0], statistics.counts * self.record.moments[0]
        else:
            weighted = statistics.including(self.weights * factors)
            gram, weights = weighted.gram, weighted.counts
        packed, loadings = statistics.packed, self.parameters.coefficients[:, 1:].copy()
        products = gram_products(packed.features, packed.left, packed.right, np.vstack([loadings, np.zeros(d)]))[:-1]
        scatter = -weights * self.record.swept[pair_positions(d + 1)[1:, 1:]]
        hidden = np.einsum("jbi,abi->jai", products, scatter).reshape(len(gram), -1) @ products.reshape(len(gram), -1).T
        return (gram - hidden / variance) / variance


def residual_products(statistics: Statistics, parameters: Parameters) -> Array:
    """(1 + p, columns, curves): each basis function and then x, times x − Bθ and each −Bξ_k, over σ²."""
    packed, columns = statistics.packed, parameters.columns
    augmented = np.vstack([-columns, np.eye(1, columns.shape[1])]) / parameters.noise_variance
    return gram_products(packed.features, packed.left, packed.right, augmented)[..., : statistics.n_curves]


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
    point = (parameters.columns, parameters.noise_variance)
    slopes = e_step.gradient_kernel(statistics.packed, sums.totals, statistics.n_observations, *point)
    return sums.log_likelihood, np.append(*slopes)


class _Terms(NamedTuple):
    """A row for each curve."""

    u: Array
    y: Array
    g: Array
    h: Array
    s: Array

    @classmethod
    def of(cls, part: Statistics, parameters: Parameters) -> Self:
        moments, width = Moments.of(part, parameters), parameters.columns.shape[1]
        (scores, scatter), n, d = moments.scores_and_scatter, part.n_curves, parameters.n_components
        y, s = np.column_stack([np.ones(n), scores, part.covariates]), np.zeros((n, width, width))
        s[:, 1 : d + 1, 1 : d + 1] = scatter
        products = np.ascontiguousarray(moments.residual_products[:-1].transpose(2, 0, 1))
        # Column 0 of the products holds Bᵀx too, but H is only ever multiplied by S, which is zero there.
        return cls(moments.weights, y, np.einsum("ija,ia->ij", products, y), -products, s)


def score_slopes(part: Statistics, parameters: Parameters) -> Array:
    """(curves, d, parameters): how each ẑ moves with ``parameters.flat()``."""
    moments, n, (p, width) = Moments.of(part, parameters), part.n_curves, parameters.columns.shape
    d, products = parameters.n_components, moments.residual_products[:-1]
    swept = moments.record.swept[pair_positions(d + 1)[1:], :n]  # the curves come last, so that products vectorise
    y, scatter = np.vstack([np.ones(n), -swept[:, 0], part.covariates.T]), -swept[:, 1:]
    slopes = np.empty((d, p * width + 1, n))
    by_column = slopes[:, :-1].reshape(d, p, width, n)
    np.multiply(np.einsum("abi,jbi->aji", scatter, products[:, 1 : d + 1])[:, :, None], y, out=by_column)
    by_column[:, :, 1 : d + 1] += scatter[:, None] * np.einsum("jai,ai->ji", products, y)[:, None]
    slopes[:, -1] = -np.einsum("abi,bi->ai", scatter, y[1 : d + 1])
    return slopes.transpose(2, 0, 1)


def missing_information(statistics: Statistics, parameters: Parameters) -> Array:
    """What not knowing the scores and the weights takes from the information about the flattened coefficients."""
    p, width = parameters.columns.shape
    straight, crossed = np.zeros((p * p, width * width)), np.zeros((p * width, p * width))
    for part in statistics.parts(min(NUMBERS_AT_ONCE // p**2, _IN_CACHE)):
        if not part.included.any():
            continue
        part = part if part.included.all() else part.subset(np.flatnonzero(part.included))
        (u, y, g, h, s), n = _Terms.of(part, parameters), part.n_curves
        counts, squares, f = part.counts[:n], y[:, :, None] * y[:, None], h @ s
        weighted, damping = counts * u, counts * u**2 / (parameters.nu + part.sizes)  # the second is u/(ν + distance)
        moments = weighted[:, None, None] * squares + counts[:, None, None] * s
        straight += (f @ h.swapaxes(1, 2)).reshape(n, -1).T @ moments.reshape(n, -1)
        moments = weighted[:, None, None] * s + 2 * damping[:, None, None] * squares
        straight += (g[:, :, None] * g[:, None]).reshape(n, -1).T @ moments.reshape(n, -1)
        flat = f.reshape(n, -1)
        known = weighted[:, None] * (g[..., None] * y[:, None]).reshape(n, -1)
        crossed += flat.T @ (counts[:, None] * flat / 2 - known)
    total = straight.reshape(p, p, width, width).transpose(0, 2, 1, 3)
    return (total + (crossed + crossed.T).reshape(p, width, p, width).transpose(0, 3, 2, 1)).reshape(p * width, -1)
