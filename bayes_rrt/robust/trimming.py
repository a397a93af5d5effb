"""Which curves count in a fit: all of them, or those that reweighting kept. Both kinds answer alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._support import Array, special
from ..core.nested import Nested
from ..core.parameters import Parameters
from ..core.space import Space
from ..core.statistics import Statistics
from ..em.leverage import indispensable
from ..kernels.latents import Latents
from ..observation.imputation import completed, for_reference
from ..observation.problem import Problem
from ..outliers.levels import Scales, Units
from ..outliers.null import allowing_for_few, consistency_factor, discovery_level, log_ratio
from ..outliers.reference import MIN_CURVES, RESIDUALS, Distances, FittedReference, NormalReference, Verdict
from ..outliers.scatter import DISCOVERY_RATE, find_minority

CORE = 0.6  # the least share of the curves that is kept
_LARGEST_GROUP = 0.35  # of the curves; a larger one is no more outlying than the rest
_PLAUSIBLE = 0.5  # the depth of a valley, in standard errors; it rises where a flexible fit could have dug it
_DOUBTED = 0.2  # a p-value
_UNLIKE = 10.0  # the ratio of the quartiles of their noise variances
Judge = Callable[[], Verdict]  # on some curves, by the default reference


class FirstFit(NamedTuple):
    """The t fit to all the curves. A reweighted result's flags come from it, since it favours no kept curve."""

    parameters: Parameters
    smoothing: Array
    majority: Array  # marks all the curves, but for a group that would otherwise hide itself
    share: Array | None = None  # with subjects

    def reference(self, space: Space, statistics: Statistics) -> FittedReference:
        """The curves' weights count a third, or the scores' scatter would lean toward the quiet curves."""
        majority = statistics.including(self.majority)
        nu = max(2 * majority.n_observations / majority.n_included, self.parameters.nu)
        return FittedReference.learn(space, majority, self.parameters._replace(nu=nu))


class NoTrimming:
    """Every curve counts, by its weight."""

    at_limit = False
    inflation = 1.0
    first = None

    def included(self, statistics: Statistics) -> Statistics:
        return statistics

    def of_curves(self, positions: Array) -> Self:
        return self

    def corrected(self, maximum: Parameters) -> Parameters:
        return maximum

    def uncorrected(self, estimate: Parameters) -> Parameters:
        return estimate

    def keeps(self, n_curves: int, judge: Judge | None) -> Array:
        return np.ones(n_curves, bool)

    def reference(self, training: Latents, separate: bool) -> NormalReference:
        return NormalReference.of(training, by_parts=separate)

    def columns(self, found: Latents, judge: Judge, training: bool, separate: bool) -> dict[str, Array]:
        return {"score_weight": found.score_weight, "noise_weight": found.noise_weight} if separate else {}

    def facts(self) -> list[tuple[str, str]]:
        return []


@dataclass(frozen=True, eq=False)
class Trimming:
    """A Normal fit to the curves that a robust one found typical."""

    kept: Array
    level: float  # a p-value below this sets a curve aside
    factors: tuple[float, float]  # consistency corrections of the eigenvalues and of σ²
    first: FirstFit
    at_limit: bool = False  # the curves are not alike enough to trim

    @property
    def inflation(self) -> float:
        """Trimming about the estimate, not the truth, magnifies its errors by the consistency factor."""
        return max(self.factors)

    def included(self, statistics: Statistics) -> Statistics:
        return statistics.including(self.kept)

    def of_curves(self, positions: Array) -> Self:
        return replace(self, kept=self.kept[positions])

    def corrected(self, maximum: Parameters) -> Parameters:
        return maximum.rescaled(*self.factors)

    def uncorrected(self, estimate: Parameters) -> Parameters:
        scores, noise = self.factors
        return estimate.rescaled(1 / scores, 1 / noise)

    def keeps(self, n_curves: int, judge: Judge | None) -> Array:
        """With no ``judge``, of the training curves."""
        return self.kept if judge is None else judge().log_p > np.log(self.level)

    def reference(self, training: Latents, separate: bool) -> NormalReference:
        # The estimate is already consistent, and a median over all curves would include the outliers.
        return NormalReference(by_parts=True)

    def columns(self, found: Latents, judge: Judge, training: bool, separate: bool) -> dict[str, Array]:
        kept = self.keeps(len(found.sizes), None if training else judge)
        columns = {"weight": kept.astype(float), "set_aside": ~kept}
        if separate:
            verdict = judge()
            passes = (verdict.log_p_by_test > np.log(verdict.level_by_test(self.level))).astype(float)
            columns |= {"score_weight": passes[:-1].min(axis=0), "noise_weight": passes[-1]}
        return columns

    def facts(self) -> list[tuple[str, str]]:
        return [("reweighted", f"{(~self.kept).sum():,} of the curves set aside")]


