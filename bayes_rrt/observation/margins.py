"""From the problems of single outcomes to their joint problem, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.knots import Schedule
from ..core.parameters import Parameters, aligned, strongest
from ..core.settings import Settings, by_outcome
from ..data.curves import Curves
from ..data.ragged import one_outcome, outcome_codes
from .imputation import for_result
from .outcome_noise import OutcomeNoise
from .outcomes import Outcome, Outcomes
from .points import GrossErrors, Points
from .problem import Problem

_NEGLIGIBLE = 0.01  # a component's signal in the average curve, over the noise in one observation


class Margin(NamedTuple):
    """One outcome alone, under the model that the joint one implies for it."""

    outcome: Outcome
    problem: Problem
    members: Array  # the positions of its curves among all the curves
    rows: Array  # and those of its observations
    noise_factor: float  # takes the joint σ² to its own

    def parameters(self, joint: Parameters) -> Parameters:
        return self.outcome.part_of(joint)._replace(noise_variance=joint.noise_variance * self.noise_factor)

    def alone(self, joint: Parameters) -> tuple[Problem, Parameters]:
        """Without the components that belong to other outcomes, which would use up the points of short curves."""
        if self.outcome.n_outcomes == 1:
            return self.problem, joint
        parameters, statistics = self.parameters(joint), self.problem.statistics
        loadings = parameters.coefficients[:, 1:]
        signals = np.linalg.eigvalsh(loadings.T @ statistics.gram @ loadings) / statistics.n_included
        d = np.count_nonzero(signals > _NEGLIGIBLE * parameters.noise_variance)
        parameters = aligned(self.problem.space.basis, strongest(parameters, int(d), statistics.gram))
        return for_result(self.problem, parameters), parameters


def margins_of(joint: Problem) -> list[Margin]:
    """With one outcome, that is the problem itself."""
    curves = joint.curves
    if not joint.outcomes.several:
        return [Margin(joint.outcomes[0], joint, np.arange(len(curves)), np.arange(len(curves.times)), 1.0)]
    found, inliers = [], joint.points.mask(curves)
    for outcome, settings in zip(joint.outcomes, by_outcome(joint.settings, curves.outcomes), strict=True):
        own, members, rows = one_outcome(curves, outcome.code)
        noise, factor = joint.noise.of_outcome(outcome)
        mask = inliers[rows]
        mask |= np.repeat(~np.logical_or.reduceat(mask, own.offsets[:-1]), own.n_obs)  # no curve may be left empty
        points = joint.points.searched(mask.copy)
        alone = (Outcomes.of([outcome]), outcome.space, noise, points)
        problem = Problem.of(settings, own, *alone, joint.statistics.threads)
        found.append(Margin(outcome, problem.including(joint.statistics.included[members]), members, rows, factor))
    return found


def joined(settings: Settings, curves: Curves, parts: Sequence[Problem], variances: Array, smoothing: Array) -> Problem:
    """``variances`` are the kernels' σ² for each part, and ``smoothing`` is (outcomes, 2 + q)."""
    outcomes = Outcomes.of([p.outcome._replace(name=name) for p, name in zip(parts, curves.outcomes, strict=True)])
    schedule, scales = Schedule(outcomes.modelled(curves), (0.0, 1.0), False), np.array([p.space.scale for p in parts])
    noises = [part.noise for part in parts]
    reported = variances * [own.share for own in noises]
    noise = OutcomeNoise.joining(noises, reported, scales, outcomes.noisy, schedule.curves)
    inliers = np.ones(len(curves.times), bool)
    for code, part in enumerate(parts):
        inliers[outcome_codes(curves) == code] = part.points.mask(part.curves)
    points = GrossErrors(inliers) if settings.robust_points else Points()
    threads = parts[0].statistics.threads
    return Problem.of(settings, curves, outcomes, outcomes.space(smoothing), noise, points, threads, schedule)
