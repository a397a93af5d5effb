"""The four distances by which a curve is tested, their distributions among typical curves, and the verdict.

The paper's s, which sets the latent weight, is the sum of the last two. One large score hardly moves a sum of m
terms, so they are tested apart. The first two weight each score by its eigenvalue, and so see a departure along
the leading components that would be lost among many minor ones.
"""

from typing import NamedTuple, Self

import numpy as np

from .._support import Array, special
from ..core.latents import latents, median_factor
from ..core.parameters import Parameters
from ..core.space import Space
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from .null import WIDEST, Null, discovery_level, fit_null, log_tail
from .scatter import Scatter, typical_scatter
from .timing import spread_in_timing

FROM_MEAN, FROM_FIRST_COMPONENT, SCORES, RESIDUALS = range(4)
MIN_CURVES = 10
_SLACK = 2.0  # how many times the residuals' τ² the scores may have
_LOWEST_Z = -3.0  # on a plot, where a test that was not taken stands too


class Distances(NamedTuple):
    values: Array  # (4, curves)
    degrees: Array  # (4, curves); 0 where a curve does not take the test


def measure(statistics: Statistics, parameters: Parameters, gram: Array, *, test_scores: bool = True) -> Distances:
    """``gram`` is that of the basis, the paper's J."""
    loadings = parameters.coefficients[:, 1:]
    eigenvalues, axes = np.linalg.eigh(loadings.T @ gram @ loadings)
    parts = []
    for part in statistics.parts():
        found, rows = latents(part, parameters, JOINT), np.zeros((4, 2, part.n_curves))
        for test, remaining in ((FROM_MEAN, len(axes)), (FROM_FIRST_COMPONENT, len(axes) - 1)):
            if remaining > 1:  # a single score, or all that one point shows, is tested by the score distance
                rows[test] = _squared_norm(found, axes[:, :remaining] * np.sqrt(eigenvalues[:remaining].clip(0)))
                rows[test] *= found.rank > 1
        if test_scores:
            rows[SCORES] = found.score_distance, found.rank
        rows[RESIDUALS] = found.residual_distance, found.residual_df
        parts.append(rows)
    return Distances(*np.concatenate(parts, axis=2).swapaxes(0, 1))


def _squared_norm(found: Latents, to_scores: Array) -> tuple[Array, Array]:
    """‖ẑ @ to_scores‖² as a χ² variable with the same mean and variance (Satterthwaite), and its degrees."""
    covariance = to_scores.T @ (np.eye(len(to_scores)) - found.score_scatter) @ to_scores
    mean, half_variance = np.einsum("iaa->i", covariance), np.sum(covariance**2, axis=(1, 2))
    scale = np.where(mean > 1e-9 * np.sum(to_scores**2), mean / half_variance.clip(1e-300), 0.0)
    return scale * np.sum((found.scores @ to_scores) ** 2, axis=1), scale * mean


class Verdict(NamedTuple):
    log_p_by_test: Array  # (tests, curves), the residuals last
    degrees: Array  # likewise; 0 where a curve does not take the test
    log_p: Array
    log_p_by_draw: Array | None = None  # (draws, curves)

    @classmethod
    def of(cls, log_p_by_test: Array, degrees: Array) -> Self:
        """The least of a curve's p-values, corrected for being one of several (Šidák)."""
        by_test = np.where(degrees > 0, log_p_by_test, 0.0)
        least, n_tests = by_test.min(axis=0), np.maximum(np.count_nonzero(degrees, axis=0), 1)
        with np.errstate(divide="ignore"):
            exact = np.log(-np.expm1(n_tests * np.log1p(-np.exp(least))))
        return cls(by_test, degrees, np.where(least < -40, least + np.log(n_tests), exact))

    def level_by_test(self, level: float) -> Array:
        """(curves,): the p-value of a single test that gives a curve the p-value ``level``."""
        return 1 - (1 - level) ** (1 / np.maximum(np.count_nonzero(self.degrees, axis=0), 1))

    def outlier_map(self, fdr: float) -> tuple[Array, Array, float]:
        """Each curve's largest z within the components, its z in the residuals, and the z beyond which it is flagged.

        A curve that takes fewer tests has a nearer boundary, and is moved out by the difference.
        """
        boundaries = -special.ndtri(self.level_by_test(discovery_level(self.log_p, fdr)))
        z = -special.ndtri_exp(self.log_p_by_test) + boundaries.max() - boundaries
        z = np.where(self.degrees > 0, z.clip(_LOWEST_Z), _LOWEST_Z)
        return z[:-1].max(axis=0), z[-1], float(boundaries.max())


