"""Rows that are valid but probably not meant: repeated ones, stray times, and rows of several kinds in one table."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._display import listing, plural
from .._support import Array, pd, special, spread_picks
from ..errors import DataWarning, Finding, warn
from .ragged import Ragged, curve_of_rows, id_of_row, repeated_rows
from .selection import comparable, is_blank

STRAY_TIME = "stray time"
_CHANCE = 1e-3  # of taking rounded replicates for repeated rows
_MANY = 0.01  # of the rows
_TRIMMED = 0.05  # of the times at each end, to leave their usual range
_FAR = 3.0  # such ranges
_ENOUGH = 1000  # times to find it from
_MARKS = ("MDV", "EVID")  # in NONMEM's layout, both are 0 for an observation
_TEST_NAMES = re.compile(r"PARAMCD|[A-Z]{2}TESTCD|DVID")  # in CDISC's and NONMEM's layouts
_FALSE_ALARM = 1e-4  # its chance, from one column
_SHARE = 0.2  # of the variance between rows of one time, below which a difference is not worth a warning
_MOST_TIED = 5000  # times that repeat


def faults(curves: Ragged, cyclic: bool) -> list[Finding]:
    """On a ``cyclic`` domain no time is far away."""
    found = [_repeats(curves), None if cyclic else _stray_times(curves)]
    return [fault for fault in found if fault is not None]


def _repeats(curves: Ragged) -> Finding | None:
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


def _ties_by_chance(curves: Ragged) -> float:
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


def _stray_times(curves: Ragged) -> Finding | None:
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
    rising = np.sort(times[spread_picks(_ENOUGH, len(times))])
    trimmed = min(int(_TRIMMED * len(rising)) + 1, (len(rising) - 1) // 2)
    return rising[trimmed], rising[-1 - trimmed]


class Rows(NamedTuple):
    ids: Any
    times: Any
    values: Array
    outcomes: Any  # or None
    others: Sequence[Any]  # the names of the columns that have no part
    cells: Callable[[Any, Array], pd.Series]  # of such a column, at these rows


def warn_of_mixed_rows(rows: Rows, filtered: Sequence[Any], times_repeat: bool) -> None:
    if not rows.others:
        return
    observed = np.flatnonzero(~np.isnan(rows.values))
    marks = [name for name in rows.others if str(name).upper() in _MARKS and name not in filtered]
    if message := _events(rows, sorted(marks, key=lambda name: _MARKS.index(str(name).upper())), observed):
        warn(message, DataWarning)
        return
    candidates = [name for name in rows.others if _TEST_NAMES.fullmatch(str(name).upper()) and rows.outcomes is None]
    split = [name for name in candidates if len(set(map(comparable, rows.cells(name, observed).unique()))) > 1]
    if not split and times_repeat:
        split = _splitting(rows, observed[pd.notna(np.asarray(rows.times)[observed])])
    if split:
        warn(_pooled(split[0], rows.cells(split[0], observed), rows.values[observed]), DataWarning)


def _events(rows: Rows, names: list[Any], observed: Array) -> str | None:
    marked, cure = np.zeros(len(observed), bool), {}
    for name in names:
        codes, cells = pd.factorize(rows.cells(name, observed), use_na_sentinel=False)
        own = np.array([comparable(cell) != 0 and not is_blank(cell) for cell in cells])[codes]
        if (own & ~marked).any():
            kept = list(dict.fromkeys(None if is_blank(cell) else 0 for cell in cells[np.unique(codes[~own])]))
            marked, cure[name] = marked | own, kept[0] if len(kept) == 1 else [0, None]
    if not cure:
        return None
    return (
        f"Column {listing(list(cure))} marks {plural(int(marked.sum()), 'row')} as doses or other events, but their "
        f"values were read as observations. Leave them out with where={cure!r}."
    )


def _splitting(rows: Rows, observed: Array) -> list[Any]:
    """The columns that explain the differences between rows of one curve and time, the best first."""
    curve = pd.factorize(pd.Series(rows.ids))[0][observed]
    keys = {"curve": curve, "time": np.asarray(rows.times)[observed]}
    keys |= {} if rows.outcomes is None else {"outcome": pd.factorize(pd.Series(rows.outcomes))[0][observed]}
    group = pd.DataFrame(keys).groupby(list(keys)).ngroup().to_numpy()
    tied = np.isin(group, np.flatnonzero(np.bincount(group) > 1)[:_MOST_TIED])
    if not tied.any():
        return []
    group, curve, observed = pd.factorize(group[tied])[0], curve[tied], observed[tied]
    ranks, shares = pd.Series(rows.values[observed]).rank().to_numpy(), {}
    for name in rows.others:
        try:
            level = pd.factorize(rows.cells(name, observed), use_na_sentinel=False)[0]
        except TypeError:  # a column of lists
            continue
        if _could_name_kinds(level, group, ranks):
            # Two tests may differ alike in all subjects, or in each subject in its own way.
            shares[name] = max(_share(ranks, group, level, block) for block in (0 * curve, curve))
    return sorted((name for name in shares if shares[name] > _SHARE), key=lambda name: -shares[name])


def _could_name_kinds(level: Array, group: Array, ranks: Array) -> bool:
    """It varies within most times, has few levels, and is no copy of the values."""
    varies = pd.Series(level).groupby(group).nunique() > 1
    is_copy = level.max() > 1 and (pd.Series(ranks).groupby(level).nunique() == 1).all()
    return varies.mean() >= 0.5 and level.max() < 2 * np.bincount(group).max() and not is_copy


def _share(ranks: Array, group: Array, level: Array, block: Array) -> float:
    """The adjusted R² of each block's levels within groups, or 0 if an F test does not bear it out."""
    centred = ranks - pd.Series(ranks).groupby(group).transform("mean").to_numpy()
    cells = pd.Series(centred).groupby([block, level])
    total, residual = np.sum(centred**2), np.sum((centred - cells.transform("mean").to_numpy()) ** 2)
    total_df, model_df = len(ranks) - group.max() - 1, cells.ngroups - len(np.unique(block))
    if not total or not 0 < model_df < total_df:
        return 0.0
    p_value = special.betainc((total_df - model_df) / 2, model_df / 2, residual / total)
    return float(1 - residual / total * total_df / (total_df - model_df)) if p_value < _FALSE_ALARM else 0.0


def _pooled(name: Any, cells: pd.Series, values: Array) -> str:
    codes, levels = pd.factorize(cells, use_na_sentinel=False)
    labels = [None if comparable(level) == "" else level for level in levels.tolist()]
    means = pd.Series(values).groupby(codes).mean()
    shown = ", ".join(f"{mean:.4g} for {label!r}" for label, mean in zip(labels[:5], means, strict=False))
    return (
        f"Column {name!r} splits the rows into {len(labels)} groups with different values, which were pooled. The "
        f"mean is {shown}. Keep one group with where={ {name: labels[0]}!r}, or model them together with "
        f"outcome={name!r}. If they are different subjects, add the column to id=."
    )
