"""Where each binary value or count lies in its distribution, given the rest of its curve.

A discrete value covers a range of quantiles, so its residual is a range of Normal scores (Dunn and Smyth, 1996).
Squared working residuals are far from χ² where events are rare, so a result's distances come from these instead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, special

_NODES = np.linspace(-5, 5, 41)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def normal_scores(family: Any, counts: Array, sizes: Array, mean: Array, variance: Array) -> Array:
    """Φ⁻¹ of the probability of at most ``counts``, if the trajectory is Normal with this mean and variance.

    At a given trajectory that score is nearly linear in it. So it is taken along its tangent at the likeliest
    trajectory that gives such a count, as in the first-order reliability method.
    """
    eta, step = family.link.forward(family.rate_of(counts.clip(0) + 0.5, sizes)), 1e-3
    for _ in range(4):
        score = family.normal_score(counts, sizes, eta)
        slope = (family.normal_score(counts, sizes, eta + step) - score) / step
        score, spread = score + slope * (mean - eta), 1 + slope**2 * variance
        eta = mean - score * slope * variance / spread
    return (score / np.sqrt(spread)).clip(-37, 37)


def new_counts(family: Any, sizes: Array | None, limits: Array, level: float) -> tuple[Array, Array]:
    """The sizes of new values, and their limits, from those of their trajectories on the link's scale."""
    sizes, z = np.ones(limits.shape[1]) if sizes is None else sizes, special.ndtri((1 + level) / 2)
    mean, variance = limits.mean(axis=0), (np.diff(limits, axis=0)[0] / (2 * z)) ** 2
    return sizes, np.array([_quantiles(family, own, sizes, mean, variance) for own in (-z, z)])


def _quantiles(family: Any, z: float, sizes: Array, mean: Array, variance: Array) -> Array:
    """The least count whose Normal score is at least ``z``, by doubling and then bisection."""
    low, high = np.full(len(mean), -1.0), np.full(len(mean), np.inf)
    while len(rows := np.flatnonzero(high - low > np.maximum(1.0, 1e-9 * low))):
        trial = np.where(np.isinf(high[rows]), 2 * low[rows] + 2, np.floor((low[rows] + high[rows]) / 2))
        enough = (normal_scores(family, trial, sizes[rows], mean[rows], variance[rows]) >= z) | (trial > 1e12)
        high[rows[enough]], low[rows[~enough]] = trial[enough], trial[~enough]
    return high


def averaged(inverse: Any, mean: Array, sd: Array, ceiling: float) -> Array:
    """The expectation of ``inverse`` at a Normal trajectory.

    A rate's would rest on the far tail, of which the data say nothing. So the trajectory stops at ``ceiling``, unless
    it is clearly beyond.
    """
    top, total = np.maximum(ceiling, mean - 2 * sd + 1), np.zeros(np.shape(mean))
    for node, mass in zip(_NODES, _MASSES, strict=True):
        total += mass * inverse(np.minimum(mean + node * sd, top))
    return total


class HeldOut(NamedTuple):
    """A row for each observation, with NaN where the value is not discrete."""

    low: Array  # the range of its residual
    high: Array
    mean: Array  # of its trajectory given the rest of its curve, on the link's scale
    variance: Array

    @property
    def rows(self) -> Array:
        return ~np.isnan(self.low)

    def nearest(self) -> Array:
        """The residual nearest to zero, which gives a p-value that is never too small."""
        return np.maximum(self.low, 0) + np.minimum(self.high, 0)

    def randomised(self) -> Array:
        """Standard Normal under the model. The random numbers are the same in every call."""
        uniform = np.random.default_rng(0).random(len(self.low))
        sign = np.where(self.low > 0, -1.0, 1.0)  # the lower tail has the more digits
        ends = special.ndtr(sign * self.low), special.ndtr(sign * self.high)
        return sign * special.ndtri((ends[0] + uniform * (ends[1] - ends[0])).clip(1e-300, 1 - 1e-16))

    def mean_squares(self) -> Array:
        """Of the randomised residuals, over the random numbers."""
        sign = np.where(self.low > 0, -1.0, 1.0)
        low, high = np.sort([sign * self.low, sign * self.high + sign * 1e-6], axis=0)
        moments = low * np.exp(-(low**2) / 2) - high * np.exp(-(high**2) / 2)
        return 1 + moments / math.sqrt(2 * math.pi) / (special.ndtr(high) - special.ndtr(low)).clip(1e-305)
