"""The fit for one d, with its true likelihood and its degrees of freedom."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._progress import Progress
from ..core.likelihood import expectation
from ..core.parameters import Parameters
from ..core.penalty import make_penalty
from ..core.settings import tails_of
from ..observation.problem import Problem
from .prediction_error import Errors
from .smoothing import penalty_scaling
from .solver import Objective, Solution
from .starts import last_eigenvalue

_WORTHWHILE = 0.005  # of the prediction error; AIC alone would take about every second component of pure noise


@dataclass(frozen=True)
class Options:
    tol: float = 1e-10
    max_iter: int = 5000
    folds: int = 5
    seed: int = 0
    n_jobs: int | None = None
    progress: Progress = field(default_factory=Progress)

    def roughly(self, tol: float) -> Options:
        return replace(self, tol=max(self.tol, tol))


def make_objective(problem: Problem, options: Options) -> Objective:
    penalty, tails = make_penalty(problem.space, np.zeros(1)), tails_of(problem.settings)
    follow = problem.space.terms is not None and problem.space.terms.smoothing is None
    objective = Objective(problem.statistics, tails, penalty, options.tol, options.max_iter, penalty_scaling(problem))
    return replace(objective, noise_fixed=not problem.outcomes.noisy.any(), effects_follow=follow)


@dataclass(frozen=True, eq=False)
class Stage:
    problem: Problem  # with the working observations, the noise and the inliers of this fit
    solution: Solution
    df: float  # of the functions, σ² and ν
    cv: float = math.nan  # held-out log-likelihood
    errors: Errors | None = None
    at_saddle: bool = False  # whether a constant was no start for its last component

    def refitted(self, problem: Problem, solution: Solution) -> Stage:
        return replace(self, problem=problem, solution=solution)

    @property
    def parameters(self) -> Parameters:
        return self.solution.parameters

    @property
    def supported(self) -> bool:
        """Whether the weakest component has more signal in all the curves than there is noise in one observation."""
        return bool(last_eigenvalue(self.parameters, self.problem.statistics.gram) >= self.parameters.noise_variance)

    @cached_property
    def log_likelihood(self) -> float:
        """Of the data as given, and not of their working observations."""
        own, value = self.problem.at(self.parameters, exact=True), self.solution.log_likelihood
        if own is not self.problem:
            value = expectation(own.statistics, self.parameters, tails_of(own.settings)).log_likelihood
        return value + float(own.log_jacobians[own.statistics.included].sum())

    @property
    def n_parameters(self) -> float:
        return self.df + self.problem.noise.n_parameters + self.problem.outcomes.n_parameters

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        return -2 * self.log_likelihood + math.log(self.problem.statistics.n_included) * self.n_parameters

    def beats(self, other: Stage, by: str) -> bool:
        if self.errors is None or other.errors is None:
            return self.cv > other.cv if by == "cv" else getattr(self, by) < getattr(other, by)
        gain = self.errors.gain_over(other.errors)
        return (gain > 0 and self.bic < other.bic) or (gain > _WORTHWHILE and self.aic < other.aic)
