"""From a row for each observation to curves: sorted, checked, and without what is missing."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._display import listing, plural
from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
from ..limits import check_choice
from . import outcomes, ragged
from .censored import NO_LIMITS, checked_limits, within_limits
from .columns import any_column, as_frame, as_list, frame_column, is_polars, joined_ids
from .covariates import Subjects, by_curve, completed
from .faults import Rows, warn_of_mixed_rows
from .ids import as_index, row_order, sorted_codes
from .outcomes import NUMBERS, ByOutcome, columns_for, for_each_outcome, named_by_outcome
from .ragged import Kind, Names, Ragged, id_of_row, keep_rows, take, with_rows
from .selection import checked_where, matching
from .timeaxis import MICROSECONDS_A_DAY, TimeAxis
from .times import checked_time_labels, column_of_times, joined_times

NO_OFFSETS = np.zeros(1, int)  # of rows that are not yet sorted into curves


def with_limits(curves: Kind, limits: Any) -> Kind:
    if (limits := checked_limits(limits)) == NO_LIMITS:
        return curves
    values, sides = within_limits(curves.values, curves.censored, limits)
    return replace(curves, values=values, censored=sides, _limits=limits)


def from_rows(ids: pd.Series, rows: Kind) -> Kind:
    """Sort the rows fully, so that their order cannot reach even the last digit of a result."""
    codes, labels = sorted_codes(ids)
    further = [key for key in (rows.censored, rows.errors, rows.trials, rows.exposure) if key is not None]
    keys = (rows.values, rows.times, codes)
    if rows._outcome_codes is not None:
        order = np.lexsort((*further, rows.values, rows.times, rows._outcome_codes, codes))
    else:
        order = np.lexsort((*further, *keys)) if further else row_order(*keys[::-1])
    nameless = int((codes < 0).sum())
    order = order[nameless:]
    offsets = np.concatenate([[0], np.cumsum(np.bincount(codes[order], minlength=len(labels)))])
    return cleaned(replace(with_rows(rows, order, offsets), _ids=as_index(labels)), nameless)


def _check_numbers(curves: Ragged, complete: Array) -> None:
    for name, noun in (("errors", "error"), ("trials", "number of trials"), ("exposure", "exposure")):
        if (numbers := getattr(curves, name)) is None:
            continue
        used, codes = complete, curves._outcome_codes
        if codes is not None:  # an outcome that has none has zeros throughout
            used = complete & np.isin(codes, codes[numbers != 0])
        zero = "If 0 means unknown, give a typical error; if it means exact, a very small one."
        for faulty, kind, cure in [
            (np.isnan(numbers), "a missing", f"Give such a point a typical {noun}, or drop its row."),
            (numbers == 0, "a zero", zero if name == "errors" else "Drop that row, which tells nothing."),
            (numbers < 0, "a negative", f"If that is a code for missing, give a typical {noun}, or drop the row."),
            (numbers > 1e100, "an infinite", "Drop that row."),
        ]:
            ragged.refuse_rows(curves, faulty & used, f"{kind} {noun}", cure)


def cleaned(curves: Kind, nameless: int = 0) -> Kind:
    """Refuse infinities; drop what is missing, and say how much."""
    complete = np.isfinite(curves.times) & np.isfinite(curves.values)
    _check_numbers(curves, complete)
    if complete.all() and curves.n_obs.all() and len(curves) and not nameless:
        return curves
    for name, column in ((curves.names.time, curves.times), (curves.names.value, curves.values)):
        if (infinite := np.isinf(column)).any():
            raise DataError(
                f"Curve {id_of_row(curves, int(infinite.argmax()))!r} has an infinite {name} "
                f"({infinite.sum():,} in all), as the log of 0 gives. Correct it, or set it to NaN to drop it."
            )
    if not complete.any():
        raise DataError("There is no complete observation, with an id, a time and a value. Check the columns.")
    curves = keep_rows(curves, complete)
    losses = []
    if dropped := int((~complete).sum()) + nameless:
        losses.append(f"{plural(dropped, 'observation')} with a missing {'id, ' if nameless else ''}time or value")
    if (empty := curves.n_obs == 0).any():
        losses.append(f"{plural(int(empty.sum()), 'empty curve')} ({listing(curves.ids[empty].tolist())})")
        curves = take(curves, np.flatnonzero(~empty))
    warn(f"Dropped {' and '.join(losses)}.", DataWarning)
    return curves


def from_long_table(kind: type[Kind], frame: Any, id: Any, time: Any, value: Any, **options: Any) -> Kind:
    """The arguments are those of ``Curves.from_frame``."""
    limits, outcome, subject, time_labels = (options[name] for name in ("limits", "outcome", "subject", "time_labels"))
    beside = {role: options[role] for role in (*NUMBERS, "censored")}
    if (origin := options["origin"]) is not None:
        check_choice(origin, "origin", ("first",))
    whole = frame = as_frame(frame)
    keys, where = id if isinstance(id, list) and id else [id], checked_where(options["where"])
    ids = all_ids = joined_ids([frame_column(frame, key, "id") for key in keys])
    kept = np.arange(len(ids))
    if where:
        kept = np.flatnonzero(matching(where, lambda name: frame_column(whole, name, "where")))
        frame, ids = frame[kept] if is_polars(frame) else frame.iloc[kept], ids.iloc[kept]
    time_keys, named_times = time if isinstance(time, list) and time else [time], checked_time_labels(time_labels)
    times = joined_times({key: column_of_times(frame_column(frame, key, "time"), named_times) for key in time_keys})
    extra, wide = list(dict.fromkeys(as_list(options["covariates"]))), isinstance(value, list)
    if wide and outcome is not None:
        raise DataError("With outcome=, all the values are in one column. Name that alone, or leave outcome= out.")
    rows: Any = slice(None)
    labels: dict[str, Any] = {}
    if wide or outcome is not None:
        stack = partial(outcomes.a_column_each, frame) if wide else partial(outcomes.a_row_each, frame, outcome)
        stacked = stack(value, beside, limits)
        rows, measured, limits = stacked.rows, stacked.measured, stacked.limits
        labels = {"_outcome_names": stacked.names, "_outcome_codes": stacked.codes}
    else:
        limits = checked_limits(for_each_outcome(limits, [value], "limits")[0])
        measured = outcomes.measured_in(frame, value, beside, limits)
    values, further = [value], [*beside.values(), outcome]
    if wide:
        values, further = value, [own for role, given in beside.items() for own in columns_for(given, value, role)]
        beside = {role: named_by_outcome(given, value, role) for role, given in beside.items()}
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
    curves = with_sources(replace(curves, _limits=limits), beside | {"outcome": outcome}, where, time_labels, origin)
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
    warn_of_mixed_rows(mixed, list(where), ragged.times_repeat(curves))
    return ragged.without_unused_outcomes(curves if origin is None else _from_first(curves), announce=True)


def _other_columns(frame: Any, named: set[Any]) -> list[Any]:
    names = [*frame.columns, *([] if is_polars(frame) else filter(None, frame.index.names))]
    return [name for name, count in Counter(names).items() if count == 1 and name not in named]


def with_sources(curves: Kind, columns: dict[str, Any], where: Any, time_labels: Any, origin: str | None) -> Kind:
    """With the names of their further ``columns`` and how their rows were read, so that new curves are read alike."""
    names: Any = {role: own if own is None or isinstance(own, ByOutcome) else str(own) for role, own in columns.items()}
    reading = (tuple(where.items()), tuple((time_labels or {}).items()), origin)
    error_name = names["error"] if isinstance(names["error"], str) else "error"
    curves = replace(curves, error_name=error_name, _censored_name=names["censored"], _outcome_column=names["outcome"])
    return replace(curves, _size_names=(names["trials"], names["exposure"]), _reading=reading if any(reading) else ())


def _from_first(curves: Kind) -> Kind:
    times = curves.times - np.repeat(np.minimum.reduceat(curves.times, curves.offsets[:-1]), curves.n_obs)
    if curves.axis.kind == "number":
        return replace(curves, times=times)
    # Equal durations must be equal numbers, whatever day they began on.
    return replace(curves, times=np.rint(times * MICROSECONDS_A_DAY) / MICROSECONDS_A_DAY, axis=TimeAxis("timedelta"))
