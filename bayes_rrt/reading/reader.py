"""Curves from long or wide tables in files."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._docstrings import TABLES, documented
from .._support import Array, pd
from ..data.cells import MISSING, Spelling
from ..data.censored import announce, checked_limits, flagged_sides
from ..data.columns import as_floats, as_list, joined_ids
from ..data.curves import Curves
from ..data.faults import Rows, warn_of_mixed_rows
from ..data.long_table import with_sources
from ..data.outcomes import NUMBERS, columns_for, named_by_outcome
from ..data.ragged import Names, outcome_codes, times_repeat
from ..data.selection import checked_where
from ..data.timeaxis import Cycles
from ..data.times import checked_time_labels
from ..errors import DataError, DataWarning, warn
from ..limits import check_choice, check_count
from .layouts import Observations, observations
from .sources import Request, read_file

_UNKNOWN_LIMITS = (-1e300, 1e300)  # where a cell such as BLQ stands until its outcome, and so its limit, is known
_SERIAL_DAYS = (10_000, 80_000)  # 1927 to 2119


@dataclass(frozen=True)
class _Column:
    """A key that reads as the column's name, but cannot clash with a covariate of that name."""

    name: str

    def __str__(self) -> str:
        return self.name


@documented(TABLES)
def read_curves(
    path: str | PathLike[str],
    id: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[str | float] = (),
    columns: Sequence[str] | None = None,
    header_rows: int = 1,
    year: int | None = None,
    serial_dates: bool | None = None,
    period: str | None = None,
    error: Any = None,
    covariates: str | Sequence[str] | None = None,
    censored: Any = None,
    limits: Any = None,
    outcome: str | None = None,
    where: Mapping[Any, Any] | None = None,
    time_labels: Mapping[Any, Any] | None = None,
    origin: str | None = None,
    trials: Any = None,
    exposure: Any = None,
    subject: str | Sequence[str] | None = None,
    not_missing: float | Sequence[float] = (),
) -> Curves:
    """Read a text, xlsx, Parquet, Stata, SAS or SPSS file, compressed or not.

    The columns that you name give its layout:

    - ``id``, ``time`` and ``value``: long, a row for each observation.
    - ``id`` alone: wide, a row for each curve, with times as the other headers.
    - ``time`` alone: wide, a column for each curve, with ids as the other headers.
    - ``time``, ``value`` and ``period``: one long series, cut as by :meth:`Curves.from_series`. With ``id``, a
      series for each subject; a curve's id is then the subject and the day or week.

    path : str or path
        The file.
    id : str or list of str, optional
        One column or several. ``""`` is a first column that has no name.
    time : str or list of str, optional
        The column of times; or a date and a time of day; or the year, month, day and any hour, minute and second.
    value : str or list of str, optional
        The column of values, or one for each outcome. A cell such as ``<50`` is censored; so, with ``limits``, is BLQ,
        ALQ, Low or High.
    sheet : str, optional
        The sheet of a workbook, the file in a zip archive, or the data set in a SAS transport file. It is needed only
        if several have the columns.
    encoding : str, optional
        This and the next three are detected; an error names the one to set when a file is ambiguous.
    delimiter : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether 03/04 is the third of April.
    missing : str, float or sequence of them
        Adds to the usual spellings of a missing value. A number matches however it is written.
    not_missing : float or sequence of floats
        Codes that an SPSS file declares as missing, but that are to be read as numbers, so that ``limits`` sees them.
    columns : sequence of str, optional
        In a wide table, the only columns of values to read.
    header_rows : int
        How many rows the header has. A column's labels are joined. With 0, the columns are named 0, 1, 2, ….
    year : int, optional
        Of the first date, where dates have none.
    serial_dates : bool, optional
        Whether the times are a spreadsheet's serial numbers of days.
    period : str, optional
        As for :meth:`Curves.from_series`.

    >>> brt.datasets.pbc_frame().to_csv("visits.csv", index=False)
    >>> len(brt.read_curves("visits.csv", id="id", time="years", value="albumin"))
    312
    """
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    wide, value_names = isinstance(value, list | tuple), _several(value)
    names = [(role, name) for role, own in (("id", id), ("time", time), ("value", value)) for name in _several(own)]
    given = {"error": error, "trials": trials, "exposure": exposure, "censored": censored}
    beside = {role: columns_for(own, value_names, role) if wide else [own] for role, own in given.items()}
    if period is not None and (time is None or value is None):
        raise DataError("period= cuts long series into curves. Name time= and value=, and id= if there are several.")
    if period is not None and origin is not None:
        raise DataError("With period=, time counts from the start of each day or week. Leave origin= out.")
    codes = MISSING | {code.strip().casefold() for code in _several(missing)}
    year = None if year is None else check_count(year, "year", 1000, 9999)
    pair = _UNKNOWN_LIMITS if isinstance(limits, Mapping) else checked_limits(limits)
    spelling = Spelling(decimal, dayfirst, year, codes, pair, time_labels=checked_time_labels(time_labels))
    spelling = replace(spelling, not_missing=as_floats(_several(not_missing), "not_missing").tolist())
    chosen = None if columns is None else _several(columns)
    header_rows, where = check_count(header_rows, "header_rows", 0, 100), checked_where(where)
    is_layout = period is not None or {role for role, _ in names} in ({"id", "time", "value"}, {"id"}, {"time"})
    for role, own in (beside | {"outcome": [outcome]}).items():
        further = [(role, str(name)) for name in own if name is not None]
        if further and role != "censored" and (id is None or time is None or value is None):
            raise DataError(f"{role}= needs a row for each observation. Name id=, time= and value= too.")
        if further and (time is None or value is None):
            raise DataError("censored= needs a row for each observation. Name time= and value= too, or give limits=.")
        names += further
    extra = list(dict.fromkeys(_several(covariates)))
    for role, own in (("covariates", extra), ("subject", _several(subject))):
        if own and id is None:
            raise DataError(f"{role}= needs a row for each observation or for each curve. Name id= too.")
        names += [(role, name) for name in own]
    # With no layout, the error lists the columns once the file is open.
    request = Request(names if is_layout else [], header_rows, spelling, encoding, delimiter)
    table, spelling, epoch = read_file(Path(path), request, sheet, map(str, where))
    labels = {role: ",".join(table.header.labels[j] for j in at) or role for role, at in table.header.columns.items()}
    rows = observations(table, spelling, chosen, where)
    times = _serials(pd.Index(rows.times.values), labels.get("time", ""), serial_dates, epoch)
    sides = _sides(rows, beside["censored"])
    ids, subjects, cycles = rows.ids, rows.subjects, None
    if period is not None:
        if not isinstance(times, pd.DatetimeIndex):
            raise DataError(f"period= needs dates with times of day in column {time!r}, not values like {times[0]}.")
        cycles, series = Cycles.of(times, period), [] if ids is None else [ids]
        ids, subjects = joined_ids([*series, pd.Series(cycles.starts)]), ids if subjects is None else subjects
        whole = ",".join(filter(None, [labels.get("id"), cycles.name]))
        labels = {"subject": labels.get("id", "")} | labels | {"id": whole, "time": "hour"}
    frame: dict[Any, Any] = dict(zip(extra, rows.covariates, strict=True))

    def key_of(column: Any) -> int | None:
        """Numbers cannot clash with the names of the covariates or the outcomes."""
        if column is None:
            return None
        frame[key := len(frame)] = column
        return key

    known = iter(rows.numbers)
    keys: dict[str, Any] = {"id": key_of(ids), "time": key_of(cycles.hours if cycles else times)}
    keys["outcome"] = key_of(rows.outcomes)
    several = {role: [key_of(None if name is None else next(known)) for name in beside[role]] for role in NUMBERS}
    several["censored"] = list(map(key_of, sides))
    keys |= {role: own if wide else own[0] for role, own in several.items()}
    frame |= dict(zip(value_names, rows.values[:, :, 0].T, strict=False))
    keys["value"] = value_names if wide else value_names[0] if value_names else key_of(rows.values[:, 0, 0])
    if subjects is not None:
        keys["subject"] = _Column(labels["subject"])
        frame[keys["subject"]] = subjects
    curves = Curves.from_frame(pd.DataFrame(frame), **keys, covariates=extra, limits=limits, origin=origin)
    _warn_of_mixed_rows(rows, times, curves)
    _check_limits_known(curves)
    names_of_rows = Names(**{role: labels[role] for role in Names._fields[: 2 if wide else 3] if role in labels})
    named = {key: named_by_outcome(own, value_names, key) if wide else labels.get(key) for key, own in given.items()}
    axis, length = replace(curves.axis, unit=rows.times.unit), cycles.length if cycles else None
    curves = replace(curves, names=names_of_rows, axis=axis, period=length)
    return with_sources(curves, named | {"outcome": labels.get("outcome")}, where, time_labels, origin)


