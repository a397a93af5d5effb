"""Curves from a data frame with a row for each observation."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import DataError
from ..limits import check_choice
from .by_outcome import without_unused_outcomes
from .censored import checked_limits
from .cleaning import NO_OFFSETS, from_rows
from .columns import any_column, as_frame, frame_column, is_polars, joined_ids
from .covariates import by_curve, completed, covariate_names
from .ids import as_index
from .mixed_rows import Rows, warn_of_mixed_rows
from .outcomes import (
    NUMBERS,
    ByOutcome,
    a_column_each,
    a_row_each,
    columns_for,
    for_each_outcome,
    measured_in,
    named_by_outcome,
)
from .ragged import Kind, Names, times_repeat
from .selection import checked_where, matching
from .subjects import Subjects
from .timeaxis import MICROSECONDS_A_DAY, TimeAxis
from .times import checked_time_labels, column_of_times, joined_times


def from_long_table(
    kind: type[Kind],
    frame: Any,
    id: Any,
    time: Any,
    value: Any,
    beside: dict[str, Any],
    *,
    covariates: Any,
    limits: Any,
    outcome: Any,
    where: Any,
    time_labels: Any,
    origin: str | None,
    subject: Any,
) -> Kind:
    """The arguments are those of ``Curves.from_frame``. ``beside`` has the columns that go with the values."""
    if origin is not None:
        check_choice(origin, "origin", ("first",))
    whole = frame = as_frame(frame)
    keys, where = id if isinstance(id, list) and id else [id], checked_where(where)
    ids = all_ids = joined_ids([frame_column(frame, key, "id") for key in keys])
    kept = np.arange(len(ids))
    if where:
        kept = np.flatnonzero(matching(where, lambda name: frame_column(whole, name, "where")))
        frame, ids = frame[kept] if is_polars(frame) else frame.iloc[kept], ids.iloc[kept]
    time_keys, named_times = time if isinstance(time, list) and time else [time], checked_time_labels(time_labels)
    times = joined_times({key: column_of_times(frame_column(frame, key, "time"), named_times) for key in time_keys})
    extra, wide = covariate_names(covariates), isinstance(value, list)
    if wide and outcome is not None:
        raise DataError("With outcome=, all the values are in one column. Name that alone, or leave outcome= out.")
    rows: Any = slice(None)
    labels: dict[str, Any] = {}
    if wide or outcome is not None:
        stack = partial(a_column_each, frame) if wide else partial(a_row_each, frame, outcome)
        stacked = stack(value, beside, limits)
        rows, measured, limits = stacked.rows, stacked.measured, stacked.limits
        labels = {"_outcome_names": stacked.names, "_outcome_codes": stacked.codes}
    else:
        limits = checked_limits(for_each_outcome(limits, [value], "limits")[0])
        measured = measured_in(frame, value, beside, limits)
    values, further = [value], [*beside.values(), outcome]
    if wide:
        values, further = value, [own for role, given in beside.items() for own in columns_for(given, value, role)]
        beside = {role: named_by_outcome(given, value, role) for role, given in beside.items()} | {"error": None}
        value = "value"
    if len({*keys, *time_keys, *values}) < len(keys) + len(time_keys) + len(values):
        raise DataError(f"id, time and value must be three different columns, not {listing([id, time, *values])}.")
    if {*further} & {*keys, *time_keys, *values} or {*time_keys, *values, *further} & set(extra):
        raise DataError("error=, censored=, trials=, exposure=, outcome= and covariates= need columns of their own.")
    names = Names(",".join(map(str, keys)), ",".join(map(str, time_keys)), str(value))
    axis, numbers = TimeAxis.infer(times.values, f"The times in column {time!r}", times.unit)
    ids, numbers = ids.iloc[rows], numbers[rows]
    labels |= {"censored": measured.sides} | {field: getattr(measured, field) for field in NUMBERS.values()}
    curves = from_rows(ids, kind(numbers, measured.values, NO_OFFSETS, None, names, axis, **labels))
    curves = replace(curves, _censored_name=_name(beside["censored"]), _limits=limits, _outcome_column=_name(outcome))
    curves = replace(curves, _size_names=(_name(beside["trials"]), _name(beside["exposure"])))
    kept = kept[rows]
    owners = [] if subject is None else subject if isinstance(subject, list) and subject else [subject]
    if extra or owners:
        curve = np.where(np.isnan(numbers + measured.values), -1, curves.ids.get_indexer(as_index(ids)))
        used = np.bincount(kept[curve >= 0], minlength=len(all_ids)) > 0
    if extra:
        columns = {str(name): frame_column(whole, name, "covariates") for name in extra}
        columns = {name: completed(column, all_ids, used).iloc[kept] for name, column in columns.items()}
        curves = replace(curves, _covariates=by_curve(columns, curve, curves.ids))
    if owners:
        column = joined_ids([completed(frame_column(whole, name, "subject"), all_ids, used) for name in owners])
        subjects = Subjects.from_rows(column.iloc[kept], ",".join(map(str, owners)), curve, curves.ids)
        curves = replace(curves, _subjects=subjects)
    others = _other_columns(whole, {*keys, *time_keys, *values, *further, *extra, *owners})

    def cells(name: Any, rows: Array) -> pd.Series:
        return any_column(whole, name, "where").iloc[kept[rows]]

    mixed = Rows(ids, numbers, measured.values, labels.get("_outcome_codes"), others, cells)
    warn_of_mixed_rows(mixed, list(where), times_repeat(curves))
    reading = reading_of(where, time_labels, origin)
    curves = replace(curves, error_name=_name(beside["error"]) or "error", _reading=reading)
    return without_unused_outcomes(curves if origin is None else _from_first(curves), announce=True)


def _name(column: Any) -> Any:
    return column if column is None or isinstance(column, ByOutcome) else str(column)


def _other_columns(frame: Any, named: set[Any]) -> list[Any]:
    names = [*frame.columns, *([] if is_polars(frame) else filter(None, frame.index.names))]
    return [name for name, count in Counter(names).items() if count == 1 and name not in named]


def reading_of(where: dict[Any, list[Any]], time_labels: Any, origin: str | None) -> tuple[Any, ...]:
    return (tuple(where.items()), tuple((time_labels or {}).items()), origin) if where or time_labels or origin else ()


def _from_first(curves: Kind) -> Kind:
    times = curves.times - np.repeat(np.minimum.reduceat(curves.times, curves.offsets[:-1]), curves.n_obs)
    if curves.axis.kind == "number":
        return replace(curves, times=times)
    # Equal durations must be equal numbers, whatever day they began on.
    return replace(curves, times=np.rint(times * MICROSECONDS_A_DAY) / MICROSECONDS_A_DAY, axis=TimeAxis("timedelta"))