class NormalReference(NamedTuple):
    """χ² distributions, times Theorem 1's factor."""

    by_parts: bool  # whether scores and residuals are tested apart, or summed as in the paper
    score_factor: float = 1.0
    noise_factor: float = 1.0

    @classmethod
    def of(cls, found: Latents, by_parts: bool) -> Self:
        if not by_parts:
            factor = median_factor(found.distance, found.sizes)
            return cls(by_parts, factor, factor)
        score_factor = median_factor(found.score_distance, found.rank)
        return cls(by_parts, score_factor, median_factor(found.residual_distance, found.residual_df))

    def judge(self, found: Latents) -> Verdict:
        degrees = np.stack([found.rank, found.residual_df])
        distances = np.stack([found.score_distance / self.score_factor, found.residual_distance / self.noise_factor])
        verdict = Verdict.of(log_tail(distances, degrees), degrees)
        return verdict if self.by_parts else verdict._replace(log_p=self.log_p(found))

    def log_p(self, found: Latents) -> Array:
        return self.judge(found).log_p if self.by_parts else log_tail(found.distance / self.score_factor, found.sizes)


class Nulls(NamedTuple):
    """One for each distance."""

    by_test: tuple[Null, ...]

    @classmethod
    def fit(cls, distances: Distances, statistics: Statistics) -> Self:
        """Heavy tails show in a curve's residuals too, so scores that spread much further than those are outliers.

        A test that hardly any curve takes borrows another's null, since the weights are the same.
        """
        (*within, outside), included = zip(*distances, strict=True), statistics.included
        partial = float(np.mean(statistics.sizes[included] % 1 > 0))  # such rows count as fractions
        residuals = fit_null(*outside, included, WIDEST, partial)
        most_excess = WIDEST if residuals is None else _SLACK * max(residuals.excess, 0.0) + residuals.error
        found = [*(fit_null(*test, included, most_excess, partial) for test in within), residuals]
        borrowed = found[SCORES] or residuals or Null(0.0, 0.0)
        return cls(tuple(null or borrowed for null in found))

    def z(self, distances: Distances) -> Array:
        return np.array([null.z(*test) for null, *test in zip(self.by_test, *distances, strict=True)])

    def judge(self, distances: Distances) -> Verdict:
        return Verdict.of(special.log_ndtr(-self.z(distances)), distances.degrees)


class FittedReference(NamedTuple):
    """A fit, the scatter of its typical curves' scores, and the distributions of their distances."""

    parameters: Parameters
    scatter: Scatter
    gram: Array
    differ_in_timing: bool
    nulls: Nulls

    @classmethod
    def learn(cls, space: Space, included: Statistics, parameters: Parameters) -> Self:
        sample = included.subsample
        return cls.of(sample, parameters, space.basis.gram, spread_in_timing(space, sample, parameters) > 0)

    @classmethod
    def of(cls, sample: Statistics, parameters: Parameters, gram: Array, differ_in_timing: bool = False) -> Self:
        unlearned = cls(parameters, typical_scatter(sample, parameters, gram), gram, differ_in_timing, Nulls(()))
        return unlearned._replace(nulls=Nulls.fit(unlearned.measure(sample), sample))

    def measure(self, statistics: Statistics) -> Distances:
        typical = self.scatter.apply(self.parameters)
        return measure(statistics, typical, self.gram, test_scores=not self.differ_in_timing)
