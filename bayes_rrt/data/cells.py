"""Cells of text as numbers and ids, in the spellings that people use."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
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
_FEW_WORDS = 10
_BOOLEANS = {"true": "1", "false": "0"}
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}|")
_WHOLE_AS_REAL = re.compile(r"-?(0|[1-9]\d{0,14})\.0+|-?\d(\.\d+)?[eE][+-](0?\d|1[0-4]|00\d)")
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
    time_labels: Mapping[Any, Any] = field(default_factory=dict)

    def present(self, texts: Sequence[str]) -> list[str]:
        return [text for text in dict.fromkeys(texts) if text.casefold() not in self.missing]

    def without_codes(self, numbers: Array) -> Array:
        """NaN for each number that is a code for a missing value, however it was spelled."""
        codes = [_number(text, marks[0]) for text in self.missing if (marks := _readable_with(text))]
        if not codes:
            return numbers
        with np.errstate(over="ignore"):
            if np.array_equal(numbers.astype(np.float32), numbers, equal_nan=True):  # kept in single precision
                codes += np.array(codes, np.float32).tolist()
        return np.where(np.isin(numbers, codes), np.nan, numbers)


def text_of(item: Any) -> str:
    if isinstance(item, str):
        return item.strip()
    if pd.isna(item):
        return ""
    if isinstance(item, int | float | Decimal | np.number) and not isinstance(item, bool):
        return Typed(int(item) if float(item).is_integer() else float(item))
    return str(item).removesuffix(" 00:00:00")


def distinct_cells(column: pd.Series, place: Callable[[int], str]) -> tuple[Array, Cells]:
    """Each row's position among the distinct cells, so that each need be parsed only once."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return codes, Cells([text_of(item) for item in distinct.tolist()], lambda i: place(int(np.argmax(codes == i))))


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


def _replace_them(cells: Cells, bad: list[str]) -> str:
    return "Put a number in its place."


def _replace_or_drop(cells: Cells, bad: list[str]) -> str:
    """Dropping is offered only where it loses no number, and all such words are listed, so that one try is enough."""
    if any(re.search(r"\d", text) and not text.startswith("#") for text in bad):
        return "Write each as a plain number, without a unit or a note."
    if len(bad) > _FEW_WORDS or 2 * sum(map(set(bad).__contains__, cells.texts)) > len(cells.texts):
        return "Name a column of numbers. If the rows are of several kinds, keep one kind with where=."
    return f"Put a number in its place, or drop such cells with missing={bad[0] if len(bad) == 1 else bad!r}."


def parse_numbers(cells: Cells, spelling: Spelling, cure: Callable[[Cells, list[str]], str] = _replace_them) -> Array:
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
        raise cells.error(bad[0], f"which is not a finite number ({count:,} such in all). {cure(cells, bad)}")
    parsed = [float(text) if isinstance(text, Typed) else numbers.get(text, np.nan) for text in cells.texts]
    return spelling.without_codes(np.array(parsed, dtype=float))


def parse_values(cells: Cells, spelling: Spelling) -> Array:
    """(cells, 2): each number or limit, and the side on which it is censored."""
    present = spelling.present(cells.texts)
    if all(text.casefold() in _BOOLEANS for text in present):  # among numbers, such a word is a mistake
        cells, present = replace(cells, texts=[_BOOLEANS.get(text.casefold(), text) for text in cells.texts]), []
    words = (text for text in present if not (isinstance(text, Typed) or text[0].isdigit()))
    if not (found := censored_cells(words, spelling.limits, "The values")):
        return np.column_stack([parse_numbers(cells, spelling, _replace_or_drop), np.zeros(len(cells.texts))])
    bare = {text: limit if isinstance(limit, str) else Typed(limit) for text, (_, limit) in found.items()}
    limits = replace(cells, texts=[bare.get(text, text) for text in cells.texts])
    numbers = parse_numbers(limits, spelling, _replace_or_drop)
    return np.column_stack([numbers, [found[text][0] if text in found else 0 for text in cells.texts]])


def parse_ids(texts: Sequence[str]) -> pd.Series:
    """Integers if every id is one, even as ``1.0000E+01``; ``007`` stays text. Only a blank is missing."""
    odd = [text for text in dict.fromkeys(texts) if not _WHOLE.fullmatch(text)]
    if not _are_whole(odd):
        return pd.Series([str(text) if text else None for text in texts], dtype=object)
    plain = {text: int(Decimal(text)) for text in odd}
    return pd.Series([int(plain.get(text, text)) if text else None for text in texts], dtype=object)


def _are_whole(texts: list[str]) -> bool:
    if not all(_WHOLE_AS_REAL.fullmatch(text) and Decimal(text) % 1 == 0 for text in texts):
        return False
    if rounded := [text for text in texts if "." in text and int(Decimal(text).as_tuple().exponent) > 0]:
        warn(
            f"Labels such as {rounded[0]!r} have lost their last digits, so different ones may have merged. "
            "Export that column again, as text.",
            DataWarning,
        )
    return True
