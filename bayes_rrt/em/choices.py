"""All that a fit chooses before it is finished, in order: the transform, the weights of points, the knots and d."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.settings import has_free_hand, is_automatic
from ..observation.inliers import InlierModel
from ..observation.problem import Problem
from .adaptation import adapted_search
from .finishing import settled
from .joining import joint_problem, joint_search
from .sequence import Search, search
from .smoothing import has_smoothing_to_learn, learn_effect_smoothing
from .stage import Options, make_objective
from .starts import first_start
from .transform_choice import best_transformed

_PILOTS = 2  # searches before the last; gross errors and unequal noise can earn components, which the next one drops
_GROSS = 1e-5  # the rate of gross errors that the first look supposes, so that it takes only the plainest


def choose(problem: Problem, options: Options) -> Search:
    if problem.outcomes.several:
        problem, alone = joint_problem(problem, partial(choose, options=options.roughly(1e-5)))
        return joint_search(problem, options, alone)
    if problem.settings.tails == "separate" and has_free_hand(problem.settings):
        return _after_joint_tails(problem, options)
    weighed = partial(after_pilots, options=options)
    found = best_transformed(problem, weighed) if problem.settings.transform == "auto" else weighed(problem)
    problem, terms = found.problem, found.problem.space.terms
    if terms is None or not has_smoothing_to_learn(problem):
        return found
    objective = make_objective(problem, options.roughly(1e-5))
    solution, smoothing, df = learn_effect_smoothing(problem.space.basis, objective, found.best.solution, terms.owners)
    problem = problem.with_space(replace(problem.space, terms=replace(terms, smoothing=smoothing)))
    return found.replacing(replace(found.best, problem=problem, solution=solution, df=found.best.df + df))


def after_pilots(problem: Problem, options: Options, last: Callable[..., Search] = adapted_search) -> Search:
    """The ``last`` search, once what it holds is close enough to its final value for d and the knots to be chosen."""
    automatic = is_automatic(problem.settings)
    if problem.learns_weights if automatic else problem.weighs_points:
        problem = problem.refreshed(points=problem.points.searched(partial(_first_inliers, problem)))
        for _ in range(_PILOTS):
            pilot = adapted_search(problem, options.roughly(1e-5))
            problem = settled(pilot.best, options.roughly(1e-6), rough=True).problem
            if automatic and (problem.noise, problem.points) == (pilot.problem.noise, pilot.problem.points):
                return pilot
    return last(problem, options)


def _first_inliers(problem: Problem) -> np.ndarray:
    """Judged by the pilot mean and an intercept for each curve. Gross errors could spoil most curves' first fit."""
    size = problem.space.basis.size
    intercepts = first_start(problem)._replace(coefficients=np.column_stack([np.zeros(size), np.ones(size)]), nu=10.0)
    return InlierModel(intercepts, _GROSS).inliers(problem.rows(), problem.noise)


def _after_joint_tails(problem: Problem, options: Options) -> Search:
    """A search under joint tails is many times as fast, so it chooses the knots and the largest d to try.

    The sequence starts again from no components, since the joint fit's may follow outliers that separate tails resist.
    """
    pilot = choose(problem.with_settings(tails="joint"), options)
    separate = pilot.problem.with_settings(tails="separate", max_components=pilot.chosen or max(pilot.stages))
    found = search(separate, options)
    return found._replace(at_cap=found.at_cap and pilot.at_cap)
