"""``transform="auto"``: the scale on which each point is best predicted from the rest of its curve.

The likelihood would judge by relative error near zero, where a logarithm can gain much while it spoils the forecasts
of large values. So the predictions are scored in the data's units, by the quantile loss.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._support import Array, special
from ..core.parameters import Parameters
from ..core.tails import tails_on_a_grid
from ..errors import BayesRRTWarning, DataError, silenced
from ..observation.problem import Problem
from ..observation.residuals import representative, residuals, thinned
from ..observation.transform import candidates
from .adaptation import Adapted
from .prediction_error import Errors
from .preparation import prepare

_LEVELS = np.array([0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975])
_TYPICAL = 3.0  # times the median curve's distance for each point
_WORTHWHILE = 0.01  # of the loss, for a stronger transform to replace a milder one whose intervals are all possible


def best_transformed(problem: Problem, search: Callable[[Problem], Adapted]) -> Adapted:
    """``problem`` has no transform. The curves on which all candidates are scored come from it."""
    settings, chosen = problem.settings, representative(problem.fitted, problem.statistics)
    best = search(problem)
    least, impossible = _losses(best.problem, best.search.best.solution.parameters, chosen)
    for transform in candidates(settings, problem.curves)[1:]:
        try:
            with silenced(BayesRRTWarning):  # they concern the times and the rows, and have been given
                found = search(prepare(settings, problem.curves, problem.statistics.threads, transform))
        except DataError:  # the noise collapses on this scale
            continue
        losses, _ = _losses(found.problem, found.search.best.solution.parameters, chosen)
        # A curve counts in full if it is typical on either scale, so that outliers have no say.
        gain = losses._replace(sizes=np.maximum(losses.sizes, least.sizes)).gain_over(least)
        if gain > (0.0 if impossible else _WORTHWHILE):
            best, least, impossible = found, losses, False
    return best


def _losses(problem: Problem, parameters: Parameters, chosen: Array) -> tuple[Errors, bool]:
    """Also whether intervals reach below zero. Gross errors count, so all candidates answer for the same points."""
    sample, given = problem.sample_of(chosen, problem.imputed), thinned(problem.curves, chosen)
    found, rows = residuals(sample, parameters), sample.rows
    nu, factor = tails_on_a_grid(found.curves.distance, found.curves.sizes)
    variance = parameters.noise_variance / (1 - found.leverage)
    distance = (found.curves.distance[rows.curve] - found.held_out**2 / variance).clip(0)
    degrees = nu + np.round(found.curves.sizes[rows.curve] - rows.counts).clip(0)
    variance = (variance - parameters.noise_variance * (1 - rows.precisions)) * (nu * factor + distance) / degrees
    distinct, codes = np.unique(degrees, return_inverse=True)
    departures = special.stdtrit(distinct, _LEVELS[:, None])[:, codes] * np.sqrt(variance) - found.held_out
    quantiles = problem.transform.inverse(rows.curves.values + problem.space.scale * sample.noise_sds * departures)
    misses = given.values - quantiles.clip(-1e150, 1e150)
    if given.censored is not None:
        misses[given.censored * misses > 0] = 0.0
    losses = np.maximum(_LEVELS[:, None] * misses, (_LEVELS[:, None] - 1) * misses).mean(axis=0)
    weights = found.curves.sizes / found.curves.distance.clip(1e-100)
    sizes = given.n_obs * np.minimum(1.0, _TYPICAL * weights / np.median(weights))
    return Errors(sample.by_curve(losses) / given.n_obs, sizes), bool(np.mean(quantiles[0] < 0) > _LEVELS[0])
