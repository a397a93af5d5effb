"""Cells of text as numbers and ids, in the spellings that people use."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
from .censored import NO_LIMITS, Limits, censored_cells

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
_TO_POINT = str.maketrans(",.", "._")
_UNGROUP = {".": str.maketrans("", "", "," + _GROUPING), ",": str.maketrans(",", ".", "." + _GROUPING)}


class Typed(str):
    """A cell that was stored as a number, so that no local spelling applies to it."""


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
    not_missing: Sequence[float] = ()  # among the codes that the file declares as missing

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


def _readable_with(text: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text.replace("−", "-"))]


def looks_numeric(text: str) -> bool:
    return bool(_readable_with(text))


def _number(text: str, mark: str) -> float:
    return float(text.replace("−", "-").translate(_UNGROUP[mark]))


def decimal_mark(cells: Cells, spelling: Spelling) -> str:
    """That of the first cell that can be read in one way only, in this column or else in the others."""
    if spelling.decimal is not None:
        return spelling.decimal

    def marked(texts: Sequence[str]) -> Iterator[str]:
        written = (text for text in texts if ("," in text or "." in text) and not isinstance(text, Typed))
        return (text for text in written if text.casefold() not in spelling.missing)

    for text in chain(marked(cells.texts), marked(spelling.neighbours)) if any(marked(cells.texts)) else ():
        if len(marks := _readable_with(text)) == 1:
            return marks[0]
    for text in marked(cells.texts):
        if ("," in text or spelling.delimiter == ";") and looks_numeric(text):
            raise cells.error(
                text,
                "which is ambiguous: the mark may be a decimal or a thousands separator. "
                "Say which mark is the decimal one with decimal='.' or decimal=','.",
            )
    return "."


def _replace_or_drop(cells: Cells, bad: list[str]) -> str:
    """Dropping is offered only where it loses no number, and all such words are listed, so that one try is enough."""
    if any(re.search(r"\d", text) and not text.startswith("#") for text in bad):
        return "Write each as a plain number, without a unit or a note."
    if len(bad) > _FEW_WORDS or not any(map(looks_numeric, cells.texts)):
        return "Name a column of numbers. If the rows are of several kinds, keep one kind with where=."
    return f"Put a number in its place, or drop such cells with missing={bad[0] if len(bad) == 1 else bad!r}."


def _plain_number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan


def parse_numbers(cells: Cells, spelling: Spelling, cure: Callable[[Cells, list[str]], str] | None = None) -> Array:
    mark, texts, bad = decimal_mark(cells, spelling), cells.texts, []
    plain = texts if mark == "." else [own if isinstance(own, Typed) else own.translate(_TO_POINT) for own in texts]
    numbers = np.fromiter(map(_plain_number, plain), float, len(texts))
    for index in np.flatnonzero(~np.isfinite(numbers)).tolist():
        if (text := texts[index]).casefold() in spelling.missing:
            numbers[index] = np.nan
        elif _NUMBER[mark].fullmatch(text.replace("−", "-")):
            numbers[index] = _number(text, mark)
        else:
            bad.append(text)
    bad = list(dict.fromkeys(bad))
    if bad and looks_numeric(bad[0]):
        raise cells.error(bad[0], f"but the decimal mark here is {mark!r}. Use one mark throughout, or set decimal=.")
    if bad:
        others = f", nor are {listing(bad[1:])}" if len(bad) > 1 else ""
        advice = cure(cells, bad) if cure else "Put a number in its place."
        raise cells.error(bad[0], f"which is not a finite number{others}. {advice}")
    return spelling.without_codes(numbers)


def parse_values(cells: Cells, spelling: Spelling) -> Array:
    """(cells, 2): each number or limit, and the side on which it is censored."""
    words = spelling.present([text for text in cells.texts if text[:1] not in "0123456789+-."])
    if words and all(text.casefold() in _BOOLEANS or text.casefold() in spelling.missing for text in cells.texts):
        cells, words = replace(cells, texts=[_BOOLEANS.get(text.casefold(), text) for text in cells.texts]), []
    if not (found := censored_cells(words, spelling.limits, "The values")):
        return np.column_stack([parse_numbers(cells, spelling, _replace_or_drop), np.zeros(len(cells.texts))])
    bare = {text: limit if isinstance(limit, str) else Typed(limit) for text, (_, limit) in found.items()}
    limits = replace(cells, texts=[bare.get(text, text) for text in cells.texts])
    numbers = parse_numbers(limits, spelling, _replace_or_drop)
    return np.column_stack([numbers, [found[text][0] if text in found else 0 for text in cells.texts]])


def parse_ids(texts: Sequence[str]) -> pd.Series:
    """Integers if every id is one, even as ``1.0000E+01``; ``007`` stays text. Only a blank is missing."""
    with suppress(ValueError, OverflowError):  # a short cut for plain integers
        if list(map(str, numbers := list(map(int, texts)))) == list(texts) and max(map(len, texts)) < 19:
            return pd.Series(np.array(numbers))
    is_text = not all(_WHOLE.fullmatch(text) or _WHOLE_AS_REAL.fullmatch(text) for text in texts)
    if is_text or not _are_whole(odd := [text for text in dict.fromkeys(texts) if not _WHOLE.fullmatch(text)]):
        return pd.Series([str(text) if text else None for text in texts], dtype=object)
    plain = {text: int(Decimal(text)) for text in odd}
    return pd.Series([int(plain.get(text, text)) if text else None for text in texts], dtype=object)


def _are_whole(texts: list[str]) -> bool:
    if not all(Decimal(text) % 1 == 0 for text in texts):
        return False
    if rounded := [text for text in texts if "." in text and int(Decimal(text).as_tuple().exponent) > 0]:
        evidence = f"Labels such as {rounded[0]!r} have lost their last digits, so different ones may have merged."
        cure = "Export that column again, as text."
        warn(f"{evidence} {cure}", DataWarning)
    return True
