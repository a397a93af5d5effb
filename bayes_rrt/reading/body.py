"""The rows under a header that are data: no comments, no repeated headers, no total, and no second table."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np

from .._display import listing, plural
from .._support import Array, pd
from ..data.cells import MISSING, Cells, Spelling
from ..data.times import could_be_time, parse_times
from ..errors import DataError, DataWarning, silenced, warn
from .headers import Header, cell, is_comment, key, last_blanks
from .sheets import Sheet
from .tables import Table

TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def table_under(sheet: Sheet, header: Header) -> Table:
    rows, labels = sheet.numbers[sheet.numbers > header.number], header.labels
    width = max(j for j, label in enumerate(labels) if label or j in header.named) + 1
    rows = _one_table(sheet, header, rows)
    rows = _without_comments(sheet, rows, width) if sheet.delimiter else rows
    above, last = (cell(sheet.row(row), header.columns.get("id", [0])[0]) for row in np.append([0, 0], rows[-2:])[-2:])
    if len(rows) > 1 and last != above and key(last).rstrip(":") in TOTALS:
        warn(f"Left out row {rows[-1]}, which is labelled as a total or an average.", DataWarning)
        rows = rows[:-1]
    if not len(rows):
        raise DataError(f"{sheet.name} has a header but no data below it. Check the file.")
    faulty: Any = sheet.filled[:, width:][rows].any(axis=1)
    cure = f"Quote any cell that holds {sheet.delimiter!r}, or set delimiter=."
    if sheet.delimiter == " " and not faulty.any():
        faulty = ~sheet.filled[rows, width - 1 : width].any(axis=1)
        cure = "Between spaces, an empty cell cannot be placed: write NA in it, and quote names that hold spaces."
    if sheet.delimiter and faulty.any():
        row = rows[faulty.argmax()]
        raise DataError(
            f"Row {row} of {sheet.name} has {len(sheet.row(row))} cells, but the header has {width}. {cure}"
        )
    codes = np.pad(sheet.codes.T[:width, rows], [(0, max(width - sheet.codes.shape[1], 0)), (0, 0)], constant_values=-1)
    return Table(header, pd.DataFrame(codes.T, rows), sheet.texts)


def _one_table(sheet: Sheet, header: Header, rows: Array) -> Array:
    """Joined files and printed pages repeat the header. A second table also repeats the curves and their times."""
    keys = header.columns.get("id", []) + header.columns.get("time", [])
    position = next((j for j in keys if header.labels[j]), keys[0])
    column = sheet.codes[rows, min(position, sheet.codes.shape[1] - 1)]
    heads = {own for cells in header.rows for own in cells[max(position - 1, 0) : position + 1]}
    suspects = rows[pd.Index(sheet.texts).isin(heads)[column] | (sheet.filled.sum(axis=1)[rows] == 1)]
    repeats = [row for row in suspects.tolist() if sheet.row(row) in header.rows]
    rest = rows[~np.isin(rows, repeats)] if repeats else rows
    for row in suspects[suspects > rows[0]][:20].tolist() if len(rows) else ():
        cells = sheet.row(row)
        is_header = all(cell(cells, j) == header.labels[j] for j in keys) and sum(map(bool, cells)) > 1
        title = cell(cells, header.columns.get("time", keys)[0])
        is_title = [title] == list(filter(None, cells)) and not (could_be_time(title) or title.casefold() in MISSING)
        divides = is_header or row in repeats or (is_title and not is_comment(title))
        if divides and _starts_again(sheet, header, keys, rest, row):
            if row not in repeats:
                raise DataError(
                    f"{sheet.name} has two tables, of which the second starts at row {row} and has the same curves "
                    "and times. Put each table in a file or a sheet of its own."
                )
            warn(
                f"The header is repeated in row {row}, above the same curves and times. The two tables were "
                "pooled. If they measure different things, put each in a file of its own.",
                DataWarning,
            )
            break
    return rest


def _starts_again(sheet: Sheet, header: Header, keys: list[int], rows: Array, row: int) -> bool:
    """An instrument that takes two readings in turn gives them times that differ a little."""
    before, after = (sheet.texts[sheet.codes[own[:5000, None], keys]] for own in (rows[rows < row], rows[rows > row]))
    if len(keys) == 1 and "time" in header.columns and "value" not in header.columns:
        with suppress(DataError), silenced(DataWarning):
            texts = [*before[:, 0], *(own for own in after[:, 0] if could_be_time(own))]
            times = pd.Series(parse_times(Cells(texts, str), Spelling()).values)
            return times[len(before) :].between(times[: len(before)].min(), times[: len(before)].max()).mean() > 0.5
    first, second = (set(map(tuple, own)) for own in (before, after))
    return 2 * len(first & second) > min(len(first), len(second)) > 1


def _without_comments(sheet: Sheet, rows: Array, width: int) -> Array:
    """Rows that begin with #, unless all the data do."""
    hashed = np.flatnonzero(sheet.texts.astype("U1") == "#")
    marked = rows[np.isin(sheet.codes[rows, 0], [code for code in hashed if is_comment(sheet.texts[code])])]
    like_data = [
        row
        for row in marked.tolist()
        if len(cells := sheet.row(row)) + last_blanks(sheet, row) >= width and re.search(r"\d", "".join(cells[1:]))
    ]
    if len(marked) == len(rows):
        data = set(like_data)
        return np.array([row for row in rows.tolist() if row in data or row >= len(sheet.lines)], int)
    if like_data:
        warn(f"Left out {plural(len(like_data), 'row')} marked as a comment by # ({listing(like_data)}).", DataWarning)
    return np.setdiff1d(rows, marked, assume_unique=True) if len(marked) else rows
