"""Cells of text as numbers, times and ids, in the spellings that people use."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
from .sheets import Typed
from .timeaxis import to_datetimes

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "(null)", "\\n", "none", "nil"]
    + ["missing", ".", "..", "-", "--", "---", "–", "—", "?"]
)
_MONTHS = ["january", "february", "march", "april", "may", "june", "july"]
_MONTHS += ["august", "september", "october", "november", "december"]
_GROUPING = " '’\u00a0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}{_GROUPING}]\d{{3}})+|(?:,\d\d)+,\d{{3}}))(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_UNGROUP = {
    ".": str.maketrans("", "", "," + _GROUPING),
    ",": str.maketrans(",", ".", "." + _GROUPING),
}
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([/.-])\s?(\d{1,2})\2\s?(\d{4}|\d\d)((?:[ T,].*)?)")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*([ap]m)?", re.IGNORECASE)


@dataclass(frozen=True)
class Cells:
    texts: Sequence[str]
    place: Callable[[int], str]  # "row 7, column 'value'"

    def error(self, text: str, problem: str) -> DataError:
        place = self.place(list(self.texts).index(text))
        return DataError(f"The cell at {place} holds {text[:60]!r}, {problem}")


@dataclass(frozen=True)
class Spelling:
    """What the user said, and what the file shows, about how cells are written."""

    decimal: str | None
    dayfirst: bool | None
    missing: frozenset[str]
    delimiter: str | None
    neighbours: Sequence[str] = ()  # other cells of the file, which may show its decimal mark

    def present(self, texts: Sequence[str]) -> list[str]:
        return [text for text in dict.fromkeys(texts) if text.casefold() not in self.missing]


def _readable_with(text: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text.replace("−", "-"))]


def looks_numeric(text: str) -> bool:
    return bool(_readable_with(text))


def _decimal_mark(cells: Cells, texts: list[str], spelling: Spelling) -> str:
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
    mark = _decimal_mark(cells, written, spelling)
    numbers, bad = {}, []
    for text in written:
        plain = text.replace("−", "-")
        if _NUMBER[mark].fullmatch(plain):
            numbers[text] = float(plain.translate(_UNGROUP[mark]))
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
    return np.array(
        [
            float(text) if isinstance(text, Typed) and text not in spelling.missing else numbers.get(text, np.nan)
            for text in cells.texts
        ]
    )


def looks_like_time(text: str) -> bool:
    return looks_numeric(text) or _looks_like_date(text) or bool(_CLOCK.fullmatch(text) or _month(text))


def _month(text: str) -> int | None:
    text = text.casefold().rstrip(".")
    return next((i for i, name in enumerate(_MONTHS, 1) if len(text) >= 3 and name.startswith(text)), None)


def _looks_like_date(text: str) -> bool:
    if _DAY_AND_MONTH.fullmatch(text) or re.match(r"\d{4}([-/]\d\d?|\.\d\d?\.\d)", text):
        return True
    named = any(_month(word) for word in re.findall(r"[^\W\d]+", text))
    return named and bool(re.search(r"\d{4}|\d\W\w+\W\d", text))


def parse_times(cells: Cells, spelling: Spelling) -> Any:
    """Floats, datetimes or durations, going by what most cells look like."""
    texts = spelling.present(cells.texts)

    def mostly(test: Callable[[str], Any]) -> bool:
        return 2 * sum(bool(test(text)) for text in texts[:200]) > len(texts[:200])

    def each(parse: Callable[[str], Any], kind: str) -> pd.Series:
        parsed = {text: parse(text) for text in texts}
        for text, result in parsed.items():
            if result is None:
                raise cells.error(text, f"which is not {kind} like the other times. Correct it.")
        return pd.Series([parsed.get(text) for text in cells.texts])

    if texts and all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", text) for text in texts):
        warn(f"Times such as {texts[0]} were read as dates (year, month, day).", DataWarning)
        return to_datetimes(each(_timestamp, "a date"), "The times")
    if mostly(_looks_like_date):
        dayfirst = _day_comes_first(cells, texts, spelling)
        return to_datetimes(each(lambda text: _date(text, dayfirst), "a date"), "The times")
    if mostly(_CLOCK.fullmatch):
        return pd.to_timedelta(each(_seconds, "a time of day").astype(float), unit="s")
    if mostly(lambda text: re.match(r"-?\d+ days?\b", text)):
        return pd.to_timedelta(each(_duration, "a duration"))
    if mostly(_month):
        return each(_month, "a month").astype(float)
    return parse_numbers(cells, spelling)


def _day_comes_first(cells: Cells, texts: list[str], spelling: Spelling) -> bool:
    if spelling.dayfirst is not None:
        return spelling.dayfirst
    matches = [match for text in texts if (match := _DAY_AND_MONTH.fullmatch(text))]
    for match in matches:
        if max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    for match in matches:
        if int(match[1]) != int(match[3]):
            raise cells.error(
                match[0],
                "which is ambiguous: the day or the month may come first. Set dayfirst=True or False.",
            )
    return True


def _date(text: str, dayfirst: bool) -> pd.Timestamp | None:
    if match := _DAY_AND_MONTH.fullmatch(text):
        day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else ("19" if match[4] >= "69" else "20") + match[4]
        if int(month) > 12:  # the parser would swap the two without a word
            return None
        text = f"{year}-{int(month):02}-{int(day):02}{match[5].lstrip(',')}"
    return _timestamp(text) if _looks_like_date(text) else None


def _timestamp(text: str) -> pd.Timestamp | None:
    try:
        return pd.Timestamp(text)
    except (ValueError, OverflowError):
        return None


def _duration(text: str) -> pd.Timedelta | None:
    try:
        return pd.Timedelta(text) if "day" in text else None
    except (ValueError, OverflowError):
        return None


def _seconds(text: str) -> float | None:
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hours = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
    return 3600 * hours + 60 * int(match[2]) + float(match[3] or 0)


def parse_ids(texts: Sequence[str]) -> pd.Series:
    """Integers if every id reads back as written, so that ``007`` stays text. Only a blank is missing."""
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}|", text) for text in set(texts))
    return pd.Series([(int(text) if whole else str(text)) if text else None for text in texts], dtype=object)
