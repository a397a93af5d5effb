"""Curves from long or wide tables in files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import BayesRRTWarning, DataError, DataWarning, silenced, warn
from ..limits import check_choice, check_count
from . import tables, text
from .bulk import Columns, in_bulk
from .cells import MISSING, Spelling
from .censored import announce, checked_limits, flagged_sides
from .curves import Curves, Names, cut_series, outcome_codes
from .layouts import Observations, observations
from .outcomes import ByOutcome, columns_for
from .packing import unpacked
from .sheets import Sheet
from .typed_files import typed_frame, typed_kind
from .workbook import workbook

BULK_CHARACTERS = 200_000  # from which pandas parses the body of a text file
_UNKNOWN_LIMITS = (-1e300, 1e300)  # where a cell such as BLQ stands until its outcome, and so its limit, is known
_SERIAL_DAYS = (10_000, 80_000)  # 1927 to 2119


class _Request(NamedTuple):
    names: tables.Names
    header_rows: int
    chosen: Sequence[str] | None
    spelling: Spelling


class _Found(NamedTuple):
    header: tables.Header
    observations: Observations
    epoch: str = "1899-12-30"


def read_curves(
    path: str | PathLike[str],
    id: str | Sequence[str] | None = None,
    time: str | None = None,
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
) -> Curves:
    """Read a text, xlsx, Parquet, Stata, SAS or SPSS file, compressed or not.

    The columns that you name give its layout:

    - ``id``, ``time`` and ``value``: long, a row for each observation.
    - ``id`` alone: wide, a row for each curve, with times as the other headers.
    - ``time`` alone: wide, a column for each curve, with ids as the other headers.
    - ``time``, ``value`` and ``period``: one long series, cut as by :meth:`Curves.from_series`.

    Parameters
    ----------
    path : str or path
        The file.
    id : str or list of str, optional
        One column or several. ``""`` is a first column that has no name.
    time : str, optional
        The column of times.
    value : str or list of str, optional
        The column of values, or one for each outcome. A cell such as ``<50`` is censored; so, with ``limits``, is BLQ,
        ALQ, Low or High.
    sheet : str, optional
        The sheet of a workbook, or the file in a zip archive.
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
    columns : sequence of str, optional
        In a wide table, the only columns of values to read.
    header_rows : int
        How many rows the header has. A column's labels are joined.
    year : int, optional
        Of the first date, where dates have none.
    serial_dates : bool, optional
        Whether the times are a spreadsheet's serial numbers of days.
    period : str, optional
        As for :meth:`Curves.from_series`.
    error : str, optional
        In a long table, a column of known standard errors. For several columns of values, this and ``censored`` are
        lists or mappings.
    covariates : str or sequence of str, optional
        Columns that are constant within a curve. One that is not all numbers is read as text.
    censored : str, optional
        A column that marks censored values, as for :meth:`Curves.from_frame`.
    limits : pair of numbers, or mapping, optional
        The limits of detection. Values at or past one are censored there. Either may be None. A mapping gives each
        outcome its own pair.
    outcome : str, optional
        In a long table, the column that says which outcome each row measures.

    Returns
    -------
    Curves

    Examples
    --------
    >>> brt.datasets.pbc_frame().to_csv("visits.csv", index=False)
    >>> len(brt.read_curves("visits.csv", id="id", time="years", value="albumin"))
    312
    """
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    names = [("id", name) for name in _several(id)]
    wide, value_names = isinstance(value, list | tuple), _several(value)
    names += [] if time is None else [("time", str(time))]
    names += [("value", name) for name in value_names]
    errors, flags = (
        columns_for(given, value_names, role) if wide else [given]
        for role, given in (("error", error), ("censored", censored))
    )
    if period is not None and [role for role, _ in names] != ["time", "value"]:
        raise DataError("period= cuts one long series into curves. Name time= and value=, and no id=.")
    codes = MISSING | {code.strip().casefold() for code in _several(missing)}
    year = None if year is None else check_count(year, "year", 1000, 9999)
    spelling = Spelling(
        decimal, dayfirst, year, codes, _UNKNOWN_LIMITS if isinstance(limits, Mapping) else checked_limits(limits)
    )
    chosen = None if columns is None else _several(columns)
    request = _Request(names, check_count(header_rows, "header_rows", 1, 100), chosen, spelling)
    if period is None and {role for role, _ in names} not in ({"id", "time", "value"}, {"id"}, {"time"}):
        request = request._replace(names=[])  # the error can list the columns once the file is open
    for role, given in (("error", errors), ("outcome", [outcome]), ("censored", flags)):
        further = [(role, str(name)) for name in given if name is not None]
        if further and role != "censored" and (id is None or time is None or value is None):
            raise DataError(f"{role}= needs a row for each observation. Name id=, time= and value= too.")
        if further and (time is None or value is None):
            raise DataError("censored= needs a row for each observation. Name time= and value= too, or give limits=.")
        request = request._replace(names=request.names and [*request.names, *further])
    if extra := list(dict.fromkeys(_several(covariates))):
        if id is None:
            raise DataError("covariates= needs a row for each observation or for each curve. Name id= too.")
        request = request._replace(names=request.names and [*request.names, *(("covariates", name) for name in extra)])

    found = _read(*unpacked(Path(path), sheet), request, sheet, encoding, delimiter)
    labels = {role: ",".join(found.header.labels[j] for j in at) or role for role, at in found.header.columns.items()}
    rows = found.observations
    times = _serials(pd.Index(rows.times), labels.get("time", ""), serial_dates, found.epoch)
    sides = _sides(rows, flags)
    if period is not None:
        if not isinstance(times, pd.DatetimeIndex):
            raise DataError(f"period= needs dates with times of day in column {time!r}, not values like {times[0]}.")
        curves = cut_series(pd.Series(rows.values[:, 0, 0], times, name=labels["value"]), sides[0], period, limits)
        return replace(curves, _censored_name=labels.get("censored"))
    frame: dict[Any, Any] = dict(zip(extra, rows.covariates, strict=True))

    def key_of(column: Any) -> int | None:
        """Numbers cannot clash with the names of the covariates or the outcomes."""
        if column is None:
            return None
        frame[key := len(frame)] = column
        return key

    known = iter(rows.errors)
    keys: dict[str, Any] = {"id": key_of(rows.ids), "time": key_of(times), "outcome": key_of(rows.outcomes)}
    several = {
        "error": [key_of(None if name is None else next(known)) for name in errors],
        "censored": list(map(key_of, sides)),
    }
    keys |= {role: given if wide else given[0] for role, given in several.items()}
    frame |= dict(zip(value_names, rows.values[:, :, 0].T, strict=False))
    keys["value"] = value_names if wide else value_names[0] if value_names else key_of(rows.values[:, 0, 0])
    curves = Curves.from_frame(pd.DataFrame(frame), **keys, covariates=extra, limits=limits)
    _check_limits_known(curves)
    names_of_rows = Names(**{role: labels[role] for role in Names._fields[: 2 if wide else 3] if role in labels})
    flag_names = ByOutcome((name, flag) for name, flag in zip(value_names, flags, strict=False) if flag) or None
    return replace(
        curves,
        names=names_of_rows,
        error_name="error" if wide else labels.get("error", "error"),
        _censored_name=flag_names if wide else labels.get("censored"),
        _outcome_column=labels.get("outcome"),
    )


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
    if given is None:
        return []
    return [str(item) for item in given] if isinstance(given, Iterable) and not isinstance(given, str) else [str(given)]


def _read(
    content: bytes, name: str, request: _Request, sheet: str | None, encoding: str | None, delimiter: str | None
) -> _Found:
    if kind := typed_kind(content, name):
        return _from_frame(typed_frame(content, name, kind, encoding), name, request)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if not content.startswith(b"PK\x03\x04"):
        return _from_text(text.decode(content, name, encoding), name, request, delimiter)
    headed = list(_headed(workbook(content, name, sheet), name, request))
    visible = [pair for pair in headed if not pair[0].hidden]
    if len(visible) != 1:
        titles = listing([found.name for found, _ in visible or headed])
        problem = "Several sheets have" if visible else "Only hidden sheets have"
        raise DataError(f"{problem} these columns: {titles}. Choose one with sheet=.")
    return _from_sheet(*visible[0], request)


def _headed(sheets: Iterable[Sheet], name: str, request: _Request) -> Iterator[tuple[Sheet, tables.Header]]:
    """The sheets that have the columns. If there is none, the error lists the likeliest header."""
    seen, any_found = [], False
    for sheet in sheets:
        seen += [sheet] if sheet.rows else []
        for names in _readings(request.names):
            if header := tables.find_header(sheet, names, request.header_rows):
                any_found = True
                yield sheet, header
                break
    if not seen:
        raise DataError(f"{name} is empty. Check the file.")
    if not any_found:
        wanted = {tables.key(column) for _, column in request.names}
        headers = [tables.likely_header(sheet, request.names) for sheet in seen]
        raise _unfound(max(headers, key=lambda labels: len(wanted & set(map(tables.key, labels)))), request.names)


def _readings(names: tables.Names) -> list[tables.Names]:
    """An id such as "site,year" is one column if there is such a one, and otherwise two."""
    apart = [(role, part) for role, name in names for part in (name.split(",") if role == "id" else [name])]
    return [] if not names else [names] if apart == names else [names, apart]


def _unfound(labels: list[str], names: tables.Names) -> DataError:
    if names:
        return tables.no_such_column(labels, _readings(names)[-1])
    unnamed = " The first column has no name: id='' chooses it." if labels[0] == "" else ""
    return DataError(
        "Name the columns: id=, time= and value= for a row an observation; id= alone for a row a curve; time= alone "
        "for a column a curve; time=, value= and period= for one long series. "
        f"The columns are {listing([label for label in labels if label], 40)}.{unnamed}"
    )


def _from_frame(frame: pd.DataFrame, name: str, request: _Request) -> _Found:
    if frame.empty:
        raise DataError(f"{name} is empty. Check the file.")
    labels = [str(label).removesuffix(" 00:00:00") for label in frame.columns]
    for names in _readings(request.names):
        if columns := tables.locate(labels, names):
            header = tables.Header(0, labels, columns, [])
            return _Found(header, observations(Columns(header, frame), request.spelling, request.chosen))
    raise _unfound(labels, request.names)


def _from_text(content: str, name: str, request: _Request, delimiter: str | None) -> _Found:
    content, candidates = text.delimiters(content, delimiter)
    head, header = next(_headed(_heads(content, name, candidates), name, request))
    assert head.delimiter is not None
    if len(content) >= BULK_CHARACTERS:
        try:
            with silenced(BayesRRTWarning):  # the last row of the head is not the last of the file
                start = tables.table_under(head, header)
            spelling = _spelling(start, head, request)
            skipped = sum(number > header.number for number, _ in head.rows) - len(start.rows)
            if not skipped and (columns := in_bulk(content, start, spelling)):
                return _Found(header, observations(columns, spelling, request.chosen))
        except DataError:
            pass  # the careful reader names the place
    return _from_sheet(text.delimited(content, name, head.delimiter), header, request)


def _heads(content: str, name: str, delimiters: list[str]) -> Iterator[Sheet]:
    """The first rows under each delimiter. Only the likeliest may fail aloud."""
    # Far more lines than rows are needed, as some may be blank or lie within a cell.
    beyond = next(islice(re.finditer("\n", content), 20 * text.HEAD_ROWS, None), None)
    head = content[: min(beyond.end() if beyond else len(content), 20_000_000)]
    for delimiter in delimiters:
        try:
            yield text.delimited(head, name, delimiter, 2 * text.HEAD_ROWS)
        except DataError:
            if delimiter == delimiters[0]:
                raise


def _from_sheet(sheet: Sheet, header: tables.Header, request: _Request) -> _Found:
    table = tables.table_under(sheet, header)
    return _Found(header, observations(table, _spelling(table, sheet, request), request.chosen), sheet.epoch)


def _spelling(table: tables.Table, sheet: Sheet, request: _Request) -> Spelling:
    ids = table.header.columns.get("id", [])
    neighbours = [cell for _, row in table.rows[:200] for j, cell in enumerate(row) if j not in ids]
    return replace(request.spelling, delimiter=sheet.delimiter, neighbours=neighbours)


def _serials(times: pd.Index, label: str, serial_dates: bool | None, epoch: str) -> pd.Index:
    if times.dtype.kind != "f":
        return times
    if serial_dates:
        if not (np.abs(times.dropna()) < 100_000).all():
            raise DataError(f"The times reach {times.max():g}, too large for serial dates. Leave serial_dates out.")
        return pd.Timestamp(epoch) + pd.to_timedelta(np.round(times * 86_400_000), unit="ms")
    called_date = re.search(r"(?<![a-z])(dat(e|um)|timestamp)|Date", label if label != label.upper() else label.lower())
    if serial_dates is None and called_date and _SERIAL_DAYS[0] < times.min() <= times.max() < _SERIAL_DAYS[1]:
        warn(
            f"Column {label!r} holds numbers such as {times.min():.0f}, which look like a spreadsheet's dates, and "
            "were read as plain days. Set serial_dates=True to read them as dates.",
            DataWarning,
        )
    return times
