"""The weights of single points, found in turn with the fit: which are slips, and how noisy the rest are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.problem import Problem
from ..core.rows import Rows
from ..outliers.points import PointLaw, sound_points
from .adaptation import adapted_search
from .noise import fit_noise
from .sequence import Options, make_objective
from .solver import Objective, Solution, solve
from .starts import first_start

_SEARCHES = 2  # before the last; slips and unequal noise can earn components, which the next search drops
_ROUNDS = 8
_GROSS = 1e-5  # the rate of slips that the first look supposes, so that it takes only the plainest


def weigh_points(problem: Problem, options: Options) -> Problem:
    """With weights close enough to their last values for d, the knots and the smoothing to be chosen."""
    if problem.settings.robust_points:
        problem = _without_gross_slips(problem)
    for _ in range(_SEARCHES):
        problem, found = adapted_search(problem, replace(options, tol=max(options.tol, 1e-5)))
        objective = make_objective(problem, options).roughly(1e-6)
        problem, _ = settle_points(problem, objective, found.best.solution, rough=True)
    return problem


def settle_points(
    problem: Problem, objective: Objective, solution: Solution, rough: bool = False
) -> tuple[Problem, Solution]:
    """For the d, ν and smoothing of ``solution``."""
    n_iter, robust = solution.n_iter, problem.settings.robust_points
    rows = Rows.of(problem.curves, problem.space) if robust else None
    for _ in range(_ROUNDS):
        if problem.space.noise is not None:
            problem, solution = fit_noise(problem, objective, solution, 0.2 if rough else 2e-3)
        if rows is None or problem.sound is None:
            break
        sound = sound_points(problem.curves, problem.space, rows, PointLaw.of(problem, solution.parameters))
        if np.count_nonzero(sound != problem.sound) <= (0.05 if rough else 0.005) * np.count_nonzero(~sound):
            break
        problem = problem.with_points(problem.space.noise, sound)
        objective = replace(objective, statistics=problem.statistics)
        solution = solve(objective.smoothed_like(solution).nearby(), solution.parameters)
    return problem, solution._replace(n_iter=max(n_iter, solution.n_iter))


def _without_gross_slips(problem: Problem) -> Problem:
    """Judged by the pilot mean and a level for each curve. Left in, they could spoil most curves' first fit."""
    size, rows = problem.space.basis.size, Rows.of(problem.curves, problem.space)
    levels = first_start(problem)._replace(coefficients=np.column_stack([np.zeros(size), np.ones(size)]), nu=10.0)
    sound = sound_points(problem.curves, problem.space, rows, PointLaw(levels, _GROSS))
    return problem.with_points(problem.space.noise, sound)
