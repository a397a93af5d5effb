"""The centre and scatter of typical curves' scores, and any group of outliers that stands out only against those.

Outliers that share a shape get a component of their own, along which they look ordinary. The functions of the fit
can stay as they are: it is enough to estimate the scores' distribution again, without those curves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array, special
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from .null import Null, consistency_factor, discovery_level, fit_null, log_ratio

_CONCENTRATION_STEPS, _REWEIGHTING_STEPS = 2, 3
_CORE = 0.75
_CUT_OFF = 2.5  # standard deviations, as is usual after a high-breakdown start
DISCOVERY_RATE = 0.1
_MAJORITY = 0.55
_MOST_ROUNDS = 20
_HEAVY_TAILS = 0.35  # τ², as in a t distribution with ν = 6.7; below it, the noise alone may be to blame
_REACHES = np.array([[2], [4], [8], [16]])  # of the windows in which curves are counted, in quartile deviations
_CLEAR = 2.0  # standard errors


class Scatter(NamedTuple):
    """Typical scores are ``centre + root @ z``, with z standard Normal."""

    centre: Array
    root: Array

    def apply(self, parameters: Parameters) -> Parameters:
        """The same functions, with typical scores standardised."""
        mean, loadings = parameters.coefficients[:, 0], parameters.coefficients[:, 1:]
        return parameters._replace(coefficients=np.column_stack([mean + loadings @ self.centre, loadings @ self.root]))

    def updated(self, found: Latents, included: Array) -> Scatter:
        """One EM step from the ``included`` curves. ``found`` must have this scatter applied.

        The fit's own scatter counts as d further curves, which keeps the estimate stable when curves are few.
        """
        n, d = included.sum(), len(self.centre)
        weights = found.noise_weight[included] / found.noise_weight[included].mean()
        shift = weights @ found.scores[included] / n
        centred = found.scores[included] - shift
        total = (centred.T * weights) @ centred + found.score_scatter[included].sum(axis=0)
        covariance = (self.root @ total @ self.root.T + d * np.eye(d)) / (n + d)
        return Scatter(self.centre + self.root @ shift, np.linalg.cholesky(covariance))


def concentrated(statistics: Statistics, parameters: Parameters, gram: Array, share: float) -> tuple[Scatter, Array]:
    """The scatter of the most concentrated ``share`` of the curves, by the C-steps of the MCD; and those curves."""
    included, loadings = statistics.included, parameters.coefficients[:, 1:]
    scatter = Scatter(np.zeros(loadings.shape[1]), np.eye(loadings.shape[1]))
    found = latents(statistics, parameters, JOINT)
    departures = (found.scores - np.median(found.scores[included], axis=0)) @ loadings.T
    extremeness = np.sum((departures @ gram) * departures, axis=1)
    for step in range(_CONCENTRATION_STEPS):
        if step:
            found = latents(statistics, scatter.apply(parameters), JOINT)
            extremeness = log_ratio(found.score_distance, found.rank)
        core = included & (extremeness <= np.quantile(extremeness[included], share))
        scatter = scatter.updated(found, core)
    return scatter, core


def typical_scatter(statistics: Statistics, parameters: Parameters, gram: Array) -> Scatter:
    """A reweighted MCD estimate."""
    scatter, _ = concentrated(statistics, parameters, gram, _CORE)
    for _ in range(_REWEIGHTING_STEPS):
        found = latents(statistics, scatter.apply(parameters), JOINT)
        roots = np.exp(log_ratio(found.score_distance, found.rank) / 3)
        median, upper = np.quantile(roots[statistics.included], [0.5, _CORE])
        limit = median + _CUT_OFF * (upper - median) / special.ndtri(_CORE)
        scatter = scatter.updated(found, statistics.included & (roots <= limit))
    return scatter


class Minority(NamedTuple):
    log_p: Array  # (2, curves): of the score and residual distances, against the majority
    group: Array  # marks the curves beyond the emptiest distance, whatever the majority's distribution
    dip: float  # how much emptier it is there than among them, in standard errors

    def beyond_a_valley(self, least_dip: float = _CLEAR) -> Array:
        return self.group & (self.dip > least_dip)


def find_minority(statistics: Statistics, parameters: Parameters, gram: Array) -> Minority:
    """Grow the majority outward from its core, leaving out the discoveries of each test, until it settles.

    The majority's scores are taken to be Normal, unless its residuals show that whole curves differ in scale.
    """
    included, d, normal = statistics.included, parameters.n_components, parameters._replace(nu=np.inf)
    scatter, majority = concentrated(statistics, parameters, gram, _MAJORITY)
    levels = np.zeros(2)  # the core passes for a whole sample, so that the search stops at the tightest solution
    for _ in range(_MOST_ROUNDS):
        found, size = latents(statistics, scatter.apply(normal), JOINT), majority.sum()
        null = fit_null(found.residual_distance, found.residual_df, majority)
        excess = 0.0 if null is None else max(null.excess, 0.0)
        # A curve that had no part in the scatter lies further from it, and would otherwise stay out for that alone.
        scores = found.score_distance * np.where(majority, 1.0, max(size - d - 1, 1) / (size + d + 1))
        of_scores = _log_p(scores, found.rank, majority, levels[0], excess if excess > _HEAVY_TAILS else 0.0)
        log_p = np.array([of_scores, _log_p(found.residual_distance, found.residual_df, majority, levels[1], excess)])
        levels = np.array([discovery_level(test[included], DISCOVERY_RATE) for test in log_p])
        margin = np.min(log_p - np.log(levels)[:, None], axis=0)
        before, majority = majority, included & (margin >= min(0, np.median(margin[included])))
        if np.array_equal(before, majority):
            break
        scatter = scatter.updated(found, majority)
    outside, depths = included & ~majority, np.log(1 - log_p.min(axis=0))  # about the log of the distance
    valley, dip = _valley(np.sort(depths[included]), depths[outside]) if outside.any() else (np.inf, 0.0)
    return Minority(log_p, outside & (depths > valley), dip)


def _log_p(values: Array, degrees: Array, majority: Array, level: float, excess: float) -> Array:
    """Against a majority that was cut off at ``level``."""
    scale = max(values[majority].sum(), 1e-100) / max(degrees[majority].sum(), 1)
    null = Null(np.log(scale * consistency_factor(level, degrees[majority])), excess)
    return np.where(degrees > 0, special.log_ndtr(-null.z(values, degrees)), 0.0)


def _valley(depths: Array, candidates: Array) -> tuple[float, float]:
    """The emptiest depth between the median curve and the median candidate, and the dip there."""
    quartiles = np.quantile(candidates, [0.25, 0.5, 0.75])
    centres, reach = np.linspace(quartiles[1], np.median(depths), 50), _REACHES * np.diff(quartiles).min()
    counts = np.searchsorted(depths, centres + reach, "right") - np.searchsorted(depths, centres - reach)
    roots = np.sqrt(2 * counts + 0.5)  # a difference of two then has the variance 1
    dips = np.max(roots[:, :1] - roots, axis=0)
    return float(centres[dips.argmax()]), float(dips.max())
