"""Rows that are valid but probably not meant: repeated ones, and times far from all the others."""

from __future__ import annotations

import numpy as np

from .._display import plural
from .._support import Array, special, spread_picks
from ..errors import Finding
from .curves import Curves
from .ragged import curve_of_rows, id_of_row, repeated_rows

STRAY_TIME = "stray time"
_CHANCE = 1e-3  # of taking rounded replicates for repeated rows
_MANY = 0.01  # of the rows
_TRIMMED = 0.05  # of the times at each end, to leave their usual range
_FAR = 3.0  # such ranges
_ENOUGH = 1000  # times to find it from


def faults(curves: Curves, cyclic: bool) -> list[Finding]:
    """On a ``cyclic`` domain no time is far away."""
    found = [_repeats(curves), None if cyclic else _stray_times(curves)]
    return [fault for fault in found if fault is not None]


def _repeats(curves: Curves) -> Finding | None:
    repeated = np.flatnonzero(repeated_rows(curves))
    if not len(repeated) or special.gammainc(len(repeated), 2 * _ties_by_chance(curves)) > _CHANCE:
        return None
    row, n_curves = int(repeated[0]), len(np.unique(curve_of_rows(curves)[repeated]))
    return Finding(
        "repeated rows",
        f"The id, time and value of another row are repeated by {plural(len(repeated), 'row')} in "
        f"{plural(n_curves, 'curve')}, as after a join; the first is {curves.values[row]:g} at time "
        f"{curves.axis.describe(curves.times[row])} in curve {id_of_row(curves, row)!r}. Such duplicates pass for "
        "replicates with no noise, and many of them make the noise too small and the flags too many.",
        "Unless they are separate measurements, fit curves.drop_duplicates(), or give the command --drop-duplicates.",
        serious=len(repeated) >= _MANY * len(curves.times),
    )


def _ties_by_chance(curves: Curves) -> float:
    """How many replicates would agree exactly, because values are rounded or piled at a limit."""
    curve = curve_of_rows(curves)
    order = np.lexsort((curves.values, curves.times, curve))
    steps, same_curve = np.abs(np.diff(curves.values[order])), np.diff(curve) == 0
    replicate = same_curve & (np.diff(curves.times[order]) == 0)
    successive = steps[same_curve & ~replicate]
    piled = replicate.sum() * np.count_nonzero(successive == 0) / max(len(successive), 1)
    levels = np.diff(np.unique(curves.values))
    rounded = np.count_nonzero(replicate & (steps > 0) & (steps < 1.5 * levels.min(initial=np.inf)))
    return float(max(piled, rounded))


def _stray_times(curves: Curves) -> Finding | None:
    times = curves.times
    low, high = _usual_range(times)
    before, after = low - _FAR * (high - low), high + _FAR * (high - low)
    if low == high or (before <= times.min() and times.max() <= after):
        return None
    stray, describe = (times < before) | (times > after), curves.axis.describe
    row, rest = int(np.argmax(np.maximum(low - times, times - high))), times[~stray]
    count = f" ({stray.sum():,} such times in all)" if stray.sum() > 1 else ""
    return Finding(
        STRAY_TIME,
        f"Curve {id_of_row(curves, row)!r} has the time {describe(times[row])}{count}, while the others lie between "
        f"{describe(rest.min())} and {describe(rest.max())}. The domain stretches to hold it, so the components and "
        "their eigenvalues mostly describe times without data.",
        "Correct the time, or leave that row out.",
        serious=True,
    )


def _usual_range(times: Array) -> tuple[float, float]:
    picks = spread_picks(_ENOUGH, len(times)) if len(times) > _ENOUGH else slice(None)
    rising = np.sort(times[picks])
    trimmed = min(int(_TRIMMED * len(rising)) + 1, (len(rising) - 1) // 2)
    return rising[trimmed], rising[-1 - trimmed]
