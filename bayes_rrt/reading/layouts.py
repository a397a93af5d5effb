"""From a long or a wide table to an id, a time and a value for each observation."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import pd
from ..data.cells import MISSING, Cells, Spelling, looks_numeric, parse_ids
from ..data.censored import side_in_words
from ..data.columns import are_whole, joined_ids, missing_column, single_valued
from ..data.covariates import completed
from ..data.outcomes import NUMBERS
from ..data.selection import matching
from ..data.times import Times, joined_times, parse_times, timed_headers
from ..errors import DataError, DataWarning, silenced, warn
from .headers import Header, key
from .tables import TOTALS, Table, computed

_NO_WORD = re.compile("(?i)[<>≤≥#]|true$|false$")
_LEVELS = {"none", "nil"}  # they mean a missing number, but as a treatment they are a level


class Observations(NamedTuple):
    ids: Any
    times: Times
    values: Any  # (observations, columns, 2): numbers, and the sides on which their cells say they are censored
    numbers: Sequence[Any] = ()  # the columns of errors, trials and exposure
    covariates: Sequence[Any] = ()
    flags: Sequence[Any] = ()  # the columns that censored= names
    outcomes: Any = None
    table: Table | None = None  # where it has a row for each of these
    subjects: Any = None


def observations(
    table: Table, spelling: Spelling, chosen: Sequence[str] | None, where: dict[Any, list[Any]]
) -> Observations:
    """A single series has no ids."""
    columns = table.header.columns
    table, covariates = _selected(table, spelling, where)
    if "value" not in columns:
        headers = _other_headers(table.header, chosen)
        if "id" in columns:
            return _row_a_curve(table, spelling, headers, chosen is not None, covariates)
        return _column_a_curve(table, spelling, headers, chosen is not None)
    if chosen is not None:
        raise DataError("columns= chooses among the columns of a wide table. With value=, leave it out.")
    times = _times(table, spelling)
    values = np.concatenate([table.values([position], spelling) for position in columns["value"]], axis=1)
    numbers = [table.numbers(position, spelling) for role in NUMBERS for position in columns.get(role, [])]
    flags = [table.ids(position) for position in columns.get("censored", [])]
    outcomes = _composed(table.ids(columns["outcome"][0])) if "outcome" in columns else None
    ids, subjects = (_ids(table, role) if role in columns else None for role in ("id", "subject"))
    return Observations(ids, times, values, numbers, covariates, flags, outcomes, table, subjects)


def _selected(table: Table, spelling: Spelling, where: dict[Any, list[Any]]) -> tuple[Table, list[Any]]:
    """The rows to keep, and their covariates, which may be written on other rows of the same curves."""
    columns = table.header.columns
    kept = np.ones(len(table.frame), bool)
    if where:
        positions = dict(zip(where, columns["where"], strict=True))
        kept = matching(where, lambda name: single_valued(table.column(positions[name]), name))
    covariates = []
    if "covariates" in columns:
        ids = _ids(table)
        related = np.flatnonzero(kept | ids.isin(ids[kept].dropna()).to_numpy())
        own = table.keep(related) if where else table
        for position in columns["covariates"]:
            column = completed(_covariate(own, position, spelling), ids.iloc[related], kept[related])
            column = column.iloc[np.flatnonzero(kept[related])].reset_index(drop=True)
            covariates.append(column.astype(np.int64) if column.dtype.kind == "f" and are_whole(column) else column)
    return table.keep(np.flatnonzero(kept)) if where else table, covariates


def _composed(labels: pd.Series) -> pd.Series:
    """An accent can be typed in two ways, which must not make two levels."""
    if labels.dtype.kind != "O":
        return labels
    return labels.map(lambda label: unicodedata.normalize("NFC", label) if isinstance(label, str) else label)


def _covariate(table: Table, position: int, spelling: Spelling) -> pd.Series:
    if table.texts is None:
        if table.column(position).dtype.kind in "fiu":
            return pd.Series(table.numbers(position, spelling))
        labels = _composed(table.ids(position))
        codes = [level for level in labels.dropna().unique() if str(level).casefold() in spelling.missing - MISSING]
        return labels.mask(labels.isin(codes)).infer_objects()
    with silenced(DataWarning):  # of digits that are lost, which matters to labels alone
        texts = _composed(table.ids(position).astype(object))
    words = {str(text).casefold() for text in texts.dropna().unique()} - (spelling.missing - _LEVELS)
    if not words & _LEVELS:
        with suppress(DataError):
            return pd.Series(table.numbers(position, spelling))
    return texts.where(texts.astype(str).str.casefold().isin(words))


def _ids(table: Table, role: str = "id") -> pd.Series:
    return joined_ids([table.ids(position) for position in table.header.columns[role]])


def _times(table: Table, spelling: Spelling) -> Times:
    return joined_times({table.header.labels[j]: table.times(j, spelling) for j in table.header.columns["time"]})


def _other_headers(header: Header, chosen: Sequence[str] | None) -> dict[int, str]:
    named = header.named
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


def _row_a_curve(
    table: Table, spelling: Spelling, headers: dict[int, str], chosen: bool, covariates: list[Any]
) -> Observations:
    timed = headers if chosen else timed_headers(headers, spelling)
    if len(timed) < 2 and not chosen:
        raise DataError(
            f"With id= alone the other headers must be times, but they are {listing(list(headers.values()), 20)}. "
            "For a row an observation, name time= and value= too. For visits that have names, set time_labels=. "
            "For a header of several rows, set header_rows=."
        )
    if skipped := [text for j, text in headers.items() if j not in timed]:
        cure = "If one is a visit, give its time in time_labels=."
        warn(f"Left out the columns {listing(skipped)}, whose headers are not times. {cure}", DataWarning)
    times = parse_times(Cells(list(timed.values()), lambda _: f"row {table.header.number}"), spelling, ordered=True)
    ids = _ids(table)
    if (repeated := ids.duplicated() & ids.notna()).any():
        row = int(repeated.to_numpy().argmax())
        cure = f"Give each curve one row{_one_kind(table, ids, [j for j in headers if j not in timed])}."
        raise DataError(f"Row {table.frame.index[row]} repeats the id {ids.tolist()[row]!r}. {cure}")
    subjects = _ids(table, "subject") if "subject" in table.header.columns else None
    return _observed(ids, times, table.values(list(timed), spelling), covariates, subjects)


def _one_kind(table: Table, ids: pd.Series, others: list[int]) -> str:
    """The cure, if another column tells a curve's rows apart, as the name of a series does."""
    for position in others:
        if not pd.DataFrame({0: ids, 1: (cells := table.column(position).astype(str))})[ids.notna()].duplicated().any():
            return f", or keep one kind of row with where={ {table.header.labels[position]: cells.iloc[0]}!r}"
    return ""


