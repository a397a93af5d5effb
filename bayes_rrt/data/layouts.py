"""From a long or a wide table to an id, a time and a value for each observation."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import pd
from ..errors import DataError, DataWarning, warn
from .bulk import Columns
from .cells import MISSING, Cells, Spelling, parse_ids
from .columns import joined_ids, missing_column
from .tables import TOTALS, Header, Table, computed, key
from .times import parse_times, timed_headers

_LEVELS = {"none", "nil"}  # they mean a missing number, but as a treatment they are a level
_NO_LEVEL = MISSING - _LEVELS


class Observations(NamedTuple):
    ids: Any
    times: Any
    values: Any  # (observations, columns, 2): numbers, and the sides on which their cells say they are censored
    errors: Sequence[Any] = ()
    covariates: Sequence[Any] = ()
    flags: Sequence[Any] = ()  # the columns that censored= names
    outcomes: Any = None


def observations(table: Table | Columns, spelling: Spelling, chosen: Sequence[str] | None) -> Observations:
    """A single series has no ids."""
    columns = table.header.columns
    if "value" not in columns:
        layout = _row_a_curve if "id" in columns else _column_a_curve
        return layout(table, spelling, _other_headers(table.header, chosen), chosen is not None)
    if chosen is not None:
        raise DataError("columns= chooses among the columns of a wide table. With value=, leave it out.")
    times = table.times(columns["time"][0], spelling)
    values = np.concatenate([table.values([position], spelling) for position in columns["value"]], axis=1)
    errors = [table.numbers([position], spelling)[:, 0] for position in columns.get("error", [])]
    flags = [table.ids(position) for position in columns.get("censored", [])]
    outcomes = table.ids(columns["outcome"][0]).map(_composed) if "outcome" in columns else None
    ids = _ids(table) if "id" in columns else None
    return Observations(ids, times, values, errors, _covariates(table, spelling), flags, outcomes)


def _composed(label: Any) -> Any:
    """An accent can be typed in two ways, which must not make two levels."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def _covariates(table: Table | Columns, spelling: Spelling) -> list[Any]:
    found = []
    for position in table.header.columns.get("covariates", []):
        texts = table.ids(position).astype(object).map(_composed)
        words = {str(text).casefold() for text in texts.dropna().unique()} - _NO_LEVEL
        try:
            numbers = None if words & _LEVELS else table.numbers([position], spelling)[:, 0]
        except DataError:
            numbers = None
        if numbers is None:
            found.append(texts.where(texts.astype(str).str.casefold().isin(words)).to_numpy())
        else:
            found.append(numbers.astype(np.int64) if ((numbers % 1 == 0) & (abs(numbers) < 2**53)).all() else numbers)
    return found


def _ids(table: Table | Columns) -> pd.Series:
    parts = [table.ids(position) for position in table.header.columns["id"]]
    return parts[0] if len(parts) == 1 else joined_ids(parts)


def _other_headers(header: Header, chosen: Sequence[str] | None) -> dict[int, str]:
    named = {j for positions in header.columns.values() for j in positions}
    headers = {j: text for j, text in enumerate(header.labels) if text and j not in named}
    if chosen is not None:
        for name in chosen:
            if key(name) not in map(key, headers.values()):
                raise missing_column(name, "columns", list(headers.values()))
        headers = {j: text for j, text in headers.items() if key(text) in map(key, chosen)}
    if not headers:
        raise DataError("There is no column of values. Check the file, or columns=.")
    computed(Cells(list(headers.values()), lambda _: f"row {header.number}"))
    return headers


def _row_a_curve(table: Table | Columns, spelling: Spelling, headers: dict[int, str], chosen: bool) -> Observations:
    timed = headers if chosen else timed_headers(headers)
    if len(timed) < 2 and not chosen:
        raise DataError(
            f"With id= alone the other headers must be times, but they are {listing(list(headers.values()), 20)}. "
            "For a row an observation, name time= and value= too. For a header of several rows, set header_rows=."
        )
    if skipped := [text for j, text in headers.items() if j not in timed]:
        warn(f"Left out the columns {listing(skipped)}, whose headers are not times.", DataWarning)
    times = parse_times(Cells(list(timed.values()), lambda _: f"row {table.header.number}"), spelling, ordered=True)
    ids = _ids(table)
    if (repeated := ids.duplicated() & ids.notna()).any():
        row = int(repeated.to_numpy().argmax())
        raise DataError(f"Row {table.row_number(row)} repeats the id {ids.tolist()[row]!r}. Give each curve one row.")
    return _observed(ids, times, table.values(list(timed), spelling), _covariates(table, spelling))


def _column_a_curve(table: Table | Columns, spelling: Spelling, headers: dict[int, str], chosen: bool) -> Observations:
    if not chosen and len(headers) > 1 and key(headers[max(headers)]) in TOTALS:
        warn(f"Left out the last column, {headers.pop(max(headers))!r}, as a total or an average.", DataWarning)
    ids = parse_ids(list(headers.values()))
    if ids.duplicated().any():
        raise DataError(
            f"Several columns are named {ids[ids.duplicated()].iloc[0]!r}. Rename all but one, or set header_rows= "
            "if the header has several rows."
        )
    times = table.times(table.header.columns["time"][0], spelling)
    return _observed(ids, times, table.values(list(headers), spelling).swapaxes(0, 1))


def _observed(ids: pd.Series, times: Any, matrix: Any, covariates: Sequence[Any] = ()) -> Observations:
    """A blank in a wide table is no loss; an empty curve keeps one, so that it is counted as dropped."""
    keep = ~np.isnan(matrix[:, :, 0])
    keep[~keep.any(axis=1), 0] = True
    rows, columns = np.nonzero(keep)
    return Observations(
        ids.to_numpy()[rows],
        pd.Index(times)[columns],
        matrix[keep][:, None],
        (),
        [column[rows] for column in covariates],
    )
