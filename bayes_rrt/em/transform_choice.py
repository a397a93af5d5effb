"""``transform="auto"``: the likeliest scale, among those that do not spoil the predictions.

The likelihood alone would judge by relative error near zero, where a logarithm can gain much while it ruins the
forecasts of large values.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support import Array, special
from ..core.tails import tails_on_a_grid
from ..errors import BayesRRTWarning, DataError, silenced
from ..observation.points import Points
from ..observation.problem import Problem
from ..observation.residuals import Residuals, RowSample, representative, residuals, thinned
from ..observation.transform import candidates
from .preparation import prepare_outcome
from .sequence import Search

_LEVELS = np.array([0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975])[:, None]
_TYPICAL = 3.0  # times the median curve's distance for each point
_WORTHWHILE = 0.01  # in log-likelihood for each observation
_TOLERATED = 1.03  # times the loss of the milder scale


class _Merit(NamedTuple):
    """Of some curves. Gross errors count, so that every candidate answers for the same points."""

    log_density: Array  # less its share of BIC's penalty
    loss: Array
    sizes: Array
    weights: Array  # 1 for a typical curve

    def beats(self, milder: _Merit) -> bool:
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
