"""From distances to p-values, under Theorem 1's χ² or under an empirical null in Efron's sense.

Under Normal data a curve's distance is χ²_m times one factor common to all curves (Theorem 1). The t model's
own distribution, F(m, ν), is no use as a reference: at ν = 1 it expects outliers and flags none.

A distance is χ² over the curve's latent weight. The weights are taken to be log-normal, with a median and a
variance that the curves themselves show, so long and short curves come out on one scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support import Array, median, optimize, special
from ..core.space import MAD_TO_SD
from ..core.statistics import PART
from ..core.subsample import stratified

RARE = 0.15  # the largest share of curves that are screened out as outliers; more are a group
_SCREEN = 3.0  # standard deviations, by the median and the MAD
_UPPER = 0.9  # the tail is matched from the median up to this quantile
_NARROWEST = 0.3  # of the variance under χ²; bounded scores spread less than Normal ones
FEW_CURVES = 60  # too few to show a spread narrower than χ²
WIDEST = 1e3  # τ², in effect without a bound
_LEAST_CURVES = 5  # for a null of their own
_EFFICIENCY = 0.25  # of the upper slope against a standard deviation, by simulation


def log_tail(distances: Array, degrees: Array) -> Array:
    """log P(χ² > distance), finite even where the probability underflows; 0 at no degrees of freedom."""
    shape, half = np.maximum(degrees, 1) / 2, distances / 2
    tail = special.gammaincc(shape, half)
    result = np.log(np.maximum(tail, 1e-300))
    if (far := tail < 1e-290).any():  # the first terms of the continued fraction
        a, x = shape[far], half[far]
        fraction = x + 1 - a - (1 - a) / (x + 3 - a - 2 * (2 - a) / (x + 5 - a))
        result[far] = a * np.log(x) - x - special.gammaln(a) - np.log(fraction)
    return np.where(degrees > 0, result, 0.0)


def q_values(p_values: Array) -> Array:
    """Benjamini and Hochberg's adjustment."""
    order = np.argsort(-p_values, kind="stable")
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum.accumulate(p_values[order] * len(order) / np.arange(len(order), 0, -1))
    return adjusted


def discovery_level(log_p: Array, fdr: float) -> float:
    """Benjamini and Hochberg's threshold for the p-values; its first step where nothing is found."""
    steps = fdr * np.arange(1, len(log_p) + 1) / len(log_p)
    return float(steps[np.flatnonzero(np.sort(log_p) <= np.log(steps)).max(initial=0)])


def consistency_factor(level: float, degrees: Array) -> float:
    """How much the mean of χ² exceeds that of χ² cut off at this upper tail."""
    distinct, counts = np.unique(degrees[degrees > 0], return_counts=True)
    if not len(distinct) or not level:
        return 1.0
    below = special.gammainc(distinct / 2 + 1, special.gammainccinv(distinct / 2, level))
    return float((1 - level) * (counts @ distinct) / (counts @ (distinct * below)))


def log_ratio(values: Array, degrees: Array) -> Array:
    """The log of each distance over the median of its χ², which is Wilson and Hilferty's."""
    degrees = np.maximum(degrees, 1)
    return np.log((values / degrees).clip(1e-300)) - 3 * np.log1p(-2 / (9 * degrees))


def _log_variance(degrees: Array) -> Array:
    """Of log χ², by the delta method at its median."""
    degrees = np.maximum(degrees, 1)
    return 2 / degrees / (1 - 2 / (9 * degrees)) ** 2


def _normal_scores(centred: Array, variance: Array, excess: float) -> Array:
    """By the Box–Cox power that cancels the skewness: a cube root for χ² alone, a logarithm if the weights dominate."""
    total = np.maximum(variance + excess, _NARROWEST * variance)
    power = np.minimum(variance / total, 1) ** 2 / 3
    return np.expm1(power * centred) / power / np.sqrt(total)


class Null(NamedTuple):
    centre: float  # the median of log_ratio
    excess: float  # τ², by which its variance exceeds that under χ²
    error: float = 0.0  # about the standard error of that, were it 0
    visible: float = 1.0  # the share of the upper tail that is not hidden in curves that tell too little

    def z(self, values: Array, degrees: Array) -> Array:
        """Standard Normal for typical curves."""
        z = _normal_scores(log_ratio(values, degrees) - self.centre, _log_variance(degrees), self.excess)
        return z if self.visible == 1 else -special.ndtri_exp(math.log(self.visible) + special.log_ndtr(-z))


def allowing_for_few(z: Array, n_curves: float) -> Array:
    """For curves that had no part in the null."""
    return allowing_for(z, _EFFICIENCY * n_curves)


def allowing_for(z: Array, degrees: float) -> Array:
    """Where z is Student's t, Wallace's formula makes it Normal again."""
    return np.sign(z) * np.sqrt((degrees - 0.5) * np.log1p(z**2 / degrees))


def fit_null(
    values: Array, degrees: Array, included: Array, most_excess: float = WIDEST, partial: float = 0.0
) -> Null | None:
    """From the ``included`` curves, once the gross ones are screened out. None if hardly any take this test.

    ``partial`` is the share of curves with rows that tell less than an exact value.
    """
    taken = np.flatnonzero(included & (degrees > 0))
    if len(taken) < _LEAST_CURVES:
        return None
    chosen = taken[stratified(PART, values[taken] / degrees[taken])]
    logs, variance = log_ratio(values[chosen], degrees[chosen]), _log_variance(degrees[chosen])
    rough = _matched(logs, variance, lambda z: MAD_TO_SD * median(np.abs(z)), most_excess, partial)
    z = _normal_scores(logs - rough.centre, variance, rough.excess)
    ordinary = z <= max(_SCREEN, np.quantile(z, 1 - RARE))
    null = _matched(logs[ordinary], variance[ordinary], _upper_slope, most_excess, partial)
    # Such curves may be unable to show how far out they are. That thins the tail, but does not shorten it.
    beyond = np.count_nonzero(_normal_scores(logs - null.centre, variance, null.excess) > special.ndtri(_UPPER))
    visible = np.clip((beyond + _LEAST_CURVES) / ((1 - _UPPER) * len(logs) + _LEAST_CURVES), 1 - partial, 1.0)
    return null._replace(visible=float(visible), error=median(variance) / math.sqrt(_EFFICIENCY * len(logs)))


def _matched(
    logs: Array, variance: Array, spread: Callable[[Array], float], most_excess: float, partial: float
) -> Null:
    """The null under which z has median 0 and ``spread`` 1, as nearly as the bounds on the excess allow."""
    centre, least = median(logs), float(variance.min())

    def log_spread(log_total: float) -> float:
        return math.log(max(spread(_normal_scores(logs - centre, variance, math.exp(log_total) - least)), 1e-9))

    narrowest = min(max(_NARROWEST, FEW_CURVES / len(logs)) + 2 * partial, 1.0)
    low, high = math.log(narrowest * least), math.log(least + most_excess)
    if log_spread(low) <= 0:
        return Null(centre, math.exp(low) - least)
    log_total = high if log_spread(high) >= 0 else optimize.brentq(log_spread, low, high, xtol=1e-8)
    return Null(centre, math.exp(log_total) - least)


def _upper_slope(z: Array) -> float:
    """Of the Normal quantile plot, through the origin. Only the upper tail matters, and it may be the longer one."""
    levels = (np.arange(len(z)) + 0.5) / len(z)
    upper = (levels > 0.5) & (levels < _UPPER)
    expected = special.ndtri(levels[upper])
    return float(np.sort(z)[upper] @ expected / (expected @ expected))
