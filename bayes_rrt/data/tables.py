"""Finding the table in a sheet: its header, among titles, preambles and comments, and the rows that are data."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._display import listing, plural
from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
from .cells import MISSING, Cells, Spelling, parse_ids, parse_numbers, parse_values
from .columns import missing_column
from .sheets import Row, Sheet, Uncomputed
from .text import HEAD_ROWS
from .times import could_be_time, parse_times, timed_headers

TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
Names = list[tuple[str, str]]  # each role with a column's name; "id" may come several times


class Header(NamedTuple):
    number: int  # of its last row
    labels: list[str]
    columns: dict[str, list[int]]  # by role
    rows: list[list[str]]  # as written; joined files repeat them


class Table(NamedTuple):
    """Rows of text. bulk.Columns answers the same questions from a DataFrame."""

    header: Header
    rows: list[Row]

    def row_number(self, index: int) -> int:
        return self.rows[index][0]

    def keep(self, rows: Array) -> Table:
        return self._replace(rows=[self.rows[index] for index in rows.tolist()])

    def column(self, position: int) -> pd.Series:
        return pd.Series([row[position] if position < len(row) else "" for _, row in self.rows], dtype=object)

    def cells(self, positions: Sequence[int]) -> Cells:
        """These columns' cells, row by row."""
        texts = [row[j] if j < len(row) else "" for _, row in self.rows for j in positions]

        def place(index: int) -> str:
            row, column = divmod(index, len(positions))
            return f"row {self.row_number(row)}, column {self.header.labels[positions[column]]!r}"

        return computed(Cells(texts, place, len(positions)))

    def ids(self, position: int) -> pd.Series:
        return parse_ids(self.cells([position]).texts)

    def times(self, position: int, spelling: Spelling) -> Any:
        return parse_times(self.cells([position]), spelling)

    def numbers(self, positions: Sequence[int], spelling: Spelling) -> Array:
        return parse_numbers(self.cells(positions), spelling).reshape(-1, len(positions))

    def values(self, positions: Sequence[int], spelling: Spelling) -> Array:
        """(rows, columns, 2): numbers, and the sides on which they are censored."""
        return parse_values(self.cells(positions), spelling).reshape(-1, len(positions), 2)


def computed(cells: Cells) -> Cells:
    if formulas := [text for text in cells.texts if isinstance(text, Uncomputed)]:
        raise cells.error(
            formulas[0],
            f"a formula that was never computed ({len(formulas):,} in all). Open the workbook in a spreadsheet "
            "program and save it.",
        )
    return cells


def key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(" #\u200b")


def likely_header(sheet: Sheet, names: Names) -> list[str]:
    wanted = {key(name) for _, name in names}
    rows = [_labels(sheet, position) for position in range(min(len(sheet.rows), 200))]

    def width(cells: list[str]) -> int:
        return sum(map(bool, cells)) + (cells[0] == "")

    return max(rows, key=lambda cells: (len(wanted & {key(cell) for cell in cells if cell}), width(cells)))


def no_such_column(header: list[str], names: Names) -> DataError:
    named = [cell for cell in header if cell]
    for role, name in names:
        if key(name) not in map(key, named):
            hint = " The first column has no name: id='' chooses it." if header[0] == "" and role == "id" else ""
            return DataError(f"{missing_column(name, role, named)}{hint}")
    return DataError(f"The table has the one column {header[0]!r}. Check the file, or set delimiter=.")


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and cells[0].casefold() not in MISSING


def _labels(sheet: Sheet, position: int) -> list[str]:
    """A row as a header, with a label for each column of the rows below."""
    cells = sheet.rows[position][1]
    below = [(number, row) for number, row in sheet.rows[position + 1 : position + 50] if not is_comment(row)]
    if sheet.delimiter is None or not below:
        return cells
    if cells[0] == "#" and all(len(row) == len(cells) - 1 for _, row in below):
        return cells[1:]
    return ["", *cells] if _have_row_names(sheet, below, len(cells)) else cells


def _have_row_names(sheet: Sheet, rows: list[Row], width: int) -> bool:
    """R writes no header for its row names. A delimiter at the end of each row looks the same but for them."""
    first = [cells[0] for _, cells in rows]
    if any(len(cells) != width + 1 for _, cells in rows) or len(set(first)) < len(first):
        return False
    quoted = all(number in sheet.quoted for number, _ in rows)
    counted = first == [str(i + 1) for i in range(len(first))]
    if any(cells[-1] for _, cells in rows):
        return quoted or counted or sheet.delimiter != ","
    second = [cells[1] for _, cells in rows]
    return (quoted and all(map(str.isdigit, first))) or (counted and 2 * len(set(second)) <= len(second))


def locate(labels: list[str], names: Names) -> dict[str, list[int]] | None:
    columns: dict[str, list[int]] = {}
    for role, name in names:
        matches = [j for j, cell in enumerate(labels if name else labels[:1]) if cell == name]
        matches = matches or [j for j, cell in enumerate(labels) if name and cell and key(cell) == key(name)]
        if not matches:
            return None
        if len(matches) > 1:
            raise DataError(f"Several columns are named {name!r}. Rename all but one.")
        columns.setdefault(role, []).append(matches[0])
    own = [j for role, positions in columns.items() if role != "subject" for j in positions]  # it may be the id too
    if len(set(own)) < len(own):
        raise DataError("id, time and value must be three different columns, and any others their own.")
    return columns


