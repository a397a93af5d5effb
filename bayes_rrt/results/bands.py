"""Bands and intervals from draws of the parameters."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._support import Array, pd, special
from ..core.space import Space
from ..limits import check_probability

_CHUNK = 2000  # times at once


def t_quantile(level: float, df: Any) -> Any:
    return special.stdtrit(df, (1 + level) / 2)


def band(
    space: Space,
    times: Array,
    derivative: int,
    center: Array,
    draws: Array,
    level: float,
    simultaneous: bool,
    df: float | None,
) -> pd.DataFrame:
    """A band for the spline with coefficients ``center`` (p,), whose uncertainty ``draws`` (draws, p) show.

    With ``df``, a confidence band of t times the root mean square departure; without, posterior quantiles.
    A simultaneous band holds over the whole domain, whichever times are asked for.
    """
    check_probability(level, "level")
    departures = draws - center
    root = np.linalg.qr(departures / math.sqrt(len(draws)), mode="r")

    def spread(design: Array) -> Array:
        return np.linalg.norm(design @ root.T, axis=1)

    critical = 0.0 if df is None else t_quantile(level, df)
    if simultaneous:
        everywhere = space.design(space.grid(max(101, 5 * space.basis.size)), derivative)
        worst = (np.abs(departures @ everywhere.T) / spread(everywhere).clip(1e-300)).max(axis=1)
        largest = np.quantile(worst, level)
        critical = largest if df is None else max(critical, special.stdtrit(df, special.ndtr(min(largest, 8.0))))
    chunks = [np.empty((3, 0))]
    for first in range(0, len(times), _CHUNK):
        design = space.design(times[first : first + _CHUNK], derivative)
        estimate = design @ center
        reach = critical * spread(design)
        lower, upper = estimate - reach, estimate + reach
        if df is None:
            low, high = np.quantile(draws @ design.T, [(1 - level) / 2, (1 + level) / 2], axis=0)
            lower, upper = (np.minimum(lower, low), np.maximum(upper, high)) if simultaneous else (low, high)
        chunks.append(np.stack([estimate, lower, upper]))
    index = pd.Index(space.axis.decode(times), name="time")
    return pd.DataFrame(np.hstack(chunks).T, index=index, columns=["estimate", "lower", "upper"])
