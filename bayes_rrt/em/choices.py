"""A fit's choices, in order: the transform, the weights of points, the knots and d, and then full precision.

``transform="auto"`` takes the likeliest scale that does not spoil the predictions. The likelihood alone would judge by
relative error near zero, where a logarithm can gain much while it ruins the forecasts of large values.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._support import Array, special
from ..core.latents import tails_on_a_grid
from ..core.parameters import principal_axes, strongest
from ..core.settings import criterion, has_free_hand, is_automatic
from ..errors import BayesRRTWarning, DataError, silenced
from ..observation.points import InlierModel, Points
from ..observation.problem import Problem
from ..observation.rows import Residuals, RowSample, representative, residuals, thinned
from ..observation.transform import candidates
from .adaptation import adapted_search
from .joining import joint_problem, joint_search
from .loop import follow, settle
from .preparation import prepare_outcome
from .sequence import Search, search
from .smoothing import has_smoothing_to_learn, learn_effect_smoothing
from .solver import Collapse
from .stage import Options, Stage, make_objective
from .starts import first_start
from .tuning import degrees_of_freedom, polish

_LEVELS = np.array([0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975])[:, None]
_TYPICAL = 3.0  # times the median curve's distance for each point
_WORTHWHILE = 0.01  # in log-likelihood for each observation
_TOLERATED = 1.03  # times the loss of the milder scale
_PILOTS = 2  # searches before the last; gross errors and unequal noise can earn components, which the next one drops
_GROSS = 1e-5  # the rate of gross errors that the first look supposes, so that it takes only the plainest


class _Merit(NamedTuple):
    """Of some curves. Gross errors count, so that every candidate answers for the same points."""

    log_density: Array  # less its share of BIC's penalty
    loss: Array
    sizes: Array
    weights: Array  # 1 for a typical curve

    def beats(self, milder: Self) -> bool:
        weights = np.maximum(self.weights, milder.weights)  # a curve that is outlying on both scales has no say
        likelier = weights @ (self.log_density - milder.log_density) > _WORTHWHILE * weights @ self.sizes
        return bool(likelier and weights @ self.loss < _TOLERATED * weights @ milder.loss)


def best_transformed(problem: Problem, search: Callable[[Problem], Search]) -> Search:
    """``problem`` has no transform."""
    best, stronger = search(problem), candidates(problem.settings, problem.curves)[1:]
    if not stronger:
        return best
    chosen = representative(problem.fitted, problem.statistics)
    leading = _merit(best, chosen)
    for transform in stronger:
        try:
            with silenced(BayesRRTWarning):  # they concern the times and the rows, and have been given
                threads, terms = problem.statistics.threads, problem.space.terms
                found = search(prepare_outcome(problem.settings, problem.curves, threads, transform, terms))
        except DataError:  # the noise collapses on this scale
            continue
        if (merit := _merit(found, chosen)).beats(leading):
            best, leading = found, merit
    return best


def _merit(adapted: Search, chosen: Array) -> _Merit:
    stage, problem = adapted.best, adapted.problem.refreshed(points=Points())
    parameters, n = stage.parameters, len(problem.curves)
    sample, given = problem.sample_of(chosen), thinned(problem.curves, chosen)[0]
    found = residuals(sample, parameters)
    # The quantile loss is proper on any scale. On that of the roots, neither the least nor the largest values decide.
    quantiles = _held_out_quantiles(problem, sample, found).clip(max=1e300)
    misses = np.sqrt(given.values) - np.sign(quantiles) * np.sqrt(np.abs(quantiles))  # a negative one counts as a miss
    misses = problem.family.misses(given, misses)
    loss = sample.by_curve(np.maximum(_LEVELS * misses, (_LEVELS - 1) * misses).mean(axis=0))
    weights = found.curves.sizes / found.curves.distance.clip(1e-100)
    log_density = problem.log_densities(parameters)[chosen] - 0.5 * stage.df * math.log(n) / n
    weights = np.minimum(1, _TYPICAL * weights / np.median(weights))
    return _Merit(log_density, loss, problem.curves.n_obs[chosen], weights)


def _held_out_quantiles(problem: Problem, sample: RowSample, found: Residuals) -> Array:
    """(levels, rows): of each value, given the rest of its curve."""
    rows, (nu, factor) = sample.rows, tails_on_a_grid(found.curves.distance, found.curves.sizes)
    variance = found.noise_variance / (1 - found.leverage)
    distance = (found.curves.distance[rows.curve] - found.held_out**2 / variance).clip(0)
    degrees = nu + np.round(found.curves.sizes[rows.curve] - rows.counts).clip(0)
    variance = (variance - found.noise_variance * (1 - rows.precisions)) * (nu * factor + distance) / degrees
    distinct, codes = np.unique(degrees, return_inverse=True)
    departures = special.stdtrit(distinct, _LEVELS)[:, codes] * np.sqrt(variance) - found.held_out
    return problem.transform.inverse(rows.curves.values + problem.space.scale * sample.noise_sds * departures)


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


def finish(found: Search, options: Options, held: bool = False) -> Search:
    """If ``held``, the noise and the inliers stay as the search had them."""
    problem, settings = found.problem, found.problem.settings
    automatic, searched = is_automatic(settings), not isinstance(settings.n_components, int)
    if isinstance(share := settings.n_components, float) and found.chosen:
        explained = np.cumsum(principal_axes(problem.space.basis, found.best.parameters.coefficients[:, 1:])[0])
        found = _choosing(found, int(np.searchsorted(explained, share * explained[-1])) + 1, options)
    while automatic:
        objective = make_objective(problem, options.roughly(1e-5) if problem.weighs_points and not held else options)
        found = found.replacing(found.best.refitted(problem, polish(problem, objective, found.best.solution)))
        if found.best.supported or not searched or not found.chosen:  # a component can dwindle on the way up
            break
        found = _choosing(found, found.chosen - 1, options)
    if not problem.weighs_points:
        return found
    stages = {found.chosen: settled(found.best, options, held=held)}
    for d, stage in found.stages.items():
        if automatic and (held or not problem.learns_weights):
            stages.setdefault(d, stage)
        elif d != found.chosen:
            with suppress(Collapse):
                stages[d] = settled(stage, options.roughly(1e-4) if automatic else options, automatic, held)
    found = found._replace(stages=dict(sorted(stages.items())))
    # Likelihoods of different inliers cannot be compared, so there the search's choice stands.
    if isinstance(settings.n_components, str) and not automatic and not settings.robust_points:
        for d, stage in found.stages.items():
            if stage.supported and stage.beats(found.best, criterion(settings)):
                found = _choosing(found, d, options)
    return found


def settled(stage: Stage, options: Options, rough: bool = False, held: bool = False) -> Stage:
    """With the measurement that goes with its own parameters."""
    problem, objective = stage.problem, make_objective(stage.problem, options)
    if held:
        return stage.refitted(*follow(problem, objective.smoothed_like(stage.solution).nearby(), stage.solution))
    return stage.refitted(*settle(problem, objective, stage.solution, rough))


def _choosing(found: Search, d: int, options: Options) -> Search:
    """A d that the search passed over starts from the strongest components of the best."""
    if d not in found.stages:
        problem, best = found.problem, found.best.solution
        cut = strongest(best.parameters, d, problem.statistics.gram)
        start = best._replace(parameters=cut, smoothing=best.smoothing[: d + 1], prior=None)
        df = degrees_of_freedom(problem, make_objective(problem, options), start)
        found = found.replacing(Stage(problem, start, df))
    return found._replace(chosen=d, at_cap=found.at_cap and d == found.chosen)
