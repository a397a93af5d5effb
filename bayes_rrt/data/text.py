"""A text file as rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from ..errors import DataError, DataWarning, warn
from .sheets import Sheet

_MARKS = (  # UTF-32's mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
HEAD_ROWS = 1000  # within which a header is sought


def decode(content: bytes, name: str, encoding: str | None) -> str:
    head, given = content[:2000], encoding
    encoding = encoding or next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if not (encoding or "").lower().replace("_", "-").startswith(("utf-16", "utf-32", "utf16", "utf32")):
        _refuse_binary(head.rstrip(b"\x1a\0").decode("latin-1"), name)
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            _refuse_binary(head.decode("utf-16", errors="ignore") if given is None else "", name)
            raise DataError(f"{name} cannot be read as {encoding} ({error}). Set encoding= to its own.") from None
        lenient = content.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\0-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise DataError(
                f"{name} is UTF-8 but for a stray byte in row {row}. Retype it, or set encoding=."
            ) from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    _refuse_binary(text[:10_000], name)
    if guessed and "\ufffd" in text:
        raise DataError(f"{name} is text in an unknown encoding. Set encoding= to its own.")
    if guessed:
        warn_of_code_page(name, next(word for word in re.split(r"[,;\t\r\n]", text) if not word.isascii()))
    return text


def warn_of_code_page(name: str, example: str) -> None:
    warn(
        f"{name} is not UTF-8 and was read as Windows-1252, which gives {example[:40]!r}. "
        "If that looks wrong, set encoding= (such as 'cp1250' or 'cp1251').",
        DataWarning,
    )


def _refuse_binary(text: str, name: str) -> None:
    if re.search(r"[\0-\x08]", text):
        raise DataError(
            f"{name} is a binary file, and not CSV, TSV, xlsx, Parquet, Stata, SAS or SPSS. Export it as one of those."
        )


def delimiters(text: str, given: str | None) -> tuple[str, list[str]]:
    """The text without Excel's own hint, and the delimiters to try, the likeliest first."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text):
        given, text = given or declared[1], text[declared.end() :]
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise DataError(f"delimiter must be one character, and no quotation mark or line break, not {given!r}.")
    if given:
        return text, [given]
    regular = {candidate: _regular_rows(text[:200_000], candidate) for candidate in "\t;|,"}
    found = sorted((candidate for candidate in regular if regular[candidate]), key=lambda c: -regular[c])
    return text, [*found, " "]


def delimited(text: str, name: str, delimiter: str, most_rows: int | None = None) -> Sheet:
    quoted: set[int] = set()

    def lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text, newline=""), start=1):
            if number <= HEAD_ROWS and line.startswith('"'):
                quoted.add(number)
            if line.startswith("#") and line.count('"') % 2:  # a comment's stray quotation mark opens nothing
                line = line.replace('"', "")
            yield line.replace("\t", " ").strip() + "\n" if delimiter == " " else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    rows, number = [], 1
    try:
        for cells in islice(reader, most_rows):
            cells = [cell.strip() for cell in cells]
            if any(cells):
                rows.append((number, cells))
            if reader.line_num > number and rows and _swallows_rows(cells, delimiter, len(rows[0][1])):
                raise csv.Error("a quotation mark is not closed")
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Row {number} of {name} cannot be read: {error}. Check its quotation marks.") from None
    return Sheet(name, rows, delimiter, frozenset(quoted))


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
