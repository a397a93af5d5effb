"""The one loop: the measurement and EM in turn, each with the other held. The solver sees only working observations."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.parameters import turned_toward
from ..observation.problem import Problem
from .solver import Objective, Solution, solve

_ROUNDS = 8
_SHORT = 8  # iterations of a climb between renewals; a longer one strays to where its working observations mislead
_FINEST = 1e-8  # a smaller gain is lost in the working observations' own tolerance
Climbing = Callable[[Objective, Solution], Solution]


def _resume(objective: Objective, last: Solution) -> Solution:
    return solve(objective, last.parameters)


def follow(
    problem: Problem, objective: Objective, solution: Solution, climb: Climbing = _resume
) -> tuple[Problem, Solution]:
    """Renew the working observations and ``climb`` with them held, until that gains no more. Exact values need none."""
    n_iter, gain, damping, last_step = 0, 0.1, 1.0, np.zeros(len(solution.parameters.flat()))
    while (renewed := problem.at(start := problem.within_reach(solution.parameters), anchored=True)) is not problem:
        problem, held = renewed, objective.on(renewed.statistics).roughly(gain / 100)
        held = replace(held, max_iter=min(held.max_iter, _SHORT)) if problem.misleads_afar else held
        solution = climb(held, solution._replace(parameters=start))
        before = held.smoothed_like(solution).value_and_gradient(start)[0]
        problem, more = problem.with_better_families(objective.statistics.included)
        gain = (solution.trace[-1] - before + more) / objective.statistics.n_included
        n_iter, settled = n_iter + solution.n_iter, gain < max(objective.tol, _FINEST)
        if settled or n_iter >= objective.max_iter:
            return problem, solution._replace(converged=settled, n_iter=n_iter)
        # For as long as the climbs swing to and fro, we go only part of the way.
        step = turned_toward(solution.parameters, start, objective.penalty.gram).flat() - start.flat()
        swings, last_step = step @ last_step < -0.5 * last_step @ last_step, step
        damping = damping / 2 if swings else min(1.2 * damping, 1.0)
        if damping < 1:
            solution = solution._replace(parameters=start.at(start.flat() + damping * step))
    return problem, solution


def settle(problem: Problem, objective: Objective, solution: Solution, rough: bool = False) -> tuple[Problem, Solution]:
    """Update the noise and the inliers too, for the d, ν and smoothing of ``solution``."""
    climb = _Climb(problem, objective.smoothed_like(solution).nearby(), solution)
    for _ in range(_ROUNDS):
        drifting = climb.follow() and not climb.noise.is_constant
        if not problem.learns_weights:
            break
        climb.noise.update(climb, 0.2 if rough else 2e-3)
        if not climb.problem.points.update(climb, 0.05 if rough else 0.005) and not drifting:
            break
    return climb.problem, climb.solution._replace(n_iter=max(solution.n_iter, climb.solution.n_iter))


class _Climb:
    """observation/noise.py says what the parts may ask of it."""

    def __init__(self, problem: Problem, objective: Objective, solution: Solution) -> None:
        self.space, self.tails, self.objective = problem.space, objective.tails, objective
        self._arrive(problem, solution)

    def _arrive(self, problem: Problem, solution: Solution) -> None:
        self.problem, self.noise, self.statistics, self.rows = problem, problem.noise, problem.statistics, problem.rows
        self.solution, self.parameters, self.value = solution, solution.parameters, solution.trace[-1]
        self.objective = self.objective.on(problem.statistics)

    def follow(self) -> bool:
        """False if that hardly moves the working observations."""
        before = self.statistics.n_observations
        self._arrive(*follow(self.problem, self.objective, self.solution))
        return abs(self.statistics.n_observations / before - 1) > 1e-4

    def variance_slope(self) -> float:
        return self.objective.value_and_gradient(self.parameters)[1][-1]

    def refit(self, noise_variance: float | None = None, slack: float = 0.0, **parts: Any) -> None:
        problem = self.problem.refreshed(**parts)
        self.objective = replace(self.objective, statistics=problem.statistics, noise_fixed=noise_variance is not None)
        start = self.parameters._replace(noise_variance=noise_variance or self.parameters.noise_variance)
        self._arrive(problem, solve(self.objective.roughly(slack / problem.statistics.n_included), start))
