"""Curves from long or wide tables in CSV, TSV and xlsx files."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import pd
from ..errors import DataError, DataWarning, warn
from ..limits import check_choice
from .cells import MISSING, Cells, Spelling, looks_like_time, parse_ids, parse_numbers, parse_times
from .columns import missing_column
from .curves import Curves, Names
from .sheets import Sheet, read_sheets

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


class _Table(NamedTuple):
    header_number: int
    header: list[str]
    numbers: list[int]
    rows: list[list[str]]
    columns: dict[str, int]  # role -> position

    def cells(self, positions: Sequence[int]) -> Cells:
        """These columns' cells, row by row."""
        texts = [row[j] if j < len(row) else "" for row in self.rows for j in positions]

        def place(index: int) -> str:
            row, column = divmod(index, len(positions))
            return f"row {self.numbers[row]}, column {self.header[positions[column]]!r}"

        return Cells(texts, place)


def read_curves(
    path: str | PathLike[str],
    id: str | None = None,
    time: str | None = None,
    value: str | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | Sequence[str] = (),
) -> Curves:
    """Read a CSV, TSV or xlsx file. The columns that you name give its layout.

    - ``id``, ``time`` and ``value``: long, a row for each observation.
    - ``id`` alone: wide, a row for each curve, with times as the other headers.
    - ``time`` alone: wide, a column for each curve, with ids as the other headers.

    The other options are detected; an error names the one to set when a file is ambiguous. ``missing`` adds
    to the usual spellings of a missing value.
    """
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    path = Path(path)
    names = {role: str(name) for role, name in (("id", id), ("time", time), ("value", value)) if name is not None}
    sheets = [sheet for sheet in read_sheets(path, sheet, encoding, delimiter) if sheet.rows]
    if not sheets:
        raise DataError(f"{path.name} is empty. Check the file.")
    if set(names) not in ({"id", "time", "value"}, {"id"}, {"time"}):
        raise DataError(
            "Name the columns: id=, time= and value= for a row an observation; id= alone for a row a curve; "
            f"time= alone for a column a curve. The columns are {listing(_likely_header(sheets[0], names), 40)}."
        )
    found, table = _find_table(sheets, names)
    extra = [missing] if isinstance(missing, str) else missing
    neighbours = [cell for row in table.rows[:200] for j, cell in enumerate(row) if j != table.columns.get("id")]
    spelling = Spelling(
        decimal, dayfirst, MISSING | {str(x).strip().casefold() for x in extra}, found.delimiter, neighbours
    )
    layout = _long if value is not None else _row_a_curve if id is not None else _column_a_curve
    ids, times, values = layout(table, spelling)
    curves = Curves.from_frame(pd.DataFrame({"id": ids, "time": times, "value": values}))
    return replace(curves, names=Names(**{role: str(table.header[j]) for role, j in table.columns.items()}))


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(" #\u200b")


def _likely_header(sheet: Sheet, names: dict[str, str]) -> list[str]:
    wanted = {_key(name) for name in names.values()}
    rows = [[cell for cell in cells if cell] for _, cells in sheet.rows[:200]]
    return max(rows, key=lambda cells: (len(wanted & set(map(_key, cells))), len(cells)))


def _find_table(sheets: list[Sheet], names: dict[str, str]) -> tuple[Sheet, _Table]:
    wanted = {_key(name) for name in names.values()}
    headed = []
    for sheet in sheets:
        for position, (_, cells) in enumerate(sheet.rows[:200]):
            if wanted <= set(map(_key, cells)) and sum(map(bool, cells)) > 1:
                headed.append((sheet, position))
                break
    if len(headed) > 1:
        titles = listing([sheet.name for sheet, _ in headed])
        raise DataError(f"Several sheets have these columns: {titles}. Choose one with sheet=.")
    if not headed:
        header = max((_likely_header(s, names) for s in sheets), key=lambda h: len(wanted & set(map(_key, h))))
        for role, name in names.items():
            if _key(name) not in map(_key, header):
                raise missing_column(name, role, header)
        raise DataError(f"The table has the one column {header[0]!r}. Check the file, or set delimiter=.")
    return headed[0][0], _table(*headed[0], names)


