"""Finding the header of a table in a sheet, among titles, preambles and comments."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .._display import plural
from ..data.cells import MISSING, Spelling, looks_numeric
from ..data.columns import missing_column
from ..data.times import could_be_time, timed_headers
from ..errors import DataError
from .sheets import HEAD_ROWS, Row, Sheet

Names = list[tuple[str, str]]  # each role with a column's name; a role may come several times


class Header(NamedTuple):
    number: int  # of its last row
    labels: list[str]
    columns: dict[str, list[int]]  # by role
    rows: list[list[str]]  # as written; joined files repeat them
    above: Sequence[str] = ()  # the row before those

    @property
    def named(self) -> set[int]:
        return {j for positions in self.columns.values() for j in positions}


def key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(" #\u200b")


def likely_header(sheet: Sheet, names: Names) -> list[str]:
    wanted = {key(name) for _, name in names}
    rows = [_labels(sheet, position) for position in range(min(len(sheet.head), 200))]

    def width(cells: list[str]) -> int:
        return sum(map(bool, cells)) + (cells[0] == "")

    return max(rows, key=lambda cells: (len(wanted & {key(own) for own in cells if own}), width(cells)))


def no_such_column(header: list[str], names: Names) -> DataError:
    named = list(filter(None, header))
    for role, name in names:
        if key(name) not in map(key, named):
            hint = " The first column has no name: id='' chooses it." if header[0] == "" and role == "id" else ""
            if name.isdigit() or all(map(looks_numeric, named[1:])):
                hint += " If the file has no header, set header_rows=0."
            return DataError(f"{missing_column(name, role, named)}{hint}")
    return DataError(f"The table has the one column {header[0]!r}. Check the file, or set delimiter=.")


def is_comment(first_cell: str) -> bool:
    return first_cell.startswith("#") and first_cell.casefold() not in MISSING


def _labels(sheet: Sheet, position: int) -> list[str]:
    """A row as a header, with a label for each column of the rows below."""
    cells = sheet.head[position][1]
    below = [(number, row) for number, row in sheet.head[position + 1 : position + 50] if not is_comment(row[0])]
    if sheet.delimiter is None or not below:
        return cells
    width, *widths = (len(row) + last_blanks(sheet, number) for number, row in (sheet.head[position], *below))
    if cells[0] == "#" and set(widths) == {width - 1}:
        return cells[1:]
    return ["", *cells] if set(widths) == {width + 1} and _have_row_names(sheet, below, width) else cells


def last_blanks(sheet: Sheet, number: int) -> int:
    """How many empty cells were written at the end of one of the first rows."""
    line, delimiter = "".join(sheet.lines[number : number + 1]).replace('""', ""), sheet.delimiter or " "
    return line[len(line.rstrip(delimiter + " ")) :].count(delimiter) * (delimiter != " ")


def _have_row_names(sheet: Sheet, rows: list[Row], width: int) -> bool:
    """R writes no header for its row names. A delimiter at the end of each row looks the same but for them."""
    first, second = ([cell(cells, j) for _, cells in rows] for j in (0, 1))
    if len(set(first)) < len(first):
        return False
    quoted = all(line.startswith('"') for number, _ in rows for line in sheet.lines[number : number + 1])
    counted = first == [str(i + 1) for i in range(len(first))]
    if any(cell(cells, width) for _, cells in rows):
        return quoted or counted or sheet.delimiter != ","
    return (quoted and all(map(str.isdigit, first))) or (counted and 2 * len(set(second)) <= len(second))


def cell(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""


def locate(labels: list[str], names: Names) -> dict[str, list[int]] | None:
    columns: dict[str, list[int]] = {}
    for role, name in names:
        matches = [j for j, own in enumerate(labels if name else labels[:1]) if own == name]
        matches = matches or [j for j, own in enumerate(labels) if name and own and key(own) == key(name)]
        if not matches:
            return None
        if len(matches) > 1:
            raise DataError(f"Several columns are named {name!r}. Rename all but one.")
        columns.setdefault(role, []).append(matches[0])
    own = [j for role, positions in columns.items() if role != "subject" for j in positions]  # that may be the id too
    if len(set(own)) < len(own):
        raise DataError("id, time and value must be three different columns, and any others their own.")
    return columns


def find_header(sheet: Sheet, names: Names, header_rows: int) -> Header | None:
    """The first row that has the names and heads a table. A preamble or a comment may have the names too."""
    if not header_rows:
        labels = list(map(str, range(max((len(row) for _, row in sheet.head if not is_comment(row[0])), default=0))))
        return Header(0, labels, columns, []) if len(labels) > 1 and (columns := locate(labels, names)) else None
    wanted, found = {key(name) for _, name in names if name}, []
    for position, (_, cells) in enumerate(sheet.head[:HEAD_ROWS]):
        if not wanted <= set(map(key, cells)) or (len(set(cells)) == 1 and len(cells) > 1):  # a merged title
            continue
        labels = _labels(sheet, position)
        if sum(map(bool, labels)) > 1 and (columns := locate(labels, names)):
            found.append(_stacked(sheet, position, labels, columns, header_rows))
            if _heads_a_table(sheet, found[-1]):
                return found[-1]
    return found[0] if found else None


def _heads_a_table(sheet: Sheet, header: Header) -> bool:
    if "time" not in header.columns:
        return len(timed_headers(dict(enumerate(header.labels)), Spelling())) >= 2
    below = next((cells for number, cells in sheet.head if number > header.number and not is_comment(cells[0])), [])
    return could_be_time(cell(below, header.columns["time"][0]))


def _stacked(sheet: Sheet, position: int, labels: list[str], columns: dict[str, list[int]], count: int) -> Header:
    """The header's other rows are those below it that hold no data, and then those above. Blank rows may count."""
    last, role = position, columns.get("time", columns.get("id", [0]))[0]
    while last - position + 1 < count and last + 1 < len(sheet.head):
        own = cell(sheet.head[last + 1][1], role)
        if could_be_time(own) if "time" in columns else own not in ("", labels[role]):
            break
        last += 1
    numbers, rows = zip(*sheet.head[max(last - count + 1, 0) : last + 1], strict=True)
    room = sheet.head[last + 1][0] - 1 if last + 1 < len(sheet.head) else numbers[-1]
    if room < count:
        raise DataError(f"header_rows={count}, but the header of {sheet.name} has only {plural(room, 'row')}.")
    header = Header(numbers[-1], labels, columns, list(rows), sheet.row(numbers[0] - 1))
    joined, carried = [], [""] * len(rows)
    named, repeats = header.named, [k > 0 and own == rows[k - 1] for k, own in enumerate(rows)]
    for j in range(max(map(len, rows)) if count > 1 else 0):
        parts = [cell(cells, j) for cells in rows]
        if parts[-1] and j not in named:  # an upper label spans the columns to its right
            carried = parts = [part or earlier for part, earlier in zip(parts, carried, strict=True)]
        by_row = zip(parts, numbers, repeats, strict=True)
        parts = [own for own, n, again in by_row if not again and (n, j) not in sheet.merged_down]
        joined.append(labels[j] if j in named else " ".join(filter(None, parts)))
    return header._replace(labels=joined or labels)
