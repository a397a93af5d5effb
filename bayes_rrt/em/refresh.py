"""The measurement model and the fit, each updated in turn with the other held."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array
from ..core.settings import is_automatic
from ..observation.inliers import InlierModel
from ..observation.problem import Problem
from ..observation.rows import Rows
from .adaptation import adapted_search
from .sequence import Options, Search, make_objective
from .solver import Objective, Solution, solve, solve_in_turn
from .starts import first_start

_PILOTS = 2  # searches before the last; gross errors and unequal noise can earn components, which the next one drops
_ROUNDS = 8
_GROSS = 1e-5  # the rate of gross errors that the first look supposes, so that it takes only the plainest


class _Climb:
    """observation/noise.py says what the parts may ask of it."""

    def __init__(self, problem: Problem, objective: Objective, solution: Solution) -> None:
        self.space, self.tails, self.objective = problem.space, objective.tails, objective
        self._arrive(problem, solution)

    def _arrive(self, problem: Problem, solution: Solution) -> None:
        self.problem, self.noise, self.statistics = problem, problem.noise, problem.statistics
        self.solution, self.parameters, self.value = solution, solution.parameters, solution.trace[-1]

    def rows(self) -> Rows:
        return Rows.of(self.problem.imputed, self.space)

    def inlier_rows(self) -> Rows:
        return Rows.of(self.problem.fitted, self.space)

    def follow_limits(self) -> bool:
        """False if that hardly moves the pseudo-observations."""
        if self.problem.censoring.is_exact:
            return False
        before = self.statistics.n_observations
        moved, solution = solve_in_turn(self.objective.following(self.problem), self.parameters)
        self.objective = replace(moved, source=None)
        self._arrive(moved.source or self.problem, solution)
        return abs(self.statistics.n_observations / before - 1) > 1e-4

    def variance_slope(self) -> float:
        return self.objective.value_and_gradient(self.parameters)[1][-1]

    def refit(self, noise_variance: float | None = None, slack: float = 0.0, **parts: Any) -> None:
        problem, held = self.problem.refreshed(**parts), noise_variance is not None
        self.objective = replace(self.objective, statistics=problem.statistics, noise_fixed=held)
        start = self.parameters._replace(noise_variance=noise_variance or self.parameters.noise_variance)
        self._arrive(problem, solve(self.objective.roughly(slack / problem.statistics.n_included), start))


def weigh_points(problem: Problem, options: Options) -> tuple[Problem, Search | None]:
    """With weights close enough to their last values for d, the knots and the smoothing to be chosen.

    The search is repeated only if the weights have moved. If they have not, an automatic one is handed on.
    """
    if not problem.weighs_points:
        return problem, None
    problem = problem.refreshed(points=problem.points.searched(lambda: _first_inliers(problem)))
    for _ in range(_PILOTS):
        searched, found = adapted_search(problem, replace(options, tol=max(options.tol, 1e-5)))
        problem, _ = settle(searched, make_objective(searched, options).roughly(1e-6), found.best.solution, rough=True)
        if problem is searched:
            return problem, found if is_automatic(problem.settings) else None
    return problem, None


def settle(problem: Problem, objective: Objective, solution: Solution, rough: bool = False) -> tuple[Problem, Solution]:
    """For the d, ν and smoothing of ``solution``."""
    climb = _Climb(problem, objective.smoothed_like(solution).nearby(), solution)
    for _ in range(_ROUNDS):
        drifting = climb.follow_limits() and not climb.noise.is_constant
        climb.noise.update(climb, 0.2 if rough else 2e-3)
        if not climb.problem.points.update(climb, 0.05 if rough else 0.005) and not drifting:
            break
    return climb.problem, climb.solution._replace(n_iter=max(solution.n_iter, climb.solution.n_iter))


def _first_inliers(problem: Problem) -> Array:
    """Judged by the pilot mean and an intercept for each curve. Gross errors could spoil most curves' first fit."""
    size = problem.space.basis.size
    intercepts = first_start(problem)._replace(coefficients=np.column_stack([np.zeros(size), np.ones(size)]), nu=10.0)
    return InlierModel(intercepts, _GROSS).inliers(Rows.of(problem.imputed, problem.space), problem.noise)
