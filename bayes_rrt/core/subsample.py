"""Subsamples that depend on what was observed, and not on the ids, row order, units, sign or direction of time."""

import numpy as np

from .._support import GOLDEN, Array, median
from ..data.curves import Curves
from ..data.ragged import rows_of

_PILOT_CURVES = 250


def _at_even_ranks(count: int, marks: Array) -> Array:
    order = np.argsort(marks)
    return order if len(order) <= count else order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]


def stratified(count: int, marks: Array) -> Array:
    """Rising positions of at most ``count`` items, at evenly spaced quantiles of ``marks``."""
    return np.arange(len(marks)) if len(marks) <= count else np.sort(_at_even_ranks(count, marks))


def pilot_rows(count: int, curves: Curves, start: float, stop: float) -> Array:
    """About ``count`` observations, from curves at every distance from the middle of the values."""
    if len(curves.values) <= count:
        return np.arange(len(curves.values))
    starts, sizes = curves.offsets[:-1], curves.n_obs
    # The root and the weight by time keep rounded or standardised curves from tying. All is done in place.
    terms = curves.values - median(np.add.reduceat(curves.values, starts) / sizes)
    weights = curves.times - (start + stop) / 2
    np.abs(weights, out=weights)
    weights += stop - start
    terms *= weights
    marks = np.add.reduceat(np.sqrt(np.abs(terms, out=terms), out=terms), starts)
    chosen = _at_even_ranks(max(_PILOT_CURVES, int(count / sizes.mean())), marks)
    rows, _ = rows_of(curves, chosen)
    rank = np.repeat(np.arange(1, len(chosen) + 1), sizes[chosen])
    keys = GOLDEN * (rank + 1000 * weights[rows] / (stop - start))
    return rows[keys - np.floor(keys) < count / len(rows)]
