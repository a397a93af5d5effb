"""The rows under a header that are data, and their columns as ids, times and numbers."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .._display import listing, plural
from .._support import Array, pd
from ..data.cells import MISSING, Cells, Spelling, looks_numeric, parse_ids, parse_numbers, parse_values, text_of
from ..data.censored import NO_LIMITS, RIGHT, side_in_words
from ..data.columns import are_whole, single_valued
from ..data.times import Times, could_be_time, parse_times
from ..errors import DataError, DataWarning, silenced, warn
from .headers import Header, cell, is_comment, key, last_blanks
from .sheets import Sheet, Uncomputed

_LIKE_A_DATE = re.compile(r"(1[89]|20)\d\d(\d{4}|\.(0[1-9]|1[0-2]))")
TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


class Declared(NamedTuple):
    """What a typed file says of a column."""

    time_format: str = ""  # one that we do not convert
    codes: Any = None  # by row: a number that is declared to stand for a missing value, or NaN
    labels: Mapping[float, str] = {}


class Table(NamedTuple):
    header: Header
    frame: pd.DataFrame  # indexed by the rows' numbers
    texts: Array | None = None  # with these, the frame holds positions among them; without, its columns have types
    declared: Mapping[int, Declared] = {}

    def keep(self, rows: Array) -> Table:
        return self._replace(frame=self.frame.iloc[rows])

    def column(self, position: int) -> pd.Series:
        own = self.frame.iloc[:, position].reset_index(drop=True)
        return own if self.texts is None else pd.Series(self.texts[own], dtype=object)

    def is_numeric(self, position: int) -> bool:
        return self.texts is None and self.frame.dtypes.iloc[position].kind in "fiub"

    def cells(self, positions: Sequence[int]) -> tuple[Array, Cells]:
        """(rows, columns): each cell's position among the distinct cells; and those."""
        for position in positions if self.texts is None else ():
            single_valued(self.column(position), self.header.labels[position])
        block = self.frame.iloc[:, positions].to_numpy(object if self.texts is None else None)
        codes, distinct = pd.factorize(block.ravel(), use_na_sentinel=False)

        def place(index: int) -> str:
            row, column = divmod(int(np.argmax(codes == index)), len(positions))
            return f"row {self.frame.index[row]}, column {self.header.labels[positions[column]]!r}"

        texts = list(map(text_of, distinct)) if self.texts is None else self.texts[distinct].tolist()
        return codes.reshape(block.shape), computed(Cells(texts, place, codes[: len(positions)].max() + 1))

    def ids(self, position: int) -> pd.Series:
        if self.texts is None:
            labels = _as_labels(single_valued(self.column(position), self.header.labels[position]))
            return labels.astype(np.int64) if labels.dtype == "Int64" and labels.notna().all() else labels
        codes, cells = self.cells([position])
        if (labels := parse_ids(cells.texts)).infer_objects().dtype.kind == "i":
            return pd.Series(labels.to_numpy(np.int64)[codes[:, 0]])
        is_text = isinstance(labels.iloc[0], str)  # in pandas' own type, that sorts faster
        ranks, names = pd.factorize(pd.Index(labels.tolist()) if is_text else labels, sort=True)
        return pd.Series(pd.Categorical.from_codes(ranks[codes[:, 0]], names))

    def times(self, position: int, spelling: Spelling) -> Times:
        if written := self.declared.get(position, Declared()).time_format:
            warn(
                f"Column {self.header.labels[position]!r} has the time format {written}, which is not converted, so "
                "its plain numbers were read. For dates, give it an ordinary date format.",
                DataWarning,
            )
        if self.texts is None and self.frame.dtypes.iloc[position].kind in "Mm":
            return Times(self.column(position))
        first = self.keep(np.arange(min(len(self.frame), 200))).cells([position])[1].texts
        if not spelling.time_labels and any(looks_numeric(own) and not _LIKE_A_DATE.fullmatch(own) for own in first):
            with suppress(DataError):  # a short cut for plain numbers
                return Times(self.numbers(position, spelling))
        codes, cells = self.cells([position])
        times, unit = parse_times(cells, spelling)
        return Times(pd.Index(times)[codes[:, 0]], unit)

    def numbers(self, position: int, spelling: Spelling) -> Array:
        if self.is_numeric(position):
            return spelling.without_codes(self.column(position).to_numpy(dtype=float, na_value=np.nan))
        codes, cells = self.cells([position])
        return parse_numbers(cells, spelling)[codes[:, 0]]

    def values(self, positions: Sequence[int], spelling: Spelling) -> Array:
        """(rows, columns, 2): numbers, and the sides on which they are censored."""
        if self.texts is not None or (len(positions) == 1 and not self.is_numeric(positions[0])):
            codes, cells = self.cells(positions)
            return parse_values(cells, spelling).take(codes, axis=0)
        if len(positions) > 1:
            return np.hstack([self.values([position], spelling) for position in positions])
        values = np.column_stack([self.numbers(positions[0], spelling), np.zeros(len(self.frame))])
        return self._with_codes(positions[0], values, spelling)[:, None]

    def _with_codes(self, position: int, values: Array, spelling: Spelling) -> Array:
        """A code is censored if its label says so. Its number cannot, since −9 for "not done" is under a limit too."""
        _, codes, labels = self.declared.get(position, Declared())
        codes, dropped = np.empty(0) if codes is None else spelling.without_codes(codes[self.frame.index - 1]), []
        for code in np.unique(codes[~np.isnan(codes)]).tolist():
            side = side_in_words(labels.get(code, ""))
            if code in spelling.not_missing:
                values[codes == code, 0] = code
            elif side and np.isfinite(limit := spelling.limits[side == RIGHT]):
                values[codes == code] = limit, side
            elif side or spelling.limits != NO_LIMITS:
                dropped.append(f"{code:g}" + (f" ({labels[code]})" if code in labels else ""))
        if dropped:
            warn(
                f"Column {self.header.labels[position]!r} declares {listing(dropped)} as missing, so those values were "
                "dropped. If such a code stands for a value beyond a limit, give limits= and list it in not_missing=. "
                "If it does not, list it in missing=.",
                DataWarning,
            )
        return values