def _warn_of_mixed_rows(rows: Observations, times: pd.Index, curves: Curves) -> None:
    if (table := rows.table) is None:
        return
    header = table.header
    named = {j for role, positions in header.columns.items() if role != "where" for j in positions}
    others = {label: j for j, label in enumerate(header.labels) if label and j not in named}
    values = max(rows.values[:, :, 0].T, key=lambda column: np.isfinite(column).sum())
    ids = np.zeros(len(values)) if rows.ids is None else rows.ids
    mixed = Rows(ids, times, values, rows.outcomes, list(others), lambda name, at: table.column(others[name]).iloc[at])
    warn_of_mixed_rows(mixed, [header.labels[j] for j in header.columns.get("where", [])], times_repeat(curves))


def _sides(rows: Observations, flag_names: list[Any]) -> list[Array | None]:
    """For each column of values, from its cells and from any column of flags."""
    if (in_cells := rows.values[:, :, 1]).any():
        announce(in_cells.ravel())
    flags, found = iter(rows.flags), []
    for sides, name in zip(in_cells.T, flag_names, strict=True):
        if name is not None:
            sides = np.where(sides, sides, flagged_sides(next(flags), f"Column {name!r}"))
        found.append(sides.astype(np.int8) if name is not None or sides.any() else None)
    return found