def find_header(sheet: Sheet, names: Names, header_rows: int) -> Header | None:
    """The first row that has the names and heads a table. A preamble or a comment may have the names too."""
    wanted, found = {key(name) for _, name in names if name}, []
    for position, (_, cells) in enumerate(sheet.rows[:HEAD_ROWS]):
        if not wanted <= set(map(key, cells)) or (len(set(cells)) == 1 and len(cells) > 1):  # a merged title
            continue
        labels = _labels(sheet, position)
        if sum(map(bool, labels)) > 1 and (columns := locate(labels, names)):
            found.append(_stacked(sheet, position, labels, columns, header_rows))
            if _heads_a_table(sheet, found[-1]):
                return found[-1]
    return found[0] if found else None


def _holds_a_time(cells: list[str], columns: dict[str, list[int]]) -> bool:
    (j,) = columns["time"]
    return j < len(cells) and could_be_time(cells[j])


def _heads_a_table(sheet: Sheet, header: Header) -> bool:
    if "time" not in header.columns:
        return len(timed_headers(dict(enumerate(header.labels)), Spelling())) >= 2
    below = next((cells for number, cells in sheet.rows if number > header.number and not is_comment(cells)), [])
    return _holds_a_time(below, header.columns)


def _stacked(sheet: Sheet, position: int, labels: list[str], columns: dict[str, list[int]], count: int) -> Header:
    """The header's other rows are those below it that hold no data, and then those above."""
    last, role = position, columns.get("time", columns.get("id", [0]))[0]
    while last - position + 1 < count and last + 1 < len(sheet.rows):
        cells = sheet.rows[last + 1][1]
        own = cells[role] if role < len(cells) else ""
        if _holds_a_time(cells, columns) if "time" in columns else own not in ("", labels[role]):
            break
        last += 1
    first = last - count + 1
    if first < 0:
        raise DataError(f"header_rows={count}, but the header of {sheet.name} has only {plural(last + 1, 'row')}.")
    rows = [cells for _, cells in sheet.rows[first : last + 1]]
    if count == 1:
        return Header(sheet.rows[last][0], labels, columns, rows)
    named = {j for positions in columns.values() for j in positions}
    joined, carried = [], [""] * count
    for j in range(max(map(len, rows))):
        parts = [cells[j] if j < len(cells) else "" for cells in rows]
        if parts[-1] and j not in named:  # an upper label spans the columns to its right
            carried = parts = [part or earlier for part, earlier in zip(parts, carried, strict=True)]
        joined.append(labels[j] if j in named else " ".join(dict.fromkeys(filter(None, parts))))
    return Header(sheet.rows[last][0], joined, columns, rows)


def table_under(sheet: Sheet, header: Header) -> Table:
    body = [(number, cells) for number, cells in sheet.rows if number > header.number and cells not in header.rows]
    labels, columns = header.labels, header.columns
    named = {j for positions in columns.values() for j in positions}
    width = max(j for j, cell in enumerate(labels) if cell or j in named) + 1
    body = _without_comments(body, width) if sheet.delimiter else body
    if len(body) > 1 and is_total(body[-1][1], body[-2][1], header):
        warn(f"Left out row {body.pop()[0]}, which is labelled as a total or an average.", DataWarning)
    if not body:
        raise DataError(f"{sheet.name} has a header but no data below it. Check the file.")
    for number, cells in body if sheet.delimiter else ():
        if any(cells[len(labels) if "value" in columns else width :]):
            cure = f"Quote any cell that holds {sheet.delimiter!r}, or set delimiter=."
        elif sheet.delimiter == " " and len(cells) < width:
            cure = "Between spaces, an empty cell cannot be placed: write NA in it, and quote names that hold spaces."
        else:
            continue
        raise DataError(f"Row {number} of {sheet.name} has {len(cells)} cells, but the header has {width}. {cure}")
    return Table(header, body)


def _without_comments(body: list[Row], width: int) -> list[Row]:
    """Rows that begin with #, unless all the data do."""
    marked = [(number, cells) for number, cells in body if is_comment(cells)]
    like_data = [number for number, cells in marked if len(cells) >= width and re.search(r"\d", "".join(cells[1:]))]
    if len(marked) == len(body):
        data = set(like_data)
        return [(number, cells) for number, cells in body if number in data]
    if like_data:
        warn(f"Left out {plural(len(like_data), 'row')} marked as a comment by # ({listing(like_data)}).", DataWarning)
    return [(number, cells) for number, cells in body if not is_comment(cells)] if marked else body


def is_total(last: list[str], above: list[str], header: Header) -> bool:
    position = header.columns.get("id", [0])[0]
    label = last[position : position + 1]
    return bool(label) and label != above[position : position + 1] and key(label[0]).rstrip(":") in TOTALS
