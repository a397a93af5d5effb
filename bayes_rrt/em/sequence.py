"""The paper's sequence of fits d = 0, 1, 2, …, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._display import plural
from .._progress import Progress
from ..core.likelihood import expectation
from ..core.parameters import Parameters, principal_axes
from ..core.penalty import make_penalty
from ..core.settings import component_cap, criterion, is_automatic, is_smoothed, tails_of
from ..errors import DataError
from ..limits import MAX_COEFFICIENTS
from ..observation.problem import Problem
from .prediction_error import Errors
from .resampling import over_folds
from .smoothing import penalty_scaling
from .solver import Collapse, Objective, Solution, solve
from .starts import first_start, last_eigenvalue, with_another_component
from .tuning import polish, solve_stage

_WORTHWHILE = 0.005  # of the prediction error; AIC alone would take about every second component of pure noise
_PATIENCE = 2  # a search ends after this many components in a row that do not help


@dataclass(frozen=True)
class Options:
    tol: float = 1e-10
    max_iter: int = 5000
    folds: int = 5
    seed: int = 0
    n_jobs: int | None = None
    progress: Progress = field(default_factory=Progress)


class Stage(NamedTuple):
    solution: Solution
    df: float
    n_curves: float
    supported: bool  # false if the last eigenvalue is next to zero
    cv: float = math.nan  # held-out log-likelihood
    errors: Errors | None = None
    at_saddle: bool = False  # whether a constant was no start for its last component

    def shifted(self, gain: float, more_df: float) -> Stage:
        """To keep its distance from a stage that was fitted again, as that is what the two were compared by."""
        solution = self.solution._replace(log_likelihood=self.solution.log_likelihood + gain)
        return self._replace(solution=solution, df=self.df + more_df)

    @property
    def aic(self) -> float:
        return -2 * self.solution.log_likelihood + 2 * self.df

    @property
    def bic(self) -> float:
        return -2 * self.solution.log_likelihood + math.log(self.n_curves) * self.df

    def beats(self, other: Stage, by: str) -> bool:
        if self.errors is None or other.errors is None:
            return self.cv > other.cv if by == "cv" else getattr(self, by) < getattr(other, by)
        gain = self.errors.gain_over(other.errors)
        return (gain > 0 and self.bic < other.bic) or (gain > _WORTHWHILE and self.aic < other.aic)


class Search(NamedTuple):
    stages: list[Stage]
    chosen: int
    at_cap: bool = False
    collapse: Collapse | None = None  # a larger d had no maximum

    @property
    def best(self) -> Stage:
        return self.stages[self.chosen]


def make_objective(problem: Problem, options: Options) -> Objective:
    penalty = make_penalty(problem.space, np.zeros(1))
    tails = tails_of(problem.settings)
    follow = problem.space.terms is not None and problem.space.terms.smoothing is None
    limits = (options.tol, options.max_iter)
    return Objective(problem.statistics, tails, penalty, *limits, penalty_scaling(problem), effects_follow=follow)


def _is_supported(objective: Objective, solution: Solution) -> bool:
    """Whether the weakest component has more signal in the whole data set than there is noise in one observation."""
    return bool(last_eigenvalue(solution.parameters, objective.statistics.gram) >= solution.parameters.noise_variance)


def most_components(problem: Problem, objective: Objective) -> tuple[int, str]:
    """The largest d that the data can carry, and what sets it."""
    statistics, p = objective.statistics, problem.space.basis.size
    n, points = int(statistics.n_included), int(statistics.n_observations)
    q = len(objective.penalty.effects)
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


def cap_on_components(problem: Problem, objective: Objective) -> int:
    """Where a search ends. A number that was given may exceed the user's cap."""
    most, settings = most_components(problem, objective)[0], problem.settings
    return most if isinstance(settings.n_components, int) else min(most, component_cap(settings, len(problem.outcomes)))


def stages(problem: Problem, objective: Objective, progress: Progress, start: Stage | None = None) -> Iterator[Stage]:
    """From no components, or from ``start`` fitted again."""
    knots = plural(len(problem.space.basis.interior), "knot")
    parameters, smoothing = start.solution[:2] if start else (first_start(problem), None)
    progress.step(f"{knots}, {plural(parameters.n_components, 'component')}")
    solution, at_saddle = solve_stage(problem, objective, parameters, smoothing), bool(start and start.at_saddle)
    while True:
        supported = _is_supported(objective, solution)
        yield Stage(solution, solution.df, objective.statistics.n_included, supported, at_saddle=at_saddle)
        progress.step(f"{knots}, {plural(solution.parameters.n_components + 1, 'component')}")
        climb = partial(solve_stage, problem, objective, smoothing=solution.smoothing)
        solution, at_saddle = with_another_component(
            objective, solution, climb, at_saddle and is_automatic(problem.settings)
        )


