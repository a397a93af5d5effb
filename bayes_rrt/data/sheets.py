"""A text file or a workbook as rows of cells, before any cell is interpreted."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from .. import limits
from .._display import listing
from ..errors import DataError, DataWarning, warn

_MARKS = (  # UTF-32's mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Sheet(NamedTuple):
    name: str
    rows: list[tuple[int, list[str]]]  # the row's number as the user sees it, and its cells; none is blank
    delimiter: str | None  # None in a workbook


class Typed(str):
    """A workbook cell that was stored as a number, so that no local spelling applies to it."""


def check_file(path: Path, limit: int) -> None:
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise DataError(f"{path} {problem}. Check the path.")
    limits.check_size(path.stat().st_size, limit, f"Bytes in {path.name}", "Split the file.")


def read_sheets(path: Path, sheet: str | None, encoding: str | None, delimiter: str | None) -> list[Sheet]:
    check_file(path, limits.MAX_FILE_BYTES)
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, path.name, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path.name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    return [_delimited(_decode(content, path.name, encoding), path.name, delimiter)]


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    head = content[:2000]
    encoding = encoding or next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(f"{name} cannot be read as {encoding} ({error}). Set encoding= to its own.") from None
        lenient = content.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\0-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise DataError(
                f"{name} is UTF-8 but for a stray byte in row {row}. Retype it, or set encoding=."
            ) from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if re.search(r"[\0-\x08]", text[:10_000]) or (guessed and "\ufffd" in text):
        raise DataError(f"{name} is not CSV, TSV or xlsx in a known encoding. If it is text, set encoding=.")
    if guessed:
        example = next(word for word in re.split(r"[,;\t\r\n]", text) if not word.isascii())
        warn(
            f"{name} is not UTF-8 and was read as Windows-1252, which gives {example[:40]!r}. "
            "If that looks wrong, set encoding= (such as 'cp1250' or 'cp1251').",
            DataWarning,
        )
    return text


def _delimited(text: str, name: str, delimiter: str | None) -> Sheet:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    delimiter = delimiter or max("\t;|,", key=lambda candidate: _regular_rows(text[:200_000], candidate))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, number = [], 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                rows.append((number, cells))
            if reader.line_num > number and rows and _swallows_rows(cells, delimiter, len(rows[0][1])):
                raise csv.Error("a quotation mark is not closed")
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Row {number} of {name} cannot be read: {error}. Check its quotation marks.") from None
    return Sheet(name, rows, delimiter)


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """An unclosed quote takes in the rows below it without any complaint from the parser."""
    lines = [line for cell in cells for line in cell.splitlines()[1:]]
    return any(line.count(delimiter) >= max(width - 1, 2) and re.search(r"\d", line) for line in lines)


def _regular_rows(text: str, delimiter: str) -> int:
    """How many of the first rows split into one and the same number of cells."""
    try:
        rows = islice(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter), 200)
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0
    return max(widths.values(), default=0)


def _workbook(content: bytes, name: str, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_size(unpacked, limits.MAX_WORKBOOK_BYTES, f"Unpacked bytes in {name}", "Save it as CSV.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if wanted is not None and wanted not in book.sheetnames:
            raise DataError(f"{name} has no sheet {wanted!r}. Its sheets are {listing(book.sheetnames, 20)}.")
        return [_worksheet(sheet) for sheet in book.worksheets if wanted in (None, sheet.title)]
    except DataError:
        raise
    except Exception as error:  # a damaged archive can fail anywhere in the zip and XML parsers
        raise DataError(f"{name} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None


def _worksheet(sheet: Any) -> Sheet:
    sheet.reset_dimensions()  # the declared size is often wrong
    rows, n_cells = [], 0
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        n_cells += 1 + len(cells)
        limits.check_size(n_cells, limits.MAX_CELLS, f"Cells in sheet {sheet.title!r}", "Save it as CSV.")
        texts = [_cell_text(cell) for cell in cells]
        if any(texts):
            rows.append((number, texts))
    return Sheet(sheet.title, rows, None)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        if hasattr(value, "total_seconds"):
            hours, seconds = divmod(value.total_seconds(), 3600)
            return f"{hours:.0f}:{seconds // 60:02.0f}:{seconds % 60:09.6f}"
        return re.sub(r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1", str(value).strip())
    if float(value).is_integer() and abs(value) < 2**63:
        padded = re.fullmatch("0+", cell.number_format or "")  # how a spreadsheet keeps leading zeros
        return Typed(str(int(value)).zfill(len(padded[0]) if padded else 0))
    return Typed(repr(value))