def _table(sheet: Sheet, position: int, names: dict[str, str]) -> _Table:
    number, header = sheet.rows[position]
    columns = {}
    for role, name in names.items():
        matches = [j for j, cell in enumerate(header) if cell == name]
        matches = matches or [j for j, cell in enumerate(header) if _key(cell) == _key(name)]
        if len(matches) > 1:
            raise DataError(f"Several columns of {sheet.name} are named {name!r}. Rename all but one.")
        columns[role] = matches[0]
    if len(set(columns.values())) < len(columns):
        raise DataError("id, time and value must be three different columns.")
    body = [(n, cells) for n, cells in sheet.rows[position + 1 :] if cells != header]  # joined files repeat it
    if len(body) > 1 and _is_total(body[-1][1], body[-2][1], columns.get("id", 0)):
        warn(f"Left out row {body.pop()[0]}, which is labelled as a total or an average.", DataWarning)
    if not body:
        raise DataError(f"{sheet.name} has a header but no data below it. Check the file.")
    width = max(j for j, cell in enumerate(header) if cell or j in columns.values()) + 1
    for row_number, cells in body if sheet.delimiter else ():
        if any(cells[len(header) if "value" in names else width :]):
            raise DataError(
                f"Row {row_number} of {sheet.name} has {len(cells)} cells, but the header has {width}. "
                f"Quote any cell that holds {sheet.delimiter!r}, or set delimiter=."
            )
    return _Table(number, header, [n for n, _ in body], [cells for _, cells in body], columns)


def _is_total(last: list[str], above: list[str], position: int) -> bool:
    label = last[position : position + 1]
    return bool(label) and label != above[position : position + 1] and _key(label[0]).rstrip(":") in _TOTALS


def _long(table: _Table, spelling: Spelling) -> tuple[Any, Any, Any]:
    ids, times, values = (table.cells([table.columns[role]]) for role in ("id", "time", "value"))
    return parse_ids(ids.texts), parse_times(times, spelling), parse_numbers(values, spelling)


def _row_a_curve(table: _Table, spelling: Spelling) -> tuple[Any, Any, Any]:
    headers = {j: text for j, text in enumerate(table.header) if text and j != table.columns["id"]}
    timed = {j: text for j, text in headers.items() if looks_like_time(text)}
    if len(timed) < 2:  # "week 1", "week 2", …: the numbers after the commonest prefix
        matches = {j: m for j, text in headers.items() if (m := re.fullmatch(r"(\D+?)(\d+(?:[.,]\d+)?)", text))}
        prefixes = [_key(match[1]) for match in matches.values()]
        commonest = max(prefixes, key=prefixes.count, default=None)
        timed = {j: match[2] for j, match in matches.items() if _key(match[1]) == commonest}
    if len(timed) < 2:
        raise DataError(
            f"With id= alone the other headers must be times, but they are {listing(list(headers.values()), 20)}. "
            "For a row an observation, name time= and value= too."
        )
    if skipped := [text for j, text in headers.items() if j not in timed]:
        warn(f"Left out the columns {listing(skipped)}, whose headers are not times.", DataWarning)
    times = parse_times(Cells(list(timed.values()), lambda _: f"row {table.header_number}"), spelling)
    ids = parse_ids(table.cells([table.columns["id"]]).texts)
    if (repeated := ids.duplicated() & ids.notna()).any():
        row = int(repeated.to_numpy().argmax())
        raise DataError(f"Row {table.numbers[row]} repeats the id {ids[row]!r}. Give each curve one row.")
    values = parse_numbers(table.cells(list(timed)), spelling)
    return _observed(ids, times, values.reshape(len(ids), -1))


def _column_a_curve(table: _Table, spelling: Spelling) -> tuple[Any, Any, Any]:
    positions = [j for j, text in enumerate(table.header) if text and j != table.columns["time"]]
    if len(positions) > 1 and _key(table.header[positions[-1]]) in _TOTALS:
        warn(f"Left out the last column, {table.header[positions.pop()]!r}, as a total or an average.", DataWarning)
    ids = parse_ids([table.header[j] for j in positions])
    if ids.duplicated().any():
        raise DataError(f"Several columns are named {ids[ids.duplicated()].iloc[0]!r}. Rename all but one.")
    times = parse_times(table.cells([table.columns["time"]]), spelling)
    return _observed(ids, times, parse_numbers(table.cells(positions), spelling).reshape(-1, len(ids)).T)


def _observed(ids: pd.Series, times: Any, matrix: Any) -> tuple[Any, Any, Any]:
    """A blank in a wide table is no loss; an empty curve keeps one, so that it is counted as dropped."""
    keep = ~np.isnan(matrix)
    keep[~keep.any(axis=1), 0] = True
    rows, columns = np.nonzero(keep)
    return ids.to_numpy()[rows], pd.Index(times)[columns], matrix[keep]
