"""Stretches of time without data, and splines that bridge them.

The roughness penalty carries a function's slope on into a gap. After a steep rise and over a long gap, that takes it
far from any value that was seen. A bridge lets the function turn at each edge instead, and stiffens it in between.
"""

from __future__ import annotations

import numpy as np

from .._support import Array
from ..data.curves import Curves
from ..errors import DataError, DataWarning, Finding, warn
from .basis import Basis
from .knots import Schedule, crowds
from .space import Space

_LEAST_OBSERVED = 1e-3  # share of the domain
_LONG = 5.0  # times the median step between distinct times; the steps of a regular schedule are no gaps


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