def computed(cells: Cells) -> Cells:
    if Uncomputed in set(map(type, cells.texts)):
        formulas = [text for text in cells.texts if isinstance(text, Uncomputed)]
        raise cells.error(
            formulas[0],
            f"a formula that was never computed ({len(formulas):,} in all). Open the workbook in a spreadsheet "
            "program and save it.",
        )
    return cells


def _as_labels(column: pd.Series) -> pd.Series:
    """A typed column keeps its type, as in from_frame. But SAS and SPSS have no integers, and no missing text."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind not in "fO":
        return column
    if column.dtype.kind == "f":
        return column.astype("Int64") if are_whole(column.dropna()) else column
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    labels = pd.Series([_label(cell) for cell in distinct.tolist()], dtype=object)
    return pd.Series(labels.to_numpy()[codes], dtype=object)


def _label(cell: Any) -> Any:
    if isinstance(cell, bytes):
        text = cell.decode(errors="replace")
        cell = text if text.isprintable() and "\ufffd" not in text else cell.hex()
    if isinstance(cell, Decimal):
        return int(cell) if cell == cell.to_integral_value() else float(cell)
    return (cell.strip() or None) if isinstance(cell, str) else cell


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
    frame = pd.DataFrame(sheet.codes.T[:width].take(rows, axis=1).T, rows, copy=False)
    return Table(header, frame.reindex(columns=range(width), fill_value=-1), sheet.texts)


def _one_table(sheet: Sheet, header: Header, rows: Array) -> Array:
    """Joined files and printed pages repeat the header. A second table also repeats the curves and their times."""
    keys = header.columns.get("id", []) + header.columns.get("time", [])
    position = next((j for j in keys if header.labels[j]), keys[0])
    column = sheet.codes[rows, min(position, sheet.codes.shape[1] - 1)]
    heads = {own for cells in header.rows for own in cells[max(position - 1, 0) : position + 1]}
    suspects = rows[pd.Index(sheet.texts, object).isin(heads)[column] | (sheet.filled.sum(1, "i4")[rows] == 1)]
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
