"""All the checks of one result, each run when it is first needed."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._support import Array
from ..core.settings import is_automatic
from ..core.subsample import stratified
from ..data.faults import faults
from ..em.misfit import Alone, Dependence
from ..errors import Finding, FitWarning, warn
from ..observation.margins import Margin
from ..observation.problem import Problem
from ..observation.rows import residuals
from ..outliers.reference import MIN_CURVES
from ..robust.estimate import Estimate
from ..robust.trimming import trim, trim_nested
from .design import design_findings, discrete_values, factor_rows, rare_outcomes, thin_stretches, wild_covariates
from .finding import Findings, by_cause
from .functions import components_left_out, fewer_outliers_if_logged, negative_range, stray_mean
from .groups import differences_in_timing, large_second_group, lone_subjects, unnamed_subjects
from .points import count_findings, unequal_curves, wild_points
from .residuals import missed_structure, residual_findings, shared_noise
from .tails import contradicted_nu, off_centre

_MOST_TRIMMED = 10_000  # curves


class _Outcome(NamedTuple):
    """One outcome under the model that the estimate implies for it alone."""

    margin: Margin
    problem: Problem
    estimate: Estimate

    @classmethod
    def of(cls, margin: Margin, joint: Estimate) -> Self:
        problem, parameters = margin.alone(joint.parameters)
        trimming = joint.trimming.of_curves(margin.members)
        return cls(margin, problem, replace(joint, parameters=parameters, trimming=trimming))

    @property
    def fitted(self) -> Array:
        return self.estimate.trimming.included(self.problem.statistics).included


@dataclass(frozen=True, eq=False)
class Inspection:
    problem: Problem
    margins: list[Margin]
    estimate: Estimate
    typical: Callable[[], Array]  # marks the curves to judge by; a fit with fixed settings is spared the work
    flagged_points: Callable[[], Array]
    trusts_nu: bool = False  # as a posterior does

    @cached_property
    def outcomes(self) -> list[_Outcome]:
        return [_Outcome.of(margin, self.estimate) for margin in self.margins]

    @cached_property
    def thin(self) -> list[list[tuple[float, float]]]:
        """For each outcome."""
        return [thin_stretches(margin.problem) for margin in self.margins]

    @cached_property
    def dependence(self) -> Dependence:
        chosen, outcomes = self.problem.row_sample.chosen, []
        for own in self.outcomes:
            members = own.margin.members
            positions = np.union1d(np.flatnonzero(np.isin(members, chosen)), [0])  # a rare outcome may have none there
            sample = own.problem.row_sample if own.problem is self.problem else own.problem.sample_of(positions)
            found = residuals(sample, own.estimate.parameters)
            outcomes.append(Alone(sample, members[sample.chosen], own.fitted[sample.chosen], found))
        return Dependence.of(self.problem, self.estimate.parameters, outcomes)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        in_rows = self._of_each(lambda own: faults(own.problem.curves, own.problem.settings.periodic))
        joint = list(large_second_group(self.problem, self.estimate))
        if self.problem.outcomes.noisy.all():
            joint += shared_noise(self.dependence, self.problem.curves.outcomes)
        return (*in_rows, *by_cause([*self._quick(), *self._off_centre, *joint, *self._of_each(self._slow)]))

    @property
    def report(self) -> Findings:
        return Findings(self.findings, self.problem.outcomes.labels)

    def warn_of_serious(self) -> None:
        """But for faults in the rows, which were warned of before the fit."""
        findings = self._quick()
        if is_automatic(self.problem.settings):
            findings += [*self._of_each(self._missed), *self._off_centre]
        for finding in by_cause(findings):
            if finding.serious:
                warn(finding.advice, FitWarning)

    @cached_property
    def _chosen(self) -> Array:
        most = _MOST_TRIMMED if self.estimate.share is None else len(self.problem.curves)
        return stratified(most, self.problem.statistics.sums_of_squares())

    @cached_property
    def _kept(self) -> Array:
        """Marks the curves that reweighting keeps or, among the chosen ones, would keep."""
        estimate, statistics = self.estimate, self.problem.statistics
        if estimate.trimming.first is not None or statistics.n_included < MIN_CURVES:
            return estimate.trimming.included(statistics).included
        if estimate.share is None or not self.problem.outcomes.noisy.all():
            kept = trim(self.problem, estimate.parameters, estimate.smoothing, self._chosen).kept
        else:
            kept = trim_nested(self.problem, estimate.parameters, estimate.smoothing, estimate.share).kept
        return kept & statistics.included[self._chosen]

    @cached_property
    def _off_centre(self) -> list[Finding]:
        """The Normal fit to all the curves is their average, which is right however skewed they are."""
        is_t_fit = self.problem.outcomes.noisy.all() and self.estimate.parameters.nu < math.inf
        if not is_t_fit or self.problem.statistics.n_included < MIN_CURVES:
            return []
        return list(off_centre(self.problem, self.estimate, self.problem.statistics.subset(self._chosen), self._kept))

    def _of_each(self, check: Callable[[_Outcome], Iterable[Finding]]) -> list[Finding]:
        return [found._replace(outcome=own.margin.outcome.label) for own in self.outcomes for found in check(own)]

    def _quick(self) -> list[Finding]:
        is_robust = self.estimate.judging.parameters.nu < math.inf

        def of_outcome(own: _Outcome) -> Iterator[Finding]:
            curves, direct = own.problem.curves, own.problem.direct
            yield from discrete_values(curves, direct)
            yield from own.problem.family.findings(curves, is_robust, factor_rows(own.problem))
            yield from stray_mean(own.problem, own.estimate.parameters)

        findings = [*self._of_each(of_outcome), *components_left_out(self.problem, self.estimate)]
        findings += list(lone_subjects(self.problem, self.estimate)) or wild_covariates(self.problem)
        findings += unnamed_subjects(self.problem, self.estimate)
        findings += rare_outcomes(self.margins, len(self.problem.curves))
        if self.trusts_nu and self.problem.outcomes.noisy.all():
            findings += contradicted_nu(self.problem, self.estimate)
        return findings

    def _missed(self, own: _Outcome) -> Iterator[Finding]:
        found, typical = residuals(own.problem.row_sample, own.estimate.parameters), self.typical()[own.margin.members]
        return missed_structure(own.problem, found, own.fitted, typical, self.estimate.parameters.n_components)

    def _slow(self, own: _Outcome) -> Iterator[Finding]:
        margin, problem, estimate = own
        yield from differences_in_timing(problem, estimate)
        yield from self._missed(own)
        if problem.family.has_noise:
            yield from residual_findings(problem, estimate.parameters, self.typical()[margin.members])
            yield from fewer_outliers_if_logged(problem, self._kept)
            yield from negative_range(problem, estimate.parameters)
            yield from wild_points(problem, lambda: self.flagged_points()[margin.rows])
            yield from unequal_curves(problem, estimate.parameters)
        else:
            all_judged = len(self._kept) == len(self.problem.curves)
            yield from count_findings(problem, self._kept[margin.members] if all_judged else own.fitted)
        yield from design_findings(problem, self.thin[margin.outcome.code])