def _check_limits_known(curves: Curves) -> None:
    if len(rows := np.flatnonzero(np.abs(curves.values) == _UNKNOWN_LIMITS[1])):
        raise DataError(
            f"The outcome {curves.outcomes[outcome_codes(curves)[rows[0]]]!r} has cells such as BLQ or High, which "
            "mean a value beyond a limit of detection. Give it that limit in limits=."
        )


def _several(given: Any) -> list[str]:
    return list(map(str, as_list(given)))


def _serials(times: pd.Index, label: str, serial_dates: bool | None, epoch: str) -> pd.Index:
    if times.dtype.kind != "f":
        return times
    if serial_dates:
        if not (np.abs(times.dropna()) < 100_000).all():
            raise DataError(f"The times reach {times.max():g}, too large for serial dates. Leave serial_dates out.")
        return pd.Timestamp(epoch) + pd.to_timedelta(np.round(times * 86_400_000), unit="ms")
    called_date = re.search(r"(?<![a-z])(dat(e|um)|timestamp)|Date", label if label != label.upper() else label.lower())
    if serial_dates is None and called_date and _SERIAL_DAYS[0] < times.min() <= times.max() < _SERIAL_DAYS[1]:
        first = pd.Timestamp(epoch) + pd.Timedelta(days=times.min())
        warn(
            f"Column {label!r} holds numbers such as {times.min():.0f}, which look like serial dates, and "
            f"were read as plain days. If that one means {first:%Y-%m-%d}, set serial_dates=True to read them as "
            "dates. Programs differ in the day from which they count.",
            DataWarning,
        )
    return times
