"""The paper's sequence of fits d = 0, 1, 2, …, and the choice among them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from .._display import plural
from .._support import Array
from ..core.parameters import Parameters
from ..core.settings import ForEachOutcome, criterion, is_automatic, is_smoothed
from ..errors import DataError
from ..limits import MAX_COEFFICIENTS, MAX_COMPONENTS
from ..observation.problem import Problem
from .loop import follow
from .resampling import over_folds, units_of
from .solver import Collapse, Objective, Solution, solve
from .stage import Errors, Options, Stage, make_objective
from .starts import first_start, with_another_component
from .tuning import followed, solve_stage

_PATIENCE = 2  # a search ends after this many components in a row that do not help


class Search(NamedTuple):
    stages: dict[int, Stage]  # by d
    chosen: int
    at_cap: bool = False
    collapse: Collapse | None = None  # a larger d had no maximum

    @property
    def best(self) -> Stage:
        return self.stages[self.chosen]

    @property
    def problem(self) -> Problem:
        return self.best.problem

    def replacing(self, stage: Stage) -> Self:
        """With this stage in the place of that for its d."""
        return self._replace(stages=self.stages | {stage.parameters.n_components: stage})


def most_components(problem: Problem) -> tuple[int, str]:
    """The largest d that the data can carry, and what sets it."""
    statistics, p = problem.statistics, problem.space.basis.size
    n, points = int(statistics.n_included), int(statistics.n_observations)
    q = len(problem.space.constant_effects)
    bounds = [
        (p, f"there are {p} basis functions; use more knots"),
        (n - 1 - q, f"there are {n} curves"),
        (MAX_COEFFICIENTS // p - 1 - q, f"the limit is {MAX_COEFFICIENTS:,} spline coefficients"),
    ]
    if problem.fitted.n_obs.max() == 1:
        bounds.append((0, "every curve has one point, so components cannot be told from noise"))
    if not is_smoothed(problem.settings):
        d = 0
        while d < p and p * (d + 2) + 1 - d * (d + 1) / 2 < points:
            d += 1
        bounds.append((d, f"there are only {points} observations"))
    return min(bounds)


def cap_on_components(problem: Problem) -> int:
    """Where a search ends. A number that was given may exceed the user's cap."""
    most, cap = most_components(problem)[0], problem.settings.max_components
    cap = min(cap * len(problem.outcomes), MAX_COMPONENTS) if isinstance(cap, ForEachOutcome) else cap
    return most if isinstance(problem.settings.n_components, int) else min(most, cap)


def stages(problem: Problem, options: Options, start: Stage | None = None) -> Iterator[Stage]:
    """From no components, or from ``start`` fitted again.

    The noise and the inliers are held. With given knots so are the working observations, until the fit is finished.
    """
    objective, automatic = make_objective(problem, options), is_automatic(problem.settings)
    knots = plural(len(problem.space.basis.interior), "knot")
    parameters, smoothing = start.solution[:2] if start else (first_start(problem), None)
    options.progress.step(f"{knots}, {plural(parameters.n_components, 'component')}")
    solution, at_saddle = solve_stage(problem, objective, parameters, smoothing), bool(start and start.at_saddle)
    while True:
        if automatic:
            problem, solution = followed(problem, objective, solution)
            objective = objective.on(problem.statistics)
        yield Stage(problem, solution, solution.df, at_saddle=at_saddle)
        options.progress.step(f"{knots}, {plural(solution.parameters.n_components + 1, 'component')}")
        climb = partial(solve_stage, problem, objective, smoothing=solution.smoothing)
        solution, at_saddle = with_another_component(objective, solution, climb, at_saddle and automatic)


def search(problem: Problem, options: Options, start: Stage | None = None) -> Search:
    """An automatic fit comes back rough; em/choices.py completes it. ``start`` is a stage of a similar search."""
    wanted, by = problem.settings.n_components, criterion(problem.settings)
    most, reason = most_components(problem)
    if isinstance(wanted, int) and wanted > most:
        raise DataError(f"n_components={wanted} is more than the data support: {reason}. Use at most {most}.")
    sequence = stages(problem, options, start)
    if by == "cv":
        sequence = _cross_validated(problem, sequence, options)
    elif by == "prediction" and not isinstance(wanted, int):
        sequence = (_with_errors(stage, problem) for stage in sequence)
    best = start.parameters.n_components if start else 0
    if isinstance(wanted, int):
        return Search(dict(enumerate(islice(sequence, wanted + 1 - best), best)), wanted)
    done, cap = {best: next(sequence)}, cap_on_components(problem)
    while (d := max(done) + 1) <= min(cap, best + _PATIENCE):
        try:
            done[d] = next(sequence)
        except Collapse as collapse:
            return Search(done, best, collapse=collapse)
        if done[d].supported and done[d].beats(done[best], by):
            best = d
    return Search(done, best, at_cap=best == cap < most)


def _with_errors(stage: Stage, first: Problem) -> Stage:
    """Every stage is judged on the curves of one sample."""
    sample = first.row_sample if stage.problem is first else stage.problem.sample_of(first.row_sample.chosen)
    return replace(stage, errors=Errors.of(sample, stage.problem.statistics, stage.parameters, stage.df))


def _cross_validated(problem: Problem, sequence: Iterator[Stage], options: Options) -> Iterator[Stage]:
    """Each fold follows its own sequence of starts, so held-out curves never steer it to a maximum.

    It takes ν and the smoothing from the fit to all curves.
    """
    (codes, units), objective = units_of(problem.statistics), make_objective(problem, options)
    folds = np.array_split(np.random.default_rng(options.seed).permutation(units), min(options.folds, len(units)))
    folds = [np.flatnonzero(np.isin(codes, fold) & problem.statistics.included) for fold in folds]
    fitted: Sequence[Solution | None] = [None] * len(folds)
    for stage in sequence:
        tuned = objective.smoothed_like(stage.solution).roughly(1e-5 if is_automatic(problem.settings) else 1e-8)
        first = first_start(problem)._replace(nu=stage.parameters.nu)
        refits = [partial(_next_fit, stage.problem, first, *own) for own in zip(fitted, folds, strict=True)]
        tuned = tuned.on(stage.problem.statistics)
        fitted, scores = zip(*over_folds(refits, tuned, folds, options.n_jobs), strict=True)
        yield replace(stage, cv=math.fsum(scores))


def _next_fit(
    problem: Problem, first: Parameters, before: Solution | None, fold: Array, objective: Objective
) -> tuple[Solution, float]:
    """Of a fold's sequence, at the ν of ``first``; and the log-likelihood of the curves that it holds out."""

    def climb(start: Parameters) -> Solution:
        return solve(objective, start._replace(nu=first.nu))

    solution = climb(first) if before is None else with_another_component(objective, before, climb)[0]
    problem, solution = follow(problem, objective, solution)
    return solution, problem.log_densities(solution.parameters)[fold].sum()
