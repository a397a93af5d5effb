"""Where a result takes the censored values to lie.

A fit's ν is a tuning choice, and its variances are only scatter. If they placed the censored values, Normal curves
would look heavy-tailed, and heavily censored ones too tame. So a result uses the tails and variances that the curves
do show, with the fit's functions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..core.tails import tails_on_a_grid
from ..core.working import Working
from ..kernels.latents import Randomness
from ..kernels.mixture import JOINT
from .problem import Problem

_ROUNDS, _SETTLED = 20, 0.01  # a change in a log variance


def calibrated(problem: Problem, parameters: Parameters) -> Parameters:
    """By matching each score's and the residuals' weighted squares to what is expected of them."""
    if parameters.nu == math.inf:
        return parameters
    for number in range(_ROUNDS):
        problem = problem.at(parameters, afresh=not number)
        statistics = problem.statistics  # a subsample would change with the pseudo-values, and never settle
        found, included = latents(statistics, parameters, JOINT), statistics.included
        distances, sizes = found.distance[included], found.sizes[included]
        nu, factor = tails_on_a_grid(distances, sizes)
        weights = (nu + sizes) / (nu + distances / factor)
        observed = weights @ np.column_stack([found.scores**2, found.residual_distance])[included]
        expected = np.column_stack([1 - np.einsum("iaa->ia", found.score_scatter), found.residual_df])[included]
        ratios = (1 + observed) / (1 + expected.sum(axis=0))
        settled = nu == parameters.nu and np.abs(np.log(ratios)).max() < _SETTLED
        parameters = parameters.rescaled(ratios[:-1], ratios[-1])._replace(nu=nu)
        if settled:
            break
    return parameters


@dataclass(frozen=True, eq=False)
class Imputation:
    """It depends on the training curves and the parameters alone, so a saved result finds it again."""

    training: Problem
    parameters: Parameters

    @cached_property
    def _calibrated(self) -> Parameters:
        return calibrated(self.training, self.parameters)

    def of(self, problem: Problem, anchored: bool = False) -> Problem:
        exact = problem.working.counts is None
        return problem if exact else problem.at(self._calibrated, afresh=True, anchored=anchored)


def completed(problem: Problem, parameters: Parameters) -> Statistics:
    """With one fixed draw of what each row might have told, had it been exact.

    Curves that tell little all have about the same working observations, and would pass for a tight group.
    """
    if problem.working.counts is None:
        return problem.statistics
    rows, rng, n = problem.rows(), np.random.default_rng(0), len(problem.curves)
    random = Randomness(np.zeros(n), np.ones(n), rng.standard_normal((n, parameters.n_components)))
    drawn = latents(problem.statistics, parameters, JOINT, randomness=random)
    departures, loadings = rows.whitened(parameters.columns, np.ones(1))
    residuals, missing = departures - np.sum(loadings * drawn.scores[rows.curve], axis=1), (1 - rows.precisions).clip(0)
    variances = parameters.noise_variance * problem.noise.relative(rows.positions, rows.curves.errors)
    noise = rng.standard_normal(len(missing)) * np.sqrt(missing * variances / drawn.noise_weight[rows.curve])
    curves = replace(rows.curves, values=rows.curves.values + problem.space.scale * (noise - missing * residuals))
    return problem.refreshed(working=Working(curves, rows.precisions + missing)).statistics


def for_result(problem: Problem, parameters: Parameters) -> Problem:
    return Imputation(problem, parameters).of(problem)
