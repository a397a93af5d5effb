"""All the checks of one result, each run when it is first needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from .._support import Array
from ..core.parameters import Parameters
from ..core.settings import is_automatic
from ..data.faults import faults
from ..errors import Finding, FitWarning, warn
from ..observation.problem import Problem
from ..observation.residuals import residuals
from ..robust.estimate import Estimate
from .design import design_findings, thin_stretches, wild_covariates
from .functions import components_left_out, mean_off_centre, negative_range, stray_mean
from .groups import differences_in_timing, large_second_group
from .points import unequal_curves, wild_points
from .residuals import missed_structure, residual_findings
from .tails import contradicted_nu
from .values import discrete_values


@dataclass(frozen=True, eq=False)
class Inspection:
    problem: Problem
    estimate: Estimate
    typical: Callable[[], Array]  # marks the curves to judge by; a fit with fixed settings is spared the work
    flagged_points: Callable[[], Array]
    trusts_nu: bool = False  # as a posterior does

    @property
    def parameters(self) -> Parameters:
        return self.estimate.parameters

    @cached_property
    def thin(self) -> list[tuple[float, float]]:
        return thin_stretches(self.problem)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        in_residuals = residual_findings(self.problem, self.parameters, self._fitted, self.typical())
        in_points = [*wild_points(self.problem, self.flagged_points), *unequal_curves(self.problem, self.parameters)]
        in_rows = faults(self.problem.curves, self.problem.settings.periodic)
        in_curves = [
            *large_second_group(self.problem, self.estimate),
            *differences_in_timing(self.problem, self.estimate),
        ]
        in_values = negative_range(self.problem, self.parameters)
        in_design = design_findings(self.problem, self.thin)
        return (*in_rows, *self._quick(), *in_curves, *in_residuals, *in_values, *in_points, *in_design)

    def warn_of_serious(self) -> None:
        """But for faults in the rows, which were warned of before the fit."""
        findings = self._quick()
        if is_automatic(self.problem.settings):
            found = residuals(self.problem.row_sample, self.parameters)
            findings += missed_structure(self.problem, found, self._fitted, self.typical())
        for finding in findings:
            if finding.serious:
                warn(finding.advice, FitWarning)

    @property
    def _fitted(self) -> Array:
        return self.estimate.trimming.included(self.problem.statistics).included

    def _quick(self) -> list[Finding]:
        findings = [*discrete_values(self.problem.curves), *stray_mean(self.problem, self.parameters)]
        findings += mean_off_centre(self.problem, self.estimate)
        findings += components_left_out(self.problem, self.estimate)
        findings += wild_covariates(self.problem)
        if self.trusts_nu:
            findings += contradicted_nu(self.problem, self.parameters)
        return findings
