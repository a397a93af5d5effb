"""Which curves a reweighted fit sets aside, given their p-values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._support import Array, special
from ..kernels.latents import Latents
from .trimming import Trimming

CORE = 0.6
DISCOVERY_RATE = 0.1
MIN_CURVES = 10


def least(extremeness: Array) -> Array:
    return extremeness <= np.sort(extremeness)[math.ceil(CORE * len(extremeness)) - 1]


def least_of_each_kind(extremeness: Array, long: Array) -> Array:
    """Curves too short to have residuals face one test fewer. Left to compete, they would crowd out the long
    ones, and σ² would shrink toward the few that remained."""
    if min(long.sum(), (~long).sum()) < MIN_CURVES:
        return least(extremeness)
    chosen = np.empty(len(long), bool)
    for kind in (long, ~long):
        chosen[kind] = least(extremeness[kind])
    return chosen


def parts(curves: Latents) -> tuple[Array, Array]:
    """Distances and their degrees of freedom, (2, curves): the scores', then the residuals'."""
    distances = np.stack([curves.score_distance, curves.residual_distance])
    return distances, np.stack([curves.rank, curves.spare])


def discovery_level(log_p: Array) -> float:
    """Benjamini and Hochberg's threshold; its first step where nothing is found."""
    steps = DISCOVERY_RATE * np.arange(1, len(log_p) + 1) / len(log_p)
    return float(steps[np.flatnonzero(np.sort(log_p) <= np.log(steps)).max(initial=0)])


def local_level(log_p: Array) -> float:
    """Where the p-values stop being ten times as dense as those of clean curves would be."""
    p_values, step = np.append(0.0, np.sort(np.exp(log_p))), DISCOVERY_RATE / len(log_p)
    return float(p_values[np.argmax(step * np.arange(len(p_values)) - p_values)] + step)


def _correction(level: float, degrees: Array) -> float:
    """How much the mean of χ² exceeds that of χ² cut off at this upper tail."""
    distinct, counts = np.unique(degrees[degrees > 0], return_counts=True)
    if not len(distinct):
        return 1.0
    below = special.gammainc(distinct / 2 + 1, special.gammainccinv(distinct / 2, level))
    return float((1 - level) * (counts @ distinct) / (counts @ (distinct * below)))


def trim(log_p: Array, degrees: Array, rule: Callable[[Array], float]) -> Trimming:
    residual = rule(log_p[1])
    # A curve of the wrong shape has meaningless scores, which must not tighten the test of the others'.
    levels = (rule(log_p[0, (log_p[1] > math.log(residual)) | least(-log_p[1])]), residual)
    margin = (log_p - np.log(levels)[:, None]).min(axis=0)
    kept = (margin > 0) | least_of_each_kind(-margin, degrees[1] > 0)
    factors = (_correction(levels[0], degrees[0, kept]), _correction(levels[1], degrees[1, kept]))
    return Trimming(kept, levels, factors, at_limit=bool((kept & (margin <= 0)).any()))
