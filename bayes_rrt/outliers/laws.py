"""The law of one part of typical curves' distances, learned from a sample that also holds outliers.

Two families contain χ². In F(k, ν), curves differ in scale. In the generalised gamma, a power of the distance is
Gamma: under 1 it suits correlated noise, and over 1, scores that are bounded. Each candidate is fitted as a mixture
with a broad law of outliers beyond its own upper tail, and the likeliest is taken.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array, special
from ..core.statistics import PART
from ..core.subsample import stratified
from .calibration import log_tail

_NUS = np.array([1.5, 2, 3, 4, 6, 9, 13, 20, 30, 45, 70, 110, 200, 400])
_POWERS = np.array([1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.12, 0.08, 0.05, 0.03, 0.015, 0.008, 0.004, 2.0, 3.0])  # χ² first
_EDGE = 0.02  # outliers lie beyond this upper tail of the typical law
_REACHES = np.array([0.25, 0.8, 3.0])[:, None, None]  # in up to three groups, about this far beyond in log distance
_GROUP_COSTS = np.array(
    [2.0, 1.5, 0.0]
)  # in log-likelihood; without them, a narrow law could call its own tail a group
_UNEVEN_COSTS = 0.3 * _GROUP_COSTS  # there, the smaller shares below do most of that work
_SHARES = np.array([0.08, 0.3, 0.7])[:, None, None]  # the most that each group may hold
_UNEVEN_SHARES = np.array([0.01, 0.07, 0.7])[:, None, None]
_CLOSE = 1.0  # in log-likelihood
_WIDEST = 2.6  # excess; curves that spread further than a t law with ν = 1.5 are not one population
_STRAYS = 1e-4  # density of curves that lie anywhere at all, such as exact fits


class Law(NamedTuple):
    """Of distance / scale, given its degrees of freedom k. The default is χ²."""

    scale: float = 1.0
    nu: float = math.inf
    power: float = 1.0

    @property
    def is_chi_square(self) -> bool:
        return self.nu == math.inf and self.power == 1

    @property
    def is_wider(self) -> bool:
        return self.nu < math.inf or self.power < 1

    def excess(self, degrees: float) -> float:
        """How far the variance of the log distance exceeds that under χ²."""
        if self.nu < math.inf:
            return float(special.zeta(2, self.nu / 2))
        half = degrees / 2
        return float(special.zeta(2, half / self.power) / self.power**2 - special.zeta(2, half))

    def log_tail(self, distances: Array, degrees: Array) -> Array:
        if self.is_chi_square:
            return log_tail(distances / self.scale, degrees)
        half = np.maximum(degrees, 1) / 2
        logs = np.log((distances / self.scale / (2 * half)).clip(1e-300))
        if self.nu == math.inf:
            exponent = self.power * (logs + _log_gamma_mean(half, self.power))
            return log_tail(2 * np.exp(np.minimum(exponent, 690)), degrees / self.power)
        log_share = -np.logaddexp(0, logs + np.log(2 * half / self.nu))
        tail = special.betainc(self.nu / 2, half, np.exp(log_share))
        far = self.nu / 2 * log_share - math.log(self.nu / 2) - special.betaln(self.nu / 2, half)
        result = np.where(tail > 1e-290, np.log(tail.clip(1e-290)), np.minimum(far, math.log(1e-290)))
        return np.where(degrees > 0, result, 0.0)

    def critical(self, degrees: Array, tail: Array) -> Array:
        """The distances that have these tails; infinite at no degrees of freedom."""
        counts = np.maximum(degrees, 1)
        if self.nu < math.inf:
            ratio = special.fdtri(counts, self.nu, 1 - tail)
        else:
            gamma = special.gammainccinv(counts / 2 / self.power, tail)
            ratio = np.exp(np.log(gamma) / self.power - _log_gamma_mean(counts / 2, self.power))
        return np.where(degrees > 0, self.scale * counts * ratio, np.inf)


def _log_gamma_mean(half: Array, power: float | Array) -> Array:
    """log E[G^(1/power)] for G ~ Gamma(half/power). Dividing by it gives every power the same mean."""
    return special.gammaln((half + 1) / power) - special.gammaln(half / power)


def fit_law(
    distances: Array,
    degrees: Array,
    *,
    precedence: float = 0.0,
    most_excess: float = math.inf,
    most_scale: float = math.inf,
    uneven: bool = False,
) -> Law:
    """A law wider than χ² must beat it by ``precedence`` in log-likelihood, and ``most_excess`` bounds it.

    Among ``uneven`` curves, which differ widely in scale, a crowd just past the tail is part of the law.
    """
    usable = np.flatnonzero(degrees > 0)
    usable = usable[stratified(PART, distances[usable] / degrees[usable])]
    if not len(usable):
        return Law()
    scales, likelihoods = _fit_candidates(distances[usable], degrees[usable], most_scale, uneven)
    laws = [Law(power=power) for power in _POWERS.tolist()] + [Law(nu=nu) for nu in _NUS.tolist()]
    usual = float(np.median(degrees[usable]))
    likelihoods[[law.excess(usual) > min(most_excess, _WIDEST) for law in laws]] = -np.inf
    # A law that is wrongly narrow flags clean curves, so it needs evidence in any case, and more from few curves.
    caution = math.inf if uneven else 1 + 100 / len(usable)
    likelihoods[1:] -= [precedence if law.is_wider else caution for law in laws[1:]]
    best = int(np.argmax(likelihoods))
    if laws[best].is_wider and not uneven:  # the groups take some of the true tail, so err on the wide side
        close = np.flatnonzero(likelihoods >= likelihoods[best] - _CLOSE)
        best = max(close.tolist(), key=lambda index: laws[index].excess(usual))
    return laws[best]._replace(scale=float(scales[best]))


def _fit_candidates(distances: Array, degrees: Array, most_scale: float, uneven: bool) -> tuple[Array, Array]:
    """Each candidate's scale and log-likelihood, by EM. Arrays are (candidates, curves), in log(distance / k)."""
    distinct, codes = np.unique(degrees, return_inverse=True)
    half, power, nu, n_powers = distinct / 2, _POWERS[:, None], _NUS[:, None], len(_POWERS)
    shape, shift = half / power, _log_gamma_mean(half, power)

    def quantiles(tail: float) -> Array:
        gamma = np.log(special.gammainccinv(shape, tail)) / power - shift
        return np.vstack([gamma, np.log(special.fdtri(distinct, nu, 1 - tail))])[:, codes]

    constant = np.vstack([np.log(power) - special.gammaln(shape), -special.betaln(half, nu / 2)])[:, codes]
    logs, edges = np.log((distances / degrees).clip(1e-300)), quantiles(_EDGE)
    log_scale = np.quantile(logs - quantiles(0.55), 0.4, axis=1, keepdims=True)
    half, shape, shift = half[codes], shape[:, codes], shift[:, codes]
    offset, share = np.log(2 * half / nu), np.full((len(_REACHES), *log_scale.shape), 0.02)
    for _ in range(12):
        centred = logs - log_scale
        exponent, odds = np.minimum(power * (centred[:n_powers] + shift), 50), centred[n_powers:] + offset
        grown, soft = np.exp(exponent), np.logaddexp(0, odds)
        density = np.exp(constant + np.vstack([shape * exponent - grown, half * odds - (half + nu / 2) * soft]))
        beyond = (centred - edges).clip(0) / _REACHES
        outlying, rest = share * beyond * np.exp(-beyond) / _REACHES, 1 - share.sum(axis=0)
        total = rest * density + outlying.sum(axis=0) + _STRAYS / (1 + centred**2 / 100)
        typical = rest * density / total
        share = np.mean(outlying / total, axis=2, keepdims=True).clip(0, _UNEVEN_SHARES if uneven else _SHARES)
        # A scoring step for the log of the scale.
        pull = np.vstack([power * (grown - shape), (half + nu / 2) * np.exp(odds - soft) - half])
        information = np.vstack([power * half, half * nu / 2 / (half + nu / 2 + 1)])
        step = np.sum(typical * pull, axis=1) / np.sum(typical * information, axis=1).clip(1e-300)
        log_scale = np.minimum(log_scale + step.clip(-1, 1)[:, None], math.log(most_scale))
    groups = np.minimum(share * len(logs) / 2, 1)[..., 0]  # one that holds two curves counts in full
    costs = _UNEVEN_COSTS if uneven else _GROUP_COSTS
    return np.exp(log_scale[:, 0].clip(-600, 600)), np.log(total).sum(axis=1) - costs @ groups


def share_a_scale(log_p_scores: Array, log_p_residuals: Array) -> bool:
    """Whether curves with large scores also have large residuals, as when whole curves differ in scale.

    That tells heavy tails from a group of outliers with large scores, which one part alone cannot.
    """
    n = len(log_p_scores)
    if n < 10:
        return False
    ranks = [np.argsort(np.argsort(-part)) for part in (log_p_scores, log_p_residuals)]
    normal_scores = special.ndtri((np.array(ranks) + 0.5) / n)
    return bool(np.corrcoef(normal_scores)[0, 1] > max(2.6 / math.sqrt(n), 0.08))
