"""``result.outliers``: which reference a result judges curves by, and the table that follows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.probe import probe_of, probes_of
from ..core.problem import Problem
from ..core.statistics import Statistics, reduce_curves
from ..data.curves import Curves
from ..em.estimate import Estimate
from ..errors import DataError
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..limits import check_choice
from ..outliers.posterior import UNUSUAL
from ..outliers.reasons import departing_points, in_residuals, reasons, residual_reasons
from ..outliers.reference import NormalReference, Reference, TypicalReference, Verdict
from ..outliers.rules import MIN_CURVES

REFERENCES = ("auto", "normal", "fitted")


class Departure(NamedTuple):
    center: Array  # on a grid: the mean of typical curves' values
    spread: Array  # and their sd
    times: Array  # of the points at which an outlying curve departs
    values: Array
    reason: str


@dataclass(frozen=True, eq=False)
class Judge:
    """Learns each reference when it is first asked for, and remembers its verdict on the training curves."""

    problem: Problem
    estimate: Estimate
    normal: NormalReference
    auto_is_normal: bool  # as it was when files of version 1 were saved
    _references: dict[bool, TypicalReference | None] = field(default_factory=dict)
    _verdicts: dict[str, Verdict] = field(default_factory=dict)

    def typical(self, insist: bool = False) -> TypicalReference | None:
        if insist not in self._references:
            self._references[insist] = self.estimate.reference(self.problem, insist)
        return self._references[insist]

    def reference(self, name: str) -> Reference:
        check_choice(name, "reference", REFERENCES)
        if name == "normal" or (name == "auto" and self.auto_is_normal):
            return self.normal
        if (typical := self.typical(insist=name == "fitted")) is not None:
            return typical
        if name == "fitted":
            raise DataError(
                f"reference='fitted' needs at least {MIN_CURVES} noisy curves, and over twice as many as there are "
                "components. Use reference='normal'."
            )
        return self.normal

    def verdict(self, name: str, statistics: Statistics, found: Latents) -> Verdict:
        reference = self.reference(name)
        if statistics is not self.problem.statistics:
            return reference.judge(statistics, found)
        if name not in self._verdicts:
            self._verdicts[name] = reference.judge(statistics, found)
        return self._verdicts[name]

    def parameters(self, name: str) -> Parameters:
        """The fit from which this reference measures, as variances."""
        reference = self.reference(name)
        if isinstance(reference, TypicalReference):
            return reference.parameters
        return self.estimate.parameters.rescaled(reference.score_factor, reference.noise_factor)

    def reasons(self, name: str, curves: Curves, statistics: Statistics, verdict: Verdict, flagged: Array) -> Array:
        words = reasons(verdict, flagged)
        for probe in probes_of(curves, self.problem.space, statistics, in_residuals(verdict, flagged)):
            words[probe.chosen] = residual_reasons(probe, self.parameters(name))
        return words

    def departure(self, one: Curves, grid: Array) -> Departure:
        space, parameters = self.problem.space, self.parameters("auto")
        statistics = reduce_curves(one, space)
        verdict = self.verdict("auto", statistics, latents(statistics, self.estimate.parameters, JOINT))
        (reason,) = self.reasons("auto", one, statistics, verdict, verdict.log_p < np.log(UNUSUAL))
        probe = probe_of(one, space, statistics, np.arange(1))
        rows = departing_points(probe, parameters, reason)
        design = space.design(grid)
        errors = None if one.errors is None else np.median(one.errors, keepdims=True)
        noise = parameters.noise_variance * space.relative_noise(grid, errors)
        spread = space.scale * np.sqrt(np.sum((design @ parameters.coefficients[:, 1:]) ** 2, axis=1) + noise)
        return Departure(
            space.values(design, parameters.means(statistics.covariates[0])),
            spread,
            probe.times[rows],
            probe.observed[rows],
            reason,
        )
