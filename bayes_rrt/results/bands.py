"""Bands for a spline, from draws of its coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, pd, special
from ..core.parameters import Draws
from ..core.space import Space
from ..limits import check_probability

_CHUNK = 2000  # times at once


class Uncertainty(NamedTuple):
    draws: Draws
    df: float | None = None  # of the t quantile in a confidence band; None takes posterior quantiles
    # The sandwich is noisy where few curves are observed. The model's own variance, brought to the same
    # average over the domain, is its floor.
    floor: Draws | None = None


def t_quantile(level: float, df: Any) -> Any:
    return special.stdtrit(df, (1 + level) / 2)


def _spread(departures: Array) -> Callable[[Array], Array]:
    """From a design matrix to the root mean square departure at its times."""
    root = np.asarray(np.linalg.qr(departures / math.sqrt(len(departures)), mode="r"))
    return lambda design: np.linalg.norm(design @ root.T, axis=1).clip(1e-300)


def band(
    space: Space,
    times: Array,
    center: Array,
    coefficients_of: Callable[[Draws], Array],
    uncertainty: Uncertainty,
    *,
    level: float,
    simultaneous: bool,
    derivative: int,
) -> pd.DataFrame:
    """A simultaneous band holds over the whole domain, whichever times are asked for."""
    check_probability(level, "level")
    draws, df = coefficients_of(uncertainty.draws), uncertainty.df
    everywhere = space.design(space.grid(max(101, 5 * space.basis.size)), derivative)
    spread = _spread(draws - center)
    floor = spread if uncertainty.floor is None else _spread(coefficients_of(uncertainty.floor) - center)
    floor_scale = math.sqrt(np.mean((spread(everywhere) / floor(everywhere)) ** 2))
    critical = 0.0 if df is None else t_quantile(level, df)
    if simultaneous:
        largest = np.quantile((np.abs((draws - center) @ everywhere.T) / spread(everywhere)).max(axis=1), level)
        critical = largest if df is None else max(critical, special.stdtrit(df, special.ndtr(min(largest, 8.0))))
    chunks = [np.empty((3, 0))]
    for first in range(0, len(times), _CHUNK):
        design = space.design(times[first : first + _CHUNK], derivative)
        estimate, reach = design @ center, critical * np.maximum(spread(design), floor_scale * floor(design))
        lower, upper = estimate - reach, estimate + reach
        if df is None:
            low, high = np.quantile(draws @ design.T, [(1 - level) / 2, (1 + level) / 2], axis=0)
            lower, upper = (np.minimum(lower, low), np.maximum(upper, high)) if simultaneous else (low, high)
        chunks.append(np.stack([estimate, lower, upper]))
    index = pd.Index(space.axis.decode(times), name="time")
    return pd.DataFrame(np.hstack(chunks).T, index=index, columns=["estimate", "lower", "upper"])
