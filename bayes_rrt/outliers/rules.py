"""Which curves a reweighted fit sets aside, given their p-values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._support import Array, special
from .parts import LEADING, MINOR, RESIDUAL
from .trimming import Trimming

CORE = 0.6
DISCOVERY_RATE = 0.1
MIN_CURVES = 10


def least(extremeness: Array) -> Array:
    """The core. Curves that may not be part of it are infinitely extreme."""
    eligible = np.isfinite(extremeness)
    return eligible & (extremeness <= np.sort(extremeness)[math.ceil(CORE * eligible.sum()) - 1])


def least_of_each_kind(extremeness: Array, long: Array) -> Array:
    """Curves too short to have residuals face one test fewer. Left to compete, they would crowd out the long
    ones, and σ² would shrink toward the few that remained."""
    if min(long.sum(), (~long).sum()) < MIN_CURVES:
        return least(extremeness)
    chosen = np.empty(len(long), bool)
    for kind in (long, ~long):
        chosen[kind] = least(extremeness[kind])
    return chosen


def strict_level(log_p: Array) -> float:
    """The usual cut-off after a high-breakdown start, whatever the p-values."""
    return 0.025


def discovery_level(log_p: Array) -> float:
    """Benjamini and Hochberg's threshold; its first step where nothing is found."""
    steps = DISCOVERY_RATE * np.arange(1, len(log_p) + 1) / len(log_p)
    return float(steps[np.flatnonzero(np.sort(log_p) <= np.log(steps)).max(initial=0)])


def doubtful_level(log_p: Array) -> float:
    return max(discovery_level(log_p), 0.007)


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
    """``log_p`` and ``degrees`` are by part."""
    residual = rule(log_p[RESIDUAL])
    # A curve of the wrong shape has meaningless scores, which must not tighten the test of the others'.
    well_shaped = (log_p[RESIDUAL] > math.log(residual)) | least(-log_p[RESIDUAL])
    levels = (rule(log_p[LEADING, well_shaped]), rule(log_p[MINOR, well_shaped]), residual)
    margins = log_p - np.log(levels)[:, None]
    if not degrees[MINOR].any():
        margins[MINOR] = np.inf
    margin = margins.min(axis=0)
    kept = (margin > 0) | least_of_each_kind(-margin, degrees[RESIDUAL] > 0)
    leading, minor, noise = (_correction(level, counts[kept]) for level, counts in zip(levels, degrees, strict=True))
    minor_share = degrees[MINOR].sum() / max(degrees[:RESIDUAL].sum(), 1.0)
    factors = (float(leading + minor_share * (minor - leading)), noise)
    return Trimming(kept, levels, factors, at_limit=bool((kept & (margin <= 0)).any()))