def search(problem: Problem, objective: Objective, options: Options, known: Sequence[Stage] = ()) -> Search:
    """An automatic fit comes back rough; :func:`finish` completes it.

    ``known`` are the first stages of a similar search. Only the last of them is fitted again, and the search goes on
    from there.
    """
    wanted, by = problem.settings.n_components, criterion(problem.settings, problem.censoring.is_exact)
    most, reason = most_components(problem, objective)
    if isinstance(wanted, int) and wanted > most:
        raise DataError(f"n_components={wanted} is more than the data support: {reason}. Use at most {most}.")
    sequence = stages(problem, objective, options.progress, known[-1] if known else None)
    if by == "cv":
        sequence = _cross_validated(problem, objective, sequence, options)
    elif by == "prediction" and not isinstance(wanted, int):
        sample, fitted = problem.row_sample, objective.statistics
        sequence = (s._replace(errors=Errors.of(sample, fitted, s.solution.parameters, s.df)) for s in sequence)
    done = _led_up_to(next(sequence), known)
    if isinstance(wanted, int):
        return Search([*done, *islice(sequence, wanted + 1 - len(done))], wanted)
    best, cap = len(done) - 1, cap_on_components(problem, objective)
    while len(done) <= min(cap, best + _PATIENCE):
        try:
            done.append(next(sequence))
        except Collapse as collapse:
            return Search(done, best, collapse=collapse)
        if done[-1].supported and done[-1].beats(done[best], by):
            best = len(done) - 1
    return Search(done, best, at_cap=best == cap < most)


def _led_up_to(refitted: Stage, known: Sequence[Stage]) -> list[Stage]:
    """The ``known`` stages, with ``refitted`` in the place of the last."""
    if not known:
        return [refitted]
    *earlier, before = known
    gain, done = refitted.solution.log_likelihood - before.solution.log_likelihood, []
    for stage in earlier:
        errors = stage.errors
        if errors and refitted.errors and before.errors:
            errors = errors._replace(by_curve=errors.by_curve * refitted.errors.overall / before.errors.overall)
        done.append(stage.shifted(gain, refitted.df - before.df)._replace(errors=errors))
    return [*done, refitted]


def finish(problem: Problem, objective: Objective, found: Search) -> Search:
    """Cut d down to a share of the variance, where one was asked for, and climb the rest of the way."""
    if isinstance(share := problem.settings.n_components, float) and found.chosen:
        loadings = found.best.solution.parameters.coefficients[:, 1:]
        held = np.cumsum(principal_axes(problem.space.basis, loadings).eigenvalues)
        needed = int(np.searchsorted(held, share * held[-1])) + 1
        found = found._replace(chosen=needed, at_cap=found.at_cap and needed == found.chosen)
    if not is_automatic(problem.settings):
        return found
    done, searched = list(found.stages), not isinstance(problem.settings.n_components, int)
    for d in range(found.chosen, -1, -1):  # a component can dwindle to nothing on the way up
        solution = polish(problem, objective, done[d].solution)
        done[d] = done[d]._replace(solution=solution, supported=_is_supported(objective, solution))
        if done[d].supported or not searched:
            break
    return found._replace(stages=done, chosen=d, at_cap=found.at_cap and d == found.chosen)


def _cross_validated(
    problem: Problem, objective: Objective, sequence: Iterator[Stage], options: Options
) -> Iterator[Stage]:
    """Each fold follows its own sequence of starts, so held-out curves never steer it to a maximum.

    It takes ν and the smoothing from the fit to all curves.
    """
    included = np.flatnonzero(objective.statistics.counts)
    folds = np.array_split(np.random.default_rng(options.seed).permutation(included), min(options.folds, len(included)))
    held = [objective.statistics.subset(fold) for fold in folds]
    fitted: Sequence[Solution | None] = [None] * len(folds)
    for stage in sequence:
        tuned = objective.smoothed_like(stage.solution).roughly(1e-5 if is_automatic(problem.settings) else 1e-8)
        first = first_start(problem)._replace(nu=stage.solution.parameters.nu)
        refits = [partial(_next_fit, first, before) for before in fitted]
        fitted = solutions = list(over_folds(refits, tuned, folds, options.n_jobs))
        scores = (
            expectation(part, one.parameters, objective.tails)[0] for part, one in zip(held, solutions, strict=True)
        )
        yield stage._replace(cv=math.fsum(scores))


def _next_fit(first: Parameters, before: Solution | None, objective: Objective) -> Solution:
    """Of a fold's sequence, at the ν of ``first``."""
    if before is None:
        return solve(objective, first)
    return with_another_component(objective, before, lambda start: solve(objective, start._replace(nu=first.nu)))[0]