def _column_a_curve(table: Table, spelling: Spelling, headers: dict[int, str], chosen: bool) -> Observations:
    if not chosen and len(headers) > 1 and key(headers[max(headers)]) in TOTALS:
        warn(f"Left out the last column, {headers.pop(max(headers))!r}, as a total or an average.", DataWarning)
    worded = [j for j in headers if not chosen and _are_words(table, j, spelling)]
    if 0 < len(worded) < len(headers):
        names = [headers.pop(j) for j in worded]
        cure = "To choose the curves, set columns=."
        warn(f"Left out the column {listing(names)}, which holds words. {cure}", DataWarning)
    times, labels = _times(table, spelling), pd.Series(list(headers.values()), dtype=object)
    if (repeated := parse_ids(labels.tolist()).duplicated(keep=False)).any():
        name = labels[repeated].iloc[0]
        if pd.isna(pd.Index(times.values)[0]):
            cure = "If that row belongs to the header, set header_rows=."
            raise DataError(f"Several columns are named {name!r}, and the next row has no time. {cure}")
        if sum(j in headers for j, own in enumerate(table.header.above) if own) > 1:
            cure = "If the rows above name them, set header_rows=."
            warn(f"Several columns are named {name!r}, so they were numbered. {cure}", DataWarning)
        labels = labels.mask(repeated, labels + " (" + (labels.groupby(labels).cumcount() + 1).astype(str) + ")")
    return _observed(parse_ids(labels.tolist()), times, table.values(list(headers), spelling).swapaxes(0, 1))


def _are_words(table: Table, position: int, spelling: Spelling) -> bool:
    """Not even one cell is a number, a bound, a truth value or a spreadsheet's error."""
    if table.is_numeric(position) or looks_numeric(str(table.column(position).iloc[-1])):
        return False
    texts = spelling.present(table.cells([position])[1].texts)
    return bool(texts) and not any(looks_numeric(own) or side_in_words(own) or _NO_WORD.match(own) for own in texts)


def _observed(
    ids: pd.Series, times: Times, matrix: Any, covariates: Sequence[Any] = (), subjects: Any = None
) -> Observations:
    """A blank in a wide table is no loss; an empty curve keeps one, so that it is counted as dropped."""
    keep = ~np.isnan(matrix[:, :, 0])
    keep[~keep.any(axis=1), 0] = True
    rows, columns = np.nonzero(keep)
    ids, times = ids.iloc[rows].reset_index(drop=True), times._replace(values=pd.Index(times.values)[columns])
    covariates, subjects = [own.array[rows] for own in covariates], None if subjects is None else subjects.array[rows]
    return Observations(ids, times, matrix[keep][:, None], covariates=covariates, subjects=subjects)
