"""Where a result takes the censored values to lie.

A fit's ν is a tuning choice, and its variances are only scatter. If they placed the censored values, Normal curves
would look heavy-tailed, and heavily censored ones too tame. So a result uses the tails and variances that the curves
do show, with the fit's functions.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._support import Array, special
from ..core.latents import latents, tails_on_a_grid, variance_ratios
from ..core.parameters import Parameters
from ..core.statistics import Statistics, Working
from ..data.ragged import curve_of_rows, sizes_of
from ..kernels.latents import Randomness
from ..kernels.mixture import JOINT
from .problem import Problem
from .quantile_residuals import HeldOut, normal_scores
from .rows import RowSample, residuals

_ROUNDS, _SETTLED = 20, 0.01  # a change in a log variance


def calibrated(problem: Problem, parameters: Parameters) -> Parameters:
    """By matching each score's and the residuals' weighted squares to what is expected of them."""
    if parameters.nu == math.inf:
        return parameters
    if not problem.outcomes.noisy.all():
        return _as_normal(problem, parameters)
    for number in range(_ROUNDS):
        problem = problem.at(parameters, afresh=not number)
        statistics = problem.statistics  # a subsample would change with the pseudo-values, and never settle
        found, included = latents(statistics, parameters, JOINT), statistics.included
        distances, sizes = found.distance[included], found.sizes[included]
        nu, factor = tails_on_a_grid(distances, sizes)
        ratios = variance_ratios(found, included, (nu + sizes) / (nu + distances / factor))
        settled = nu == parameters.nu and np.abs(np.log(ratios)).max() < _SETTLED
        parameters = parameters.rescaled(ratios[:-1], ratios[-1])._replace(nu=nu)
        if settled:
            break
    return parameters


def _as_normal(problem: Problem, parameters: Parameters) -> Parameters:
    """With one factor for all the variances, from the scores alone. A curve counts for little if those are extreme."""
    parameters = parameters._replace(nu=math.inf)
    for number in range(_ROUNDS):
        problem = problem.at(parameters, afresh=not number)
        found = latents(problem.statistics, parameters, JOINT)
        extreme = special.chdtri(found.rank.clip(1), 0.01)
        weights = problem.statistics.included * np.minimum(1, extreme / found.score_distance.clip(1e-9))
        observed = np.sum(found.scores**2, axis=1)
        expected = parameters.n_components - np.einsum("iaa->i", found.score_scatter)
        ratio = (1 + weights @ observed) / (1 + weights @ expected)
        parameters = parameters.rescaled(ratio, ratio)
        if abs(math.log(ratio)) < 5 * _SETTLED:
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
        if problem.working.counts is None:
            return problem
        found = problem.at(self._calibrated, afresh=True, anchored=anchored)
        if anchored or problem.outcomes.noisy.all():
            return found
        held_out = _held_out(found, self._calibrated)
        return _with_squares(replace(found, held_out=held_out), self._calibrated, held_out.mean_squares())


def _held_out(problem: Problem, parameters: Parameters) -> HeldOut:
    rows, sizes, found = problem.rows(), sizes_of(problem.curves), np.full((4, len(problem.curves.times)), np.nan)
    sample = RowSample(np.arange(len(problem.curves)), rows.curve, problem.statistics, rows, problem.noise.sds(rows))
    own, units = residuals(sample, parameters), problem.space.scale * sample.noise_sds
    sds = units * np.sqrt(own.noise_variance * own.leverage / (1 - own.leverage))
    mean, sds = problem.outcomes.on_the_link(rows.curves.values - units * own.held_out, sds, problem.curves)
    for family, at in problem.readings.discrete(problem.outcomes):
        guess, values = (mean[at], sds[at] ** 2), problem.curves.values[at]
        found[:, at] = *(normal_scores(family, own, sizes[at], *guess) for own in (values - 1, values)), *guess
    return HeldOut(*found)


def _with_squares(problem: Problem, parameters: Parameters, squares: Array | None) -> Problem:
    """With the discrete rows adding these to the residual distances, or else only what they tell of the scores."""
    discrete, working = problem.readings.kinds > 1, problem.working
    working = working._replace(counts=np.where(discrete, 1.0, working.counts), anchors=None)
    others = working._replace(precisions=working.precisions * ~discrete, counts=working.counts * ~discrete)
    whole, rest = (latents(problem.refreshed(working=own).statistics, parameters, JOINT) for own in (working, others))
    curve, degrees = curve_of_rows(problem.curves)[discrete], whole.residual_df - rest.residual_df
    distances = rest.residual_distance - whole.residual_distance
    if squares is not None:
        totals, counts = (np.bincount(curve, own, len(degrees)) for own in (squares[discrete], None))
        distances += degrees * totals / counts.clip(1)
    unit = parameters.noise_variance * problem.space.scale**2
    anchors = np.stack([-degrees * (squares is None), unit * distances])
    return problem.refreshed(working=working._replace(anchors=anchors))


def for_weights(problem: Problem, parameters: Parameters) -> Statistics:
    """A discrete value tells of its curve's weight only through the scores."""
    return problem.statistics if problem.held_out is None else _with_squares(problem, parameters, None).statistics


def for_reference(problem: Problem, parameters: Parameters) -> Statistics:
    """From which to learn what is typical. Short discrete curves would give a few distances, many times over."""
    return problem.statistics if problem.held_out is None else completed(problem, parameters)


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
    whole = problem.refreshed(working=Working(curves, rows.precisions + missing, np.ones(len(missing))))
    if problem.held_out is not None:
        scale = problem.working.origin.noise_variance / parameters.noise_variance
        whole = _with_squares(whole, parameters, scale * problem.held_out.randomised() ** 2)
    return whole.statistics


def for_result(problem: Problem, parameters: Parameters) -> Problem:
    return Imputation(problem, parameters).of(problem)
