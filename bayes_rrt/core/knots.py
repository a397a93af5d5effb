"""Where automatic knots go, and how many a fit starts with."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array
from ..data.curves import Curves
from ..data.ragged import curve_of_rows
from .settings import Settings
from .space import unit_positions

_FEWEST, _MOST = 12, 25  # knots that a smoothed fit starts with
_FINEST = 1e-6  # share of the domain; between closer knots, the roughness is lost in rounding error
_CLOSEST = 0.05  # two knots, as a share of what equal spacing would give


@dataclass(frozen=True, eq=False)
class Schedule:
    """When the curves were observed, on [0, 1]."""

    curves: Curves
    domain: tuple[float, float]
    periodic: bool

    @cached_property
    def positions(self) -> Array:
        """The distinct times, sorted. Those that differ by rounding error count once."""
        positions = np.sort(unit_positions(np.unique(self.curves.times), self.domain, self.periodic))
        return positions[np.diff(positions, prepend=-1.0) > 1e-12]

    @cached_property
    def step(self) -> float:
        """The median time from one point of a curve to the next. Infinite if no curve has two times."""
        times, curve = self.curves.times, curve_of_rows(self.curves)
        steps, within = np.diff(times), np.diff(curve) == 0
        if (steps[within] < 0).any():
            steps = np.diff(times[np.lexsort((times, curve))])
        steps = steps[within & (steps > 0)]
        return float(np.median(steps)) / (self.domain[1] - self.domain[0]) if len(steps) else math.inf


def at_quantiles(positions: Array, count: int, step: float = math.inf) -> tuple[float, ...]:
    """Up to ``count`` interior knots, with equally many distinct times between them; at most one for each time.

    Knots that would crowd into the scatter about one visit are thinned. ``step``, the usual time between a curve's
    points, tells that from a short stretch of many visits, as next to a long gap.
    """
    count, ranks = min(count, max(len(positions) - 2, 0)), np.arange(len(positions))
    candidates = np.interp(np.linspace(0, ranks[-1], count + 2), ranks, positions)
    closest = max(min(_CLOSEST * (positions[-1] - positions[0]) / (count + 1), step / 4), _FINEST)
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
