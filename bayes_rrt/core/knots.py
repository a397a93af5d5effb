"""Where automatic knots go, and how many a fit starts with."""

from __future__ import annotations

import numpy as np

from .._support import Array
from ..data.curves import Curves
from .settings import Settings
from .space import spread_picks, unit_positions

_MOST_TIMES = 100_000
_LEAST_GAP = 0.05  # between knots, as a share of what equal spacing would give


def distinct_positions(curves: Curves, domain: tuple[float, float], periodic: bool) -> Array:
    """The observed times on [0, 1], sorted; of very many, a spread that includes the first and the last."""
    times = curves.times
    if len(times) > _MOST_TIMES:
        sample = np.append(times[spread_picks(_MOST_TIMES, len(times))], [times.min(), times.max()])
        times = sample if len(np.unique(sample)) > 100 else times
    return np.unique(unit_positions(times, domain, periodic))


def at_quantiles(positions: Array, count: int) -> tuple[float, ...]:
    """Up to ``count`` interior knots, with equally many distinct times between them; at most one for each time."""
    count = min(count, max(len(positions) - 2, 0))
    candidates = np.interp(np.linspace(0, len(positions) - 1, count + 2), np.arange(len(positions)), positions)
    gap = max(_LEAST_GAP * (positions[-1] - positions[0]) / (count + 1), 1e-6)
    knots = [candidates[0]]
    for knot in candidates[1:-1]:
        if knots[-1] + gap <= knot <= candidates[-1] - gap:
            knots.append(knot)
    return tuple(map(float, knots[1:]))


def smoothed_count(curves: Curves) -> int:
    """Only a start: the fit adds knots for as long as its residuals ask for them."""
    return min(int(np.clip(np.median(curves.n_obs) / 8, 12, 25)), len(curves.times) // 8)


def unsmoothed_count(settings: Settings, curves: Curves, distinct: int) -> int:
    """Grows with the observations at the usual N^(1/5) rate, and with the density of single curves."""
    wanted = max(len(curves.times) ** 0.2, float(np.median(curves.n_obs)) / 5)
    extra = 1 if settings.periodic else settings.degree + 1
    return int(np.clip(min(round(wanted), max(0.75 * distinct, min(distinct, 6)) - extra), 0, 20))
