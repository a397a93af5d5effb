"""The fit for one d, and what it is compared by: its likelihood, its degrees of freedom and its prediction error.

Prediction error guides d, since a likelihood also rewards components that absorb varying noise or follow a few curves.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._display import Progress
from .._support import Array
from ..core.likelihood import Moments, expectation
from ..core.parameters import Parameters
from ..core.penalty import make_penalty
from ..core.settings import tails_of
from ..core.statistics import Statistics
from ..kernels.propagation import FINE
from ..observation.problem import Problem
from ..observation.rows import RowSample, held_out_errors
from .smoothing import penalty_scaling
from .solver import Objective, Solution
from .starts import last_eigenvalue

_WILD = 3.0  # times the median curve's error; no curve counts for more
_LEAST_SCORE = -10.0  # a log probability; likewise, no value counts for more
_MOST_LEVERAGE = 0.9  # keeps the error finite for a curve that has a component to itself
_WORTHWHILE = 0.005  # of the prediction error; AIC alone would take about every second component of pure noise


class Errors(NamedTuple):
    """Exact values are judged by their absolute errors, and the others by their log probabilities.

    The two agree in scale: an error that is 1% smaller gains about 0.01 in log density.
    """

    by_curve: Array  # the mean absolute error
    sizes: Array
    log_score: float  # the total of the other rows
    n_scored: int

    @classmethod
    def of(cls, sample: RowSample, fitted: Statistics, parameters: Parameters, df: float) -> Self:
        """Of the sample's curves that are included in ``fitted``.

        A curve draws the functions toward itself, the more so the larger its weight and scores. As in a regression's
        PRESS, its error is divided by one less its leverage, and the leverages of all points add up to ``df``.
        """
        included, moments = fitted.included[sample.chosen], Moments.of(sample.statistics, parameters)
        shares = np.einsum("iaa->i", moments.products)[included]  # E[u (1 + zᵀz)]
        leverage = df / fitted.n_observations * shares / np.average(shares, weights=sample.statistics.sizes[included])
        leverage, log_scores = leverage.clip(0, _MOST_LEVERAGE), sample.rows.log_scores
        direct, errors = np.isnan(log_scores), np.abs(held_out_errors(sample, parameters, moments))
        columns = (errors * direct, direct, np.where(direct, 0.0, log_scores.clip(_LEAST_SCORE)))
        totals, sizes, scores = (sample.by_curve(own)[included] for own in columns)
        told, rest = (sample.by_curve(own)[included] for own in (~direct * sample.rows.counts, ~direct))
        return cls(totals / sizes.clip(1) / (1 - leverage), sizes, scores.sum() - leverage @ told, rest.sum())

    @property
    def overall(self) -> float:
        return float(np.average(self.by_curve, weights=self.sizes) if self.sizes.any() else np.nan)

    def gain_over(self, before: Self) -> float:
        """The share of the error that is gone."""
        level = ((before.by_curve + self.by_curve) / 2).clip(1e-300)
        most = _WILD * np.median(level[self.sizes > 0] if self.sizes.any() else level)
        weights = self.sizes * most / np.maximum(level, most)
        gain = self.sizes.sum() * weights @ (before.by_curve - self.by_curve) / max(weights @ level, 1e-300)
        return float((gain + self.log_score - before.log_score) / (self.sizes.sum() + self.n_scored))


@dataclass(frozen=True)
class Options:
    tol: float = 1e-10
    max_iter: int = 5000
    folds: int = 5
    seed: int = 0
    n_jobs: int | None = None
    progress: Progress = field(default_factory=Progress)

    def roughly(self, tol: float) -> Self:
        return replace(self, tol=max(self.tol, tol))


def make_objective(problem: Problem, options: Options) -> Objective:
    penalty, tails = make_penalty(problem.space, np.zeros(1)), tails_of(problem.settings)
    follow = problem.space.terms is not None and problem.space.terms.smoothing is None
    how = (tails, penalty, options.tol, options.max_iter, penalty_scaling(problem))
    return Objective(problem.statistics, *how, noise_fixed=not problem.outcomes.noisy.any(), effects_follow=follow)


@dataclass(frozen=True, eq=False)
class Stage:
    problem: Problem  # with the working observations, the noise and the inliers of this fit
    solution: Solution
    df: float  # of the functions, σ² and ν
    cv: float = math.nan  # held-out log-likelihood
    errors: Errors | None = None
    at_saddle: bool = False  # whether a constant was no start for its last component

    def refitted(self, problem: Problem, solution: Solution) -> Self:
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
        own, value = self.problem.at(self.parameters, rule=FINE), self.solution.log_likelihood
        if own is not self.problem:
            value = expectation(own.statistics, self.parameters, tails_of(own.settings)).log_likelihood
        return value + float(own.log_jacobians[own.statistics.included].sum())

    @cached_property
    def n_parameters(self) -> float:
        return self.df + self.problem.noise.n_parameters + self.problem.outcomes.n_parameters

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        return -2 * self.log_likelihood + math.log(self.problem.statistics.n_included) * self.n_parameters

    def beats(self, other: Self, by: str) -> bool:
        if self.errors is None or other.errors is None:
            return self.cv > other.cv if by == "cv" else getattr(self, by) < getattr(other, by)
        gain = self.errors.gain_over(other.errors)
        return (gain > 0 and self.bic < other.bic) or (gain > _WORTHWHILE and self.aic < other.aic)
