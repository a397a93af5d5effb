"""Where automatic knots go, and how many a fit starts with."""

from __future__ import annotations

import numpy as np

from .._support import Array
from ..data.curves import Curves
from .settings import Settings
from .space import unit_positions

_FEWEST, _MOST = 12, 25  # knots that a smoothed fit starts with
_CLOSEST = 0.05  # two knots, as a share of what equal spacing would give


def distinct_positions(curves: Curves, domain: tuple[float, float], periodic: bool) -> Array:
    """The observed times on [0, 1], sorted. Those that differ by rounding error count once."""
    positions = np.sort(unit_positions(np.unique(curves.times), domain, periodic))
    return positions[np.diff(positions, prepend=-1.0) > 1e-12]


def at_quantiles(positions: Array, count: int) -> tuple[float, ...]:
    """Up to ``count`` interior knots, with equally many distinct times between them; at most one for each time."""
    count, ranks = min(count, max(len(positions) - 2, 0)), np.arange(len(positions))
    candidates = np.interp(np.linspace(0, ranks[-1], count + 2), ranks, positions)
    low, high = np.interp([0.05 * ranks[-1], 0.95 * ranks[-1]], ranks, positions)  # a stray time has no say
    closest = max(_CLOSEST * (high - low) / (count + 1), 1e-6)
    knots: list[float] = []
    for crowd in crowds(candidates, closest):
        room = int((crowd[-1] - crowd[0]) / closest)
        knots += np.linspace(crowd[0], crowd[-1], room + 1).tolist() if room else [float(crowd[0] + crowd[-1]) / 2]
    return tuple(knots[1:-1])


def crowds(positions: Array, closest: float) -> list[Array]:
    """Rising ``positions``, cut wherever two are at least ``closest`` apart."""
    return np.split(positions, np.flatnonzero(np.diff(positions) >= closest) + 1)


def smoothed_count(curves: Curves, distinct: int) -> int:
    """Only a start: the fit adds knots for as long as its residuals ask for them.

    A short schedule of times gets a knot for each, as a smoothing spline would.
    """
    wanted = distinct - 2 if distinct - 2 <= _MOST else int(np.clip(np.median(curves.n_obs) / 8, _FEWEST, _MOST))
    return max(min(wanted, len(curves.times) // 8), 0)


def unsmoothed_count(settings: Settings, curves: Curves, distinct: int) -> int:
    """Grows with the observations at the usual N^(1/5) rate, and with the density of single curves."""
    wanted = max(len(curves.times) ** 0.2, float(np.median(curves.n_obs)) / 5)
    extra = 1 if settings.periodic else settings.degree + 1
    return int(np.clip(min(round(wanted), max(0.75 * distinct, min(distinct, 6)) - extra), 0, 20))
