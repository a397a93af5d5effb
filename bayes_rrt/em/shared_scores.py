"""How many components several outcomes need between them.

The model here has the outcomes' own components as its basis, so all that it fits is the covariance of their scores.
It is small enough to fit for many d.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._support import frozen
from ..core.likelihood import Moments
from ..core.parameters import Parameters, strongest
from ..core.pseudo_curves import from_products
from ..kernels.penalty import Penalty
from ..observation.problem import Problem
from .solver import Objective, Solution, solve


def covariance_df(size: int, d: int) -> float:
    """The parameters of a covariance of rank d."""
    return d * size - d * (d - 1) / 2


class ScoreModel:
    """``separate`` has the outcomes' fits side by side, and ``counts`` says how many components each has."""

    def __init__(self, problem: Problem, objective: Objective, separate: Parameters, counts: Sequence[int]) -> None:
        sample, size = problem.row_sample, separate.n_components
        departures, loadings = sample.rows.whitened(separate.columns, sample.noise_sds)
        columns, owner = np.vstack([loadings.T, departures]), np.repeat(np.arange(len(counts)), counts)
        pairs = [(a, b) for a in range(size) for b in range(a, size) if owner[a] == owner[b]]
        pairs += [(a, size) for a in range(size + 1)]
        products = np.column_stack([sample.by_curve(columns[a] * columns[b]) for a, b in pairs])
        included = objective.statistics.counts[sample.chosen]
        left, right = np.transpose(pairs)
        self.statistics = from_products(products, left, right, sample.statistics.sizes, included)
        edges, none = frozen(np.unique(np.cumsum([0, *counts]))), np.empty(0)
        matrices = (np.zeros((size, size)), np.eye(size), np.zeros(size))
        unpenalised = Penalty(np.zeros(1), *matrices, none, none.astype(bool), edges, np.ones((size, 2)))
        self.objective = Objective(self.statistics, objective.tails, unpenalised, tol=1e-3, max_iter=200).nearby()
        self.separate, self.size = separate, size

    def of_rank(self, d: int) -> Parameters:
        return self._in_full(self._solve(self._start(), d))

    def fewer(self, most: int) -> Parameters | None:
        """The fit that BIC chooses, or None if every outcome should keep all its components.

        Sparse curves can seldom tell a high correlation from a perfect one, so BIC drops a few components on most data.
        That makes the forecasts of one outcome from another too bold, and saves little. So unless ``most`` leaves no
        choice, components go only if AIC, which is slower to drop them, does without half.
        """
        best = self._solve(self._start(), min(most, self.size))
        if self.size <= most:
            half = self._solve(best.parameters, max(self.size // 2, 1))
            if self._criterion(half, 2.0) >= self._criterion(best, 2.0):
                return None
            best = half
        for d in range(best.parameters.n_components - 1, 0, -1):
            smaller, cost = self._solve(best.parameters, d), math.log(self.statistics.n_included)
            if self._criterion(smaller, cost) >= self._criterion(best, cost):
                break
            best = smaller
        return self._in_full(best)

    def _start(self) -> Parameters:
        """With the covariance of the scores that each outcome gives alone."""
        independent = Parameters(np.eye(self.size, self.size + 1, 1), self.separate.noise_variance, self.separate.nu)
        moments = Moments.of(self.statistics, independent).products[self.statistics.included].mean(axis=0)
        return independent._replace(coefficients=np.pad(np.linalg.cholesky(moments[1:, 1:]), ((0, 0), (1, 0))))

    def _solve(self, larger: Parameters, d: int) -> Solution:
        return solve(self.objective.with_smoothing(np.zeros(d + 1)), strongest(larger, d, self.statistics.gram))

    def _criterion(self, fit: Solution, cost: float) -> float:
        """AIC or BIC, by the ``cost`` of a parameter."""
        return -2 * fit.log_likelihood + cost * covariance_df(self.size, fit.parameters.n_components)

    def _in_full(self, fit: Solution) -> Parameters:
        coefficients = self.separate.coefficients[:, 1:] @ fit.parameters.coefficients
        coefficients[:, 0] += self.separate.coefficients[:, 0]
        return self.separate._replace(coefficients=coefficients, noise_variance=fit.parameters.noise_variance)
