"""From distances to p-values.

Under Normal data a curve's distance is χ²_m times one factor common to all curves (Theorem 1). The t model's
own distribution, F(m, ν), is no use as a reference: at ν = 1 it expects outliers and flags none.
"""

import numpy as np

from .._support import Array, special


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
