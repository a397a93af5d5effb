"""Cells of text as numbers and ids, in the spellings that people use."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._support import Array, pd
from ..errors import DataError
from .censored import NO_LIMITS, Limits, censored_cells
from .sheets import Typed

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "(null)", "\\n", "none", "nil"]
    + ["missing", ".", "..", "-", "--", "---", "–", "—", "?"]
)
_GROUPING = " '’\u00a0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}{_GROUPING}]\d{{3}})+|(?:,\d\d)+,\d{{3}}))(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_UNGROUP = {".": str.maketrans("", "", "," + _GROUPING), ",": str.maketrans(",", ".", "." + _GROUPING)}


@dataclass(frozen=True)
class Cells:
    texts: Sequence[str]
    place: Callable[[int], str]  # "row 7, column 'value'"
    first_row: int = 0  # how many of the cells lie directly under the header

    def error(self, text: str, problem: str) -> DataError:
        index = list(self.texts).index(text)
        wordy = index < self.first_row and not re.search(r"\d", text)
        hint = " If this row belongs to the header, set header_rows=." if wordy else ""
        return DataError(f"The cell at {self.place(index)} holds {text[:60]!r}, {problem}{hint}")


@dataclass(frozen=True)
class Spelling:
    """What the user said, and what the file shows, about how cells are written."""

    decimal: str | None = None
    dayfirst: bool | None = None
    year: int | None = None
    missing: frozenset[str] = MISSING
    limits: Limits = NO_LIMITS
    delimiter: str | None = None
    neighbours: Sequence[str] = ()  # other cells of the file, which may show its decimal mark

    def present(self, texts: Sequence[str]) -> list[str]:
        return [text for text in dict.fromkeys(texts) if text.casefold() not in self.missing]

    def without_codes(self, numbers: Array) -> Array:
        """NaN for each number that is a code for a missing value, however it was spelled."""
        codes = [_number(text, marks[0]) for text in self.missing if (marks := _readable_with(text))]
        return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def _readable_with(text: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text.replace("−", "-"))]


def looks_numeric(text: str) -> bool:
    return bool(_readable_with(text))


def _number(text: str, mark: str) -> float:
    return float(text.replace("−", "-").translate(_UNGROUP[mark]))


def decimal_mark(cells: Cells, texts: list[str], spelling: Spelling) -> str:
    if spelling.decimal is not None:
        return spelling.decimal
    marked = [text for text in texts if "," in text or "." in text]
    for source in (marked, (text for text in spelling.neighbours if not isinstance(text, Typed))):
        for text in source if marked else ():
            if len(marks := _readable_with(text)) == 1:
                return marks[0]
    for text in marked:
        if looks_numeric(text) and ("," in text or spelling.delimiter == ";"):
            raise cells.error(
                text,
                "which is ambiguous: the mark may be a decimal or a thousands separator. "
                "Say which mark is the decimal one with decimal='.' or decimal=','.",
            )
    return "."


def parse_numbers(cells: Cells, spelling: Spelling) -> Array:
    written = spelling.present([text for text in cells.texts if not isinstance(text, Typed)])
    mark = decimal_mark(cells, written, spelling)
    numbers, bad = {}, []
    for text in written:
        if _NUMBER[mark].fullmatch(text.replace("−", "-")):
            numbers[text] = _number(text, mark)
        else:
            bad.append(text)
    if bad and looks_numeric(bad[0]):
        raise cells.error(bad[0], f"but the decimal mark here is {mark!r}. Use one mark throughout, or set decimal=.")
    if bad:
        wrong = set(bad)
        count = sum(text in wrong for text in cells.texts)
        raise cells.error(
            bad[0],
            f"which is not a finite number ({count:,} such in all). Put a number in its place, "
            f"or drop such cells with missing={bad[0][:60]!r}.",
        )
    parsed = [float(text) if isinstance(text, Typed) else numbers.get(text, np.nan) for text in cells.texts]
    return spelling.without_codes(np.array(parsed, dtype=float))


def parse_values(cells: Cells, spelling: Spelling) -> Array:
    """(cells, 2): each number or limit, and the side on which it is censored."""
    words = (text for text in spelling.present(cells.texts) if not (isinstance(text, Typed) or text[0].isdigit()))
    if not (found := censored_cells(words, spelling.limits, "The values")):
        return np.column_stack([parse_numbers(cells, spelling), np.zeros(len(cells.texts))])
    bare = {text: limit if isinstance(limit, str) else Typed(limit) for text, (_, limit) in found.items()}
    numbers = parse_numbers(replace(cells, texts=[bare.get(text, text) for text in cells.texts]), spelling)
    return np.column_stack([numbers, [found[text][0] if text in found else 0 for text in cells.texts]])


def parse_ids(texts: Sequence[str]) -> pd.Series:
    """Integers if every id reads back as written, so that ``007`` stays text. Only a blank is missing."""
    whole = all(map(re.compile(r"0|-?[1-9][0-9]{0,17}|").fullmatch, set(texts)))
    return pd.Series([(int(text) if whole else str(text)) if text else None for text in texts], dtype=object)
