"""What typical curves are taken to be like, and the p-values that follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array, special
from ..core.parameters import Parameters
from ..core.space import Space
from ..core.statistics import Statistics
from ..core.tails import median_factor
from ..kernels.latents import Latents
from .calibration import discovery_level, log_tail
from .distances import SCORES, Distances, measure
from .null import WIDEST, Null, fit_null
from .scatter import Scatter, typical_scatter
from .timing import spread_in_timing

MIN_CURVES = 10
_SLACK = 2.0  # how many times the residuals' τ² the scores may have
_LOWEST_Z = -3.0  # on a plot, where a test that was not taken stands too


class Verdict(NamedTuple):
    log_p_by_test: Array  # (tests, curves), the residuals last
    degrees: Array  # likewise; 0 where a curve does not take the test
    log_p: Array
    log_p_by_draw: Array | None = None  # (draws, curves)

    @classmethod
    def of(cls, log_p_by_test: Array, degrees: Array) -> Verdict:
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
    def of(cls, found: Latents, by_parts: bool) -> NormalReference:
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
    def fit(cls, distances: Distances, statistics: Statistics) -> Nulls:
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
    def learn(cls, space: Space, included: Statistics, parameters: Parameters) -> FittedReference:
        sample = included.subsample
        return cls.of(sample, parameters, space.basis.gram, spread_in_timing(space, sample, parameters) > 0)

    @classmethod
    def of(
        cls, sample: Statistics, parameters: Parameters, gram: Array, differ_in_timing: bool = False
    ) -> FittedReference:
        unlearned = cls(parameters, typical_scatter(sample, parameters, gram), gram, differ_in_timing, Nulls(()))
        return unlearned._replace(nulls=Nulls.fit(unlearned.measure(sample), sample))

    def measure(self, statistics: Statistics) -> Distances:
        typical = self.scatter.apply(self.parameters)
        return measure(statistics, typical, self.gram, test_scores=not self.differ_in_timing)
