"""Curves within subjects. A curve's scores are its subject's part plus its own:

    z = a + e      a ~ N(0, Ψ/v)      e ~ N(0, (I − Ψ)/u)      noise ~ N(0, σ²/u)

So z has the scatter I, as it has without subjects, and Ψ is the subjects' share of it. Each curve has a weight u and
each subject a weight v, both Gamma. Given the weights all is Normal, and needs only each curve's inner products. The
weights cannot be integrated out, so they are taken at the mode of their logarithms. With ν = ∞ that is exact.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._support import Array, matrix_function, special
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from .clusters import Clusters
from .latents import latents
from .likelihood import residual_products
from .parameters import Parameters
from .pseudo_curves import from_inner
from .statistics import Statistics

# Added to ν for the subjects' weights. A subject shows only d numbers, and there may be few subjects: under Cauchy
# tails their mean would follow the nearest two or three.
MORE_DEGREES = 4.0
_MOST_ROUNDS = 200
_LEAST_SHARE = 1e-10
Roots = tuple[Array, Array]  # of the scatter between subjects, and of that within


def roots_of(share: Array) -> Roots:
    between = matrix_function(share, lambda values: np.sqrt(values.clip(_LEAST_SHARE)))
    return between, matrix_function(share, lambda values: np.sqrt((1 - values).clip(_LEAST_SHARE)))


class Products(NamedTuple):
    """Of each curve, over σ². With y = (1, z), its squared residual is yᵀ · inner · y."""

    inner: Array  # (curves, 1 + d, 1 + d)
    with_basis: Array  # (curves, p, 1 + d): times y, it is Bᵀ times that residual

    @classmethod
    def of(cls, statistics: Statistics, parameters: Parameters) -> Self:
        columns, size = parameters.columns, parameters.n_components + 1
        augmented, covariates = np.vstack([-columns, np.eye(1, columns.shape[1])]), statistics.covariates
        products = residual_products(statistics, parameters).transpose(2, 0, 1)
        own = products[..., :size].copy()
        own[..., 0] += np.einsum("ijk,ik->ij", products[..., size:], covariates)
        whole = augmented.T @ own
        whole[:, 0] += np.einsum("ika,ik->ia", whole[:, size:], covariates)
        return cls(whole[:, :size], own[:, :-1])


class Eliminated(NamedTuple):
    """What is left of yᵀ · inner · y when ``root @ ε`` is added to the scores in y, and ε is integrated out."""

    rest: Array
    maps: Array  # (…, d, 1 + d): times y, the conditional mean of ε
    covariance: Array  # of ε
    precision: Array  # its inverse

    @classmethod
    def of(cls, inner: Array, root: Array, precisions: Array) -> Self:
        crossed = root.T @ inner[:, 1:]
        matrix = crossed[..., 1:] @ root + precisions[:, None, None] * np.eye(len(root))
        covariance = np.linalg.inv(matrix)
        maps = -covariance @ crossed
        return cls(inner + crossed.mT @ maps, maps, covariance, matrix)

    def root_slopes(self, moments: Array) -> Array:
        """Of the log density, in the root. ``moments`` are E[weight · y yᵀ]."""
        return self.maps[..., 1:].mT - self.rest[:, 1:] @ moments @ self.maps.mT


class Weights(NamedTuple):
    curves: Array
    subjects: Array


@dataclass(frozen=True, eq=False)
class Nested:
    """The E step. A curve that is not counted tells nothing of its subject, but is still judged and predicted."""

    inner: Array
    sizes: Array
    clusters: Clusters
    counted: Array
    nu: float
    between: Array  # the roots
    within: Array
    own: Eliminated  # each curve without its own part, at a weight of 1
    weights: Weights

    @classmethod
    def of(
        cls,
        inner: Array,
        sizes: Array,
        clusters: Clusters,
        counted: Array,
        nu: float,
        roots: Roots,
        start: Weights | None = None,
        tolerance: float = 1e-4,
    ) -> Self:
        """With no ``start``, every subject begins at the mean, so that a wild curve cannot draw it away."""
        own = Eliminated.of(inner, roots[1], np.ones(len(inner)))
        weights = start or Weights(np.full(len(inner), float(nu == math.inf)), np.ones(clusters.size))
        found = cls(inner, sizes, clusters, counted, nu, *roots, own, weights)
        for _ in range(_MOST_ROUNDS if nu < math.inf else 0):
            last, found = found.weights, replace(found, weights=found._better_weights())
            if max(np.mean((old / new - 1) ** 2) for old, new in zip(last, found.weights, strict=True)) < tolerance**2:
                break
        return found

    @classmethod
    def at(cls, statistics: Statistics, parameters: Parameters, share: Array, start: Weights | None = None) -> Self:
        assert statistics.subjects is not None
        inner, clusters = Products.of(statistics, parameters).inner, Clusters(statistics.subjects)
        return cls.of(inner, statistics.sizes, clusters, statistics.included, parameters.nu, roots_of(share), start)

    @cached_property
    def totals(self) -> Array:
        """(subjects, 1 + d, 1 + d): what each one's curves say about its part."""
        return self.clusters.sums(self.own.rest * (self.weights.curves * self.counted)[:, None, None])

    @cached_property
    def subjects(self) -> Eliminated:
        return Eliminated.of(self.totals, self.between, self.weights.subjects)

    @cached_property
    def subject_scores(self) -> Array:
        return self.subjects.maps[..., 0] @ self.between.T

    @cached_property
    def subject_covariances(self) -> Array:
        return self.between @ self.subjects.covariance @ self.between.T

    @cached_property
    def moments(self) -> Array:
        """(curves, 1 + d, 1 + d): E[y yᵀ] for y = (1, its subject's part)."""
        y = np.column_stack([np.ones(self.clusters.size), self.subject_scores])
        moments = y[:, :, None] * y[:, None]
        moments[:, 1:, 1:] += self.subject_covariances
        return moments[self.clusters.codes]

    @property
    def scores(self) -> Array:
        """(curves, 1 + d): y = (1, ẑ), for the curves that are counted."""
        y = self.moments[:, 0].copy()
        y[:, 1:] += np.einsum("iab,ib->ia", self.own.maps, y) @ self.within.T
        return y

    @property
    def _subject_degrees(self) -> Array:
        """How many of its d numbers the data fix."""
        return len(self.between) - self.weights.subjects * np.einsum("saa->s", self.subjects.covariance)

    def _better_weights(self) -> Weights:
        """MacKay's form of the EM update, which has the same fixed point and reaches it sooner."""
        y, codes, nu = np.insert(self.subject_scores, 0, 1.0, axis=1), self.clusters.codes, self.nu + MORE_DEGREES
        distances = np.einsum("ia,ia->i", np.einsum("iab,ib->ia", self.own.rest, y[codes]), y[codes]).clip(0)
        doubts = np.einsum("iab,iab->i", self.own.rest[:, 1:, 1:], self.subject_covariances[codes]).clip(0)
        used = np.minimum(self.weights.curves * doubts, self.sizes) * self.counted
        distances += doubts - used / self.weights.curves.clip(1e-300)
        of_subjects = (nu + self._subject_degrees) / (nu + np.sum(self.subjects.maps[..., 0] ** 2, axis=1))
        return Weights((self.nu + self.sizes - used) / (self.nu + distances), of_subjects)

    @property
    def profile(self) -> Array:
        """(subjects,): the log density, at σ² = 1, that the weights maximise."""
        u, v = self.weights
        by_subject = np.linalg.slogdet(self.subjects.precision / v[:, None, None])[1] + self.subjects.rest[:, 0, 0]
        by_curve = np.linalg.slogdet(self.own.precision)[1] - self.sizes * np.log(u / (2 * math.pi))
        if self.nu < math.inf:
            by_curve -= self.nu * (np.log(u) - u + 1)
            by_subject -= (self.nu + MORE_DEGREES) * (np.log(v) - v + 1)
        return -0.5 * (by_subject + self.clusters.sums(by_curve * self.counted))

    def log_densities(self, noise_variance: float, constants: Array) -> Array:
        """(subjects,), by Laplace's method for the weights. ``constants`` are what each curve's log density lacks."""
        by_curve = constants - 0.5 * self.sizes * math.log(noise_variance) + _volume(self.nu, self.sizes)
        volumes = _volume(self.nu + MORE_DEGREES, self._subject_degrees)
        return self.profile + self.clusters.sums(by_curve * self.counted) + volumes

    def drawn(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The curves' scores and the subjects' parts, given the weights."""

        def errors(covariances: Array) -> Array:
            return np.einsum("iab,ib->ia", np.linalg.cholesky(covariances), rng.standard_normal(covariances.shape[:2]))

        parts = self.subject_scores + errors(self.subjects.covariance) @ self.between.T
        y = np.insert(parts, 0, 1.0, axis=1)[self.clusters.codes]
        own = np.einsum("iab,ib->ia", self.own.maps, y)
        own += errors(self.own.covariance / self.weights.curves[:, None, None])
        return y[:, 1:] + own @ self.within.T, parts

    @cached_property
    def from_siblings(self) -> tuple[Array, Array]:
        """For each curve, the mean and the covariance of its subject's part, given only the subject's other curves."""
        codes, own = self.clusters.codes, self.own.rest * (self.weights.curves * self.counted)[:, None, None]
        others = self.clusters.sums(self.counted * 1.0)[codes] > self.counted  # or only rounding error would be left
        siblings = (self.totals[codes] - own) * others[:, None, None]
        found = Eliminated.of(siblings, self.between, self.weights.subjects[codes])
        return found.maps[..., 0] @ self.between.T, self.between @ found.covariance @ self.between.T

    def given_siblings(self, weights: Array) -> tuple[Array, Array]:
        """Inner products in standard Normal scores ζ, at these weights; and the maps from (1, ζ) to (1, z)."""
        (mean, covariance), maps = self.from_siblings, np.zeros_like(self.inner)
        maps[:, 0, 0], maps[:, 1:, 0] = 1.0, mean
        maps[:, 1:, 1:] = np.linalg.cholesky(self.within @ self.within.T + weights[:, None, None] * covariance)
        return maps.mT @ self.inner @ maps, maps

    def borrowing(self) -> Latents:
        """Each curve's scores and their scatter, given all the curves of its subject."""
        inner, maps = self.given_siblings(self.weights.curves)
        found, roots = latents(*from_inner(inner, self.sizes), JOINT), maps[:, 1:, 1:]
        scores = maps[:, 1:, 0] + np.einsum("iab,ib->ia", roots, found.scores)
        return found._replace(scores=scores, score_scatter=roots @ found.score_scatter @ roots.mT)


def _volume(nu: float, sizes: Array) -> Array | float:
    """From the log density at a weight's mode to the integral over the weight. It is exact for a t distribution."""
    if nu == math.inf:
        return 0.0
    after, before = (special.gammaln(half) - half * np.log(half) + half for half in ((nu + sizes) / 2, nu / 2))
    return after - before
