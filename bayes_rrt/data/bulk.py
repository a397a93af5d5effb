"""A table held as a DataFrame: from a file with typed columns, or from pandas' parser for a large text file."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, pd
from ..errors import DataError
from .cells import Cells, Spelling, decimal_mark, distinct_cells, parse_ids, parse_numbers, parse_values, text_of
from .columns import are_whole, single_valued
from .tables import TOTALS, Header, Table, key
from .times import parse_times

_PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?") for mark in ".,"}
_LIKE_A_DATE = re.compile(r"(1[89]|20)\d\d(\d{4}|\.(0[1-9]|1[0-2]))")


class Columns(NamedTuple):
    header: Header
    frame: pd.DataFrame
    typed: bool = False  # by the file, and not by guesswork

    def row_number(self, index: int) -> int:
        return self.header.number + 1 + int(self.frame.index[index])

    def keep(self, rows: Array) -> Columns:
        return self._replace(frame=self.frame.iloc[rows])

    def column(self, position: int) -> pd.Series:
        return self.frame.iloc[:, position].reset_index(drop=True)

    def ids(self, position: int) -> pd.Series:
        if self.typed:
            labels = _as_labels(single_valued(self.column(position), self.header.labels[position]))
            return labels.astype(np.int64) if labels.dtype == "Int64" and labels.notna().all() else labels
        codes, cells = self._distinct(position)
        labels = parse_ids(cells.texts).infer_objects()
        if labels.dtype.kind in "if":
            return pd.Series(labels.to_numpy()[codes])
        ranks, names = pd.factorize(labels, sort=True)  # as codes, text need not be compared row by row again
        return pd.Series(pd.Categorical.from_codes(ranks[codes], names))

    def times(self, position: int, spelling: Spelling) -> Any:
        column = self.column(position)
        if column.dtype.kind in "Mm":
            return column
        if column.dtype.kind in "fiu" and not (spelling.time_labels or _LIKE_A_DATE.fullmatch(text_of(column.iloc[0]))):
            return self.numbers([position], spelling)[:, 0]
        return self._parsed(position, lambda cells: parse_times(cells, spelling))

    def numbers(self, positions: Sequence[int], spelling: Spelling) -> Array:
        def one(position: int) -> Any:
            column = self.frame.iloc[:, position]
            if column.dtype.kind in "fiub":
                return spelling.without_codes(column.to_numpy(dtype=float, na_value=np.nan))
            return self._parsed(position, lambda cells: parse_numbers(cells, spelling))

        return np.column_stack([one(position) for position in positions])

    def values(self, positions: Sequence[int], spelling: Spelling) -> Array:
        def one(position: int) -> Array:
            if self.frame.iloc[:, position].dtype.kind in "fiub":
                return np.column_stack([self.numbers([position], spelling), np.zeros(len(self.frame))])
            codes, cells = self._distinct(position)
            return parse_values(cells, spelling)[codes]

        return np.stack([one(position) for position in positions], axis=1)

    def _parsed(self, position: int, parse: Callable[[Cells], Any]) -> Any:
        """Each distinct cell is parsed once."""
        codes, cells = self._distinct(position)
        return pd.Index(parse(cells))[codes]

    def _distinct(self, position: int) -> tuple[Array, Cells]:
        label = self.header.labels[position]
        column = single_valued(self.column(position), label)
        return distinct_cells(column, lambda row: f"row {self.row_number(row)}, column {label!r}")


def _as_labels(column: pd.Series) -> pd.Series:
    """A typed column keeps its type, as in from_frame. But SAS and SPSS have no integers, and no missing text."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind not in "fO":
        return column
    if column.dtype.kind == "f":
        return column.astype("Int64") if are_whole(column.dropna()) else column
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return pd.Series(
        pd.Series([_label(cell) for cell in distinct.tolist()], dtype=object).to_numpy()[codes], dtype=object
    )


def _label(cell: Any) -> Any:
    if isinstance(cell, bytes):
        text = cell.decode(errors="replace")
        cell = text if text.isprintable() and "\ufffd" not in text else cell.hex()
    if isinstance(cell, Decimal):
        return int(cell) if cell == cell.to_integral_value() else float(cell)
    return (cell.strip() or None) if isinstance(cell, str) else cell


def in_bulk(text: str, head: Table, spelling: Spelling) -> Columns | None:
    """The whole table of which ``head`` is the start. None if anything in it needs the careful reader."""
    header, width, delimiter = head.header, len(head.header.labels), spelling.delimiter
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    body = text.split("\n", head.row_number(0) - 1)[-1].rstrip().encode()
    if b"#" in body and re.search(rb"(^|\n)[ \t\"]*#", body):
        return None
    labelling = [j for role in ("id", "subject", "where") for j in header.columns.get(role, [])]
    marks = {j: _plain_mark(head, j, spelling) for j in range(width) if j not in labelling}
    numeric = {j: mark for j, mark in marks.items() if mark}
    decimal = "," if "," in numeric.values() else "."
    missing = [form for word in spelling.missing for form in {word, word.upper(), word.title()}] + ["NaN"]
    # From pandas 3.1 the default parser is exact.
    exact = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                names=range(width),
                index_col=False,
                dtype={j: float if j in numeric else object for j in range(width)},
                na_values=dict.fromkeys(numeric, missing),
                keep_default_na=False,
                decimal=decimal,
                skipinitialspace=True,
                low_memory=False,  # in chunks, pandas 2 would drop the surplus cells of a chunk's first row
                **exact,
            )
    except (ValueError, pd.errors.ParserWarning):
        return None
    for j in set(frame) - set(numeric):  # pandas' own dtype="category" would read the id 04 as 4
        frame[j] = pd.Categorical.from_codes(*pd.factorize(frame[j]))
    return Columns(header, frame) if _is_plain(frame, body, header, delimiter, list(numeric)) else None


def _plain_mark(head: Table, position: int, spelling: Spelling) -> str | None:
    """The decimal mark, if the column starts as plain numbers."""
    cells = head.cells([position])
    texts = spelling.present(cells.texts)
    unmarked = not any("." in text or "," in text for text in texts)
    # With no mark so far, a later 1.234 between semicolons would be ambiguous.
    if not texts or _LIKE_A_DATE.fullmatch(texts[0]) or (unmarked and spelling.delimiter == ";"):
        return None
    try:
        mark = decimal_mark(cells, texts, spelling)
    except DataError:
        return None
    return mark if all(map(_PLAIN[mark].fullmatch, texts)) else None


def _is_plain(frame: pd.DataFrame, body: bytes, header: Header, delimiter: str | None, numeric: list[int]) -> bool:
    """No blank, short or broken row, no infinity, no repeated header and no total."""

    def blank(column: pd.Series) -> Any:
        return column.isna() if column.dtype.kind == "f" else column.isna() | (column == "")

    named = [j for positions in header.columns.values() for j in positions]
    label = frame[header.columns.get("id", [0])[0]]
    return not (
        len(frame) != body.count(b"\n") + 1
        or any(np.isinf(frame[j]).any() for j in numeric)
        or np.logical_and.reduce([blank(frame[j]) for j in named]).any()
        or (delimiter == " " and blank(frame.iloc[:, -1]).any())
        or ("value" not in header.columns and not all(header.labels[1:]))
        or (not numeric and (frame[named[0]] == header.labels[named[0]]).any())
        or key(str(label.iloc[-1])).rstrip(":") in TOTALS
    )