def trim(problem: Problem, robust: Parameters, smoothing: Array, chosen: Array) -> Trimming:
    """Set aside any group that lies apart, and the discoveries among the ``chosen`` curves, by a ``robust`` fit."""
    versions = (problem.statistics, completed(problem, robust), for_reference(problem, robust))
    statistics, whole, typical = (own.subset(chosen) if len(chosen) < own.n_curves else own for own in versions)
    included, d = statistics.included, robust.n_components
    minority = find_minority(whole, robust, problem.space.basis.gram)
    apart = minority.beyond_a_valley(_PLAUSIBLE + 5 * (d + 1) ** 2 / included.sum())
    hidden = apart & (apart[included].mean() <= _LARGEST_GROUP)
    # A larger group is not flagged. It is set aside if it is clear, and if that leaves enough curves.
    apart &= hidden | (minority.beyond_a_valley() & (apart[included].mean() <= 1 - CORE))
    for majority in (np.ones(len(apart), bool), ~hidden):  # without the group only if it hides itself
        first = FirstFit(robust, smoothing, majority)
        reference = first.reference(problem.space, typical)
        distances = reference.measure(statistics)
        log_p = reference.nulls.judge(distances).log_p
        level = discovery_level(log_p[included], DISCOVERY_RATE)
        if np.sum(hidden & (log_p > math.log(level))) <= hidden.sum() / 5:
            break
    # Outliers that mask each other still stand out against the majority's χ². So do the tails of skewed curves, and
    # curves that a flexible fit did not favour, so this holds only for those that the reference doubts too.
    z = allowing_for_few(-special.ndtri_exp(minority.log_p.clip(max=-1e-9)), 4 + (included.sum() / (d + 1) ** 2) ** 2)
    by_test = special.log_ndtr(-z) * (not reference.differ_in_timing)
    levels = np.array([_local_level(test[included]) for test in by_test])
    masked = np.maximum(np.min(by_test - np.log(levels)[:, None], axis=0), log_p - math.log(_DOUBTED))
    margin = np.minimum(log_p - math.log(level), masked)
    margin = np.where(apart, minority.log_p.min(axis=0) - 1, margin)
    kept = _kept(statistics, margin)
    rank, levels = np.minimum(statistics.sizes[kept], d), np.maximum(levels, level / 2)
    factors = (consistency_factor(levels[0], rank), consistency_factor(levels[1], statistics.sizes[kept] - rank))
    at_limit = bool((margin[kept] < 0).any()) or _are_unlike(distances, kept & included)
    return Trimming(kept, level, factors, first, at_limit)


def trim_nested(problem: Problem, robust: Parameters, smoothing: Array, share: Array) -> Trimming:
    """Set aside the odd subjects, and the curves that are odd for their subject.

    A subject's curves lie together and apart from the rest, so no search is made for a group that does.
    """
    found, loadings = Nested.at(problem.statistics, robust, share), robust.coefficients[:, 1:]
    scales, gram = Scales.learn(found), loadings.T @ problem.space.basis.gram @ loadings
    margins, levels = [], []
    for units in (Units.subjects(found, scales, gram), Units.curves(found, scales, gram)):
        count = units.statistics.n_included
        log_p = units.verdict(units.reference(), count).log_p * (count >= MIN_CURVES)
        levels.append(discovery_level(log_p[units.statistics.included], DISCOVERY_RATE))
        margins.append(log_p - math.log(levels[-1]))
    margin, d = np.minimum(margins[0][found.clusters.codes], margins[1]), robust.n_components
    kept = _kept(problem.statistics, margin)
    rank = np.minimum(found.sizes[kept], d)
    factors = (consistency_factor(levels[1] / 2, rank), consistency_factor(levels[1] / 2, found.sizes[kept] - rank))
    first = FirstFit(robust, smoothing, np.ones(len(kept), bool), share)
    return Trimming(kept, levels[1], factors, first, bool((margin[kept] < 0).any()))


def _kept(statistics: Statistics, margin: Array) -> Array:
    """The curves whose margin is not negative, and as many others as a fit needs."""
    least = min(0, np.quantile(margin[statistics.included], 1 - CORE, method="higher"))
    return (margin >= least) | indispensable(statistics, statistics.included & (margin >= least))


def _are_unlike(distances: Distances, kept: Array) -> bool:
    """Whether the kept curves differ so much in noise that no Normal fit describes them."""
    long = kept & (distances.degrees[RESIDUALS] >= 3)
    logs = log_ratio(distances.values[RESIDUALS, long], distances.degrees[RESIDUALS, long])
    return len(logs) >= MIN_CURVES and bool(np.ptp(np.quantile(logs, [0.25, 0.75])) > np.log(_UNLIKE))


def _local_level(log_p: Array) -> float:
    """Where the p-values stop being ten times as dense as those of clean curves would be."""
    p_values, step = np.append(0.0, np.sort(np.exp(log_p))), DISCOVERY_RATE / len(log_p)
    return float(p_values[np.argmax(step * np.arange(len(p_values)) - p_values)] + step)
