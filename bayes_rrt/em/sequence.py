"""The paper's sequence of fits d = 0, 1, 2, …, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._parallel import run_jobs
from .._support import Array
from ..core.likelihood import expectation
from ..core.parameters import Parameters
from ..core.penalty import make_penalty
from ..core.problem import Problem
from ..core.settings import is_smoothed, weight_law, working_nu
from ..errors import DataError
from ..limits import MAX_COEFFICIENTS
from .solver import Collapse, Objective, Solution, solve
from .tuning import degrees_of_freedom, solve_stage

_PATIENCE = 2  # a search ends after this many components in a row that do not help


@dataclass(frozen=True)
class Options:
    tol: float = 1e-10
    max_iter: int = 5000
    folds: int = 5
    seed: int = 0
    n_jobs: int | None = None


class Stage(NamedTuple):
    solution: Solution
    df: float
    n_curves: float
    supported: bool  # false if the last eigenvalue is next to zero
    cv: float = math.nan  # held-out log-likelihood

    @property
    def aic(self) -> float:
        return -2 * self.solution.log_likelihood + 2 * self.df

    @property
    def bic(self) -> float:
        return -2 * self.solution.log_likelihood + math.log(self.n_curves) * self.df

    def loss(self, criterion: str) -> float:
        return -self.cv if criterion == "cv" else getattr(self, criterion)


class Search(NamedTuple):
    stages: list[Stage]
    chosen: int
    at_cap: bool = False
    collapsed: bool = False  # the next d had no maximum


def make_objective(problem: Problem, options: Options) -> Objective:
    penalty = make_penalty(problem.space, np.zeros(1))
    return Objective(problem.statistics, weight_law(problem.settings), penalty, options.tol, options.max_iter)


def first_start(problem: Problem) -> Parameters:
    """The pilot mean and scale."""
    return Parameters(np.zeros((problem.space.basis.size, 1)), 1.0, working_nu(problem.settings))


def add_component(parameters: Parameters, gram: Array) -> Parameters:
    """Start a new component as a constant with half the last eigenvalue, or half of σ² for the first.

    The likelihood can have several maxima, and the highest may follow the outliers: this start is part of
    the estimator.
    """
    last = max(_last_eigenvalue(parameters, gram), 1e-4 * parameters.noise_variance)
    constant = np.full((len(gram), 1), math.sqrt(last / 2))
    return parameters._replace(coefficients=np.hstack([parameters.coefficients, constant]))


def _last_eigenvalue(parameters: Parameters, gram: Array) -> float:
    """σ² stands in when there is no component."""
    loadings = parameters.coefficients[:, 1:]
    return np.linalg.eigvalsh(loadings.T @ gram @ loadings)[0] if loadings.size else parameters.noise_variance


def most_components(problem: Problem, objective: Objective) -> tuple[int, str]:
    """The largest d that the data can carry, and what sets it."""
    statistics, p = objective.statistics, problem.space.basis.size
    n, points = int(statistics.n_counted), int(statistics.n_observations)
    bounds = [
        (p, f"there are {p} basis functions; use more knots"),
        (n - 1, f"there are {n} curves"),
        (MAX_COEFFICIENTS // p - 1, f"the limit is {MAX_COEFFICIENTS:,} spline coefficients"),
    ]
    if statistics.sizes.max() == 1:
        bounds.append((0, "every curve has one point, so components cannot be told from noise"))
    if not is_smoothed(problem.settings):
        d = 0
        while d < p and p * (d + 2) + 1 - d * (d + 1) / 2 < points:
            d += 1
        bounds.append((d, f"there are only {points} observations"))
    return min(bounds)


def stages(problem: Problem, objective: Objective) -> Iterator[Stage]:
    start, strengths = first_start(problem), None
    while True:
        solution = solve_stage(problem, objective, start, strengths)
        statistics, parameters = objective.statistics, solution.parameters
        # Unsupported means less signal in the whole data set than there is noise in one observation.
        signal = _last_eigenvalue(parameters, problem.space.basis.gram) * statistics.n_observations
        df = degrees_of_freedom(problem, objective, solution)
        yield Stage(solution, df, statistics.n_counted, signal >= parameters.noise_variance)
        start, strengths = add_component(solution.parameters, problem.space.basis.gram), solution.strengths


def search(problem: Problem, objective: Objective, options: Options) -> Search:
    wanted = problem.settings.n_components
    most, reason = most_components(problem, objective)
    sequence = stages(problem, objective)
    if isinstance(wanted, int):
        if wanted > most:
            raise DataError(f"n_components={wanted} is more than the data support: {reason}. Use at most {most}.")
        return Search([next(sequence) for _ in range(wanted + 1)], wanted)
    if wanted == "cv":
        sequence = _cross_validated(problem, objective, sequence, options)
    done, best = [next(sequence)], 0
    while len(done) <= min(most, problem.settings.max_components, best + _PATIENCE):
        try:
            done.append(next(sequence))
        except Collapse:
            return Search(done, best, collapsed=best == len(done) - 1)
        if done[-1].supported and done[-1].loss(wanted) < done[best].loss(wanted):
            best = len(done) - 1
    return Search(done, best, at_cap=best == problem.settings.max_components < most)


def _cross_validated(
    problem: Problem, objective: Objective, sequence: Iterator[Stage], options: Options
) -> Iterator[Stage]:
    """Each fold follows its own sequence of starts, so held-out curves never steer it to a maximum.

    It takes ν and the smoothing from the fit to all curves.
    """
    counted = np.flatnonzero(objective.statistics.counts)
    folds = np.array_split(np.random.default_rng(options.seed).permutation(counted), min(options.folds, len(counted)))
    starts = [first_start(problem)] * len(folds)
    for stage in sequence:
        tuned = replace(objective.with_strengths(stage.solution.strengths), tol=max(options.tol, 1e-8))
        nu = stage.solution.parameters.nu
        jobs = [(tuned, fold, start._replace(nu=nu)) for fold, start in zip(folds, starts, strict=True)]
        fitted, scores = zip(*run_jobs(_hold_out, jobs, options.n_jobs), strict=True)
        yield stage._replace(cv=math.fsum(scores))
        starts = [add_component(parameters, problem.space.basis.gram) for parameters in fitted]


def _hold_out(objective: Objective, fold: Array, start: Parameters) -> tuple[Parameters, float]:
    statistics = objective.statistics
    held = np.zeros(statistics.n_curves)
    held[fold] = 1.0
    parameters = solve(objective.counting(statistics.counts[: len(held)] - held), start).parameters
    return parameters, expectation(statistics.counting(held), parameters, objective.law).log_likelihood
