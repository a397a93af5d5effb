"""Automatic knots: how many, where they go, and how they bridge stretches of time without data.

The roughness penalty carries a function's slope on into a gap. After a steep rise and over a long gap, that takes it
far from any value that was seen. A bridge lets the function turn at each edge instead, and stiffens it in between.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array
from ..data.curves import Curves
from ..data.ragged import curve_of_rows
from ..errors import DataError, DataWarning, Finding, warn
from .basis import Basis
from .settings import Settings
from .space import Space, unit_positions

_FEWEST, _MOST = 12, 25  # knots that a smoothed fit starts with
_FINEST = 1e-6  # share of the domain; between closer knots, the roughness is lost in rounding error
_CLOSEST = 0.05  # two knots, as a share of what equal spacing would give
_LEAST_OBSERVED = 1e-3  # share of the domain
_LONG = 5.0  # times the median step between distinct times; the steps of a regular schedule are no gaps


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


def warn_of_a_gap(space: Space, curves: Curves) -> None:
    """Automatic knots adapt to a gap and so hide it; the user should still know."""
    filled = np.flatnonzero(np.bincount((space.positions(curves.times) * 200).astype(int)))
    gaps = np.diff(filled)
    if len(gaps) > 8 and gaps.max() > max(40, _LONG * np.median(gaps)):
        edges = filled[gaps.argmax() : gaps.argmax() + 2] + np.array([1, 0])
        first, last = (space.describe(space.start + space.width * edge / 200) for edge in edges)
        warn(f"There are no data between times {first} and {last}: the fit there is interpolated.", DataWarning)


def check_not_all_gap(schedule: Schedule, stray: Finding | None) -> None:
    """Splines fine enough for such data would have a roughness that is mostly rounding error."""
    curves, positions, domain = schedule.curves, schedule.positions, schedule.domain
    if schedule.step > _LEAST_OBSERVED or (gaps := np.diff(positions)).max(initial=0) < 1 - _LEAST_OBSERVED:
        return
    if stray is not None:
        raise DataError(stray.advice)
    first, last = map(curves.axis.describe, domain[0] + (domain[1] - domain[0]) * positions[gaps.argmax() :][:2])
    raise DataError(
        f"There are no data between times {first} and {last}, which is over {1 - _LEAST_OBSERVED:.1%} of the domain. "
        "Shift the later times to shorten the gap, or fit the two parts apart."
    )


def find_gaps(positions: Array, periodic: bool) -> Array:
    """(gaps, 2): their edges, from sorted distinct positions. On a cycle the last may end beyond 1."""
    if periodic:
        positions = np.append(positions, positions[0] + 1)
    steps = np.diff(positions)
    long = steps > _LONG * np.median(steps)
    return np.column_stack([positions[:-1][long], positions[1:][long]])


def bridged(basis: Basis, gaps: Array, stiffness: Array) -> Basis:
    """With a corner allowed at each edge of ``gaps``, and the penalty within them multiplied by ``stiffness``."""
    near = np.diff(basis.breaks).min() / 20  # knots any closer to a corner would make it singular
    edges = np.array([crowd.mean() for crowd in crowds(gaps.ravel(), near)])
    if not basis.periodic:
        edges = edges[(near < edges) & (edges < 1 - near)]
    knots, reach = np.array(basis.interior), near / 10
    knots = knots[~_within(knots, gaps + [-near, near], basis.periodic).any(axis=1)]
    corners = (edges[:, None] + np.linspace(-reach, reach, basis.degree)).ravel() % 1.0
    knots = np.sort(np.append(knots, corners[(reach / 2 < corners) & (corners < 1 - reach / 2)]))
    middles = (np.append(0.0, knots) + np.append(knots, 1.0)) / 2
    factors = np.where(_within(middles, gaps, basis.periodic), stiffness, 1.0).max(axis=1)
    # A corner then costs as much as the same turn would, spread over the whole domain.
    factors[_within(middles, edges[:, None] + [-reach, reach], basis.periodic).any(axis=1)] = 2 * reach
    return Basis(tuple(knots.tolist()), basis.degree, basis.periodic, tuple(factors.tolist()))


def _within(positions: Array, stretches: Array, periodic: bool) -> Array:
    """(positions, stretches)."""
    beyond = positions[:, None] - stretches[:, 0]
    return (beyond % 1.0 if periodic else np.where(beyond < 0, np.inf, beyond)) < stretches[:, 1] - stretches[:, 0]
