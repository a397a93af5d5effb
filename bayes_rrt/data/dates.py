"""Dates, months and clock times, in the spellings that people use."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from .._support import pd
from .cells import Cells, Spelling

_MONTHS = ["january", "february", "march", "april", "may", "june", "july"]
_MONTHS += ["august", "september", "october", "november", "december"]
_REST = r"(?P<rest>(?:[ T,:].*)?)"
_NUMERIC = re.compile(r"(?P<a>\d{1,2})(?P<mark>[/.-])\s?(?P<b>\d{1,2})(?P=mark)\s?(?P<year>\d{4}|\d\d)" + _REST)
_NUMERIC_NO_YEAR = re.compile(r"(?P<a>\d{1,2})[/-](?P<b>\d{1,2})(?P<year>)(?P<rest>(?: \d+:.*)?)")
_YEAR = r"(?:[ ,./-]*'?(?P<year>\d{4}|\d\d(?!:\d\d(?::\d\d)?(?!\d|:))))?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_NAMED = (
    re.compile(_WEEKDAY + r"(?P<day>\d{1,2})(?:st|nd|rd|th)?[ ./-]*(?P<month>[a-z]{3,9})" + _YEAR + _REST, re.I),
    re.compile(_WEEKDAY + r"(?P<month>[a-z]{3,9})[ ./-]*(?P<day>\d{1,2})(?!\d)(?:st|nd|rd|th)?" + _YEAR + _REST, re.I),
)
_OFFSET = re.compile(r"\s*(?:UTC|GMT)\s*([+-])(\d{1,2}?):?(\d\d)?(?:\s*\(.*\))?$")
_CLOCK = re.compile(r"(-?)(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_PAST_MIDNIGHT = re.compile(r"190([04])-01-(\d\d)(?: (.+))?")  # how a spreadsheet shows a clock past 24 hours


def month_of(text: str) -> int | None:
    text = text.casefold().rstrip(".")
    return next((i for i, name in enumerate(_MONTHS, 1) if len(text) >= 3 and name.startswith(text)), None)


def _named(text: str) -> re.Match[str] | None:
    return next((match for form in _NAMED if (match := form.fullmatch(text)) and month_of(match["month"])), None)


def looks_like_date(text: str) -> bool:
    if _NUMERIC.fullmatch(text) or _NUMERIC_NO_YEAR.fullmatch(text) or _named(text):
        return True
    named = any(month_of(word) for word in re.findall(r"[^\W\d]+", text))
    return bool(re.match(r"\d{4}([-/]\d\d?|\.\d\d?\.\d)", text) or (named and re.search(r"\d{4}", text)))


def lacks_year(text: str) -> bool:
    match = _NUMERIC_NO_YEAR.fullmatch(text) or _named(text)
    return match is not None and not match["year"] and int(match.groupdict().get("day") or 0) <= 31


def day_comes_first(cells: Cells, texts: list[str], spelling: Spelling) -> bool:
    if spelling.dayfirst is not None:
        return spelling.dayfirst
    matches = [match for text in texts if (match := _NUMERIC.fullmatch(text) or _NUMERIC_NO_YEAR.fullmatch(text))]
    for match in matches:
        if max(int(match["a"]), int(match["b"])) > 12:
            return int(match["a"]) > 12
    for match in matches:
        if int(match["a"]) != int(match["b"]):
            raise cells.error(
                match[0], "which is ambiguous: the day or the month may come first. Set dayfirst=True or False."
            )
    return True


def date_of(text: str, dayfirst: bool, year: int | None) -> pd.Timestamp | None:
    """Each known form is rewritten as ISO, since pandas guesses at orders, centuries and the sign of UTC+2."""
    text = _OFFSET.sub(lambda match: f"{match[1]}{int(match[2]):02}:{match[3] or '00'}", text)
    if match := _NUMERIC.fullmatch(text) or _NUMERIC_NO_YEAR.fullmatch(text):
        day, month = map(int, (match["a"], match["b"]) if dayfirst else (match["b"], match["a"]))
    elif match := _named(text):
        day, month = int(match["day"]), month_of(match["month"]) or 0
    if match:
        written = match["year"] or ""
        if day > 31 and not written:  # Oct-72
            day, written = 1, str(day)
        full = ("19" if written >= "69" else "20") + written if len(written) == 2 else written or year
        if month > 12 or full is None:
            return None
        text = f"{full}-{month:02}-{day:02} {match['rest'].lstrip(' T,:')}"
    zones = set(re.findall(r"\b[A-Z]{1,5}\b", text.rpartition(":")[2] if ":" in text else ""))
    if not looks_like_date(text) or zones - {"UTC", "GMT", "Z", "AM", "PM", "A", "P"}:  # CST is three zones
        return None
    try:
        return pd.Timestamp(text)
    except (ValueError, OverflowError):
        return None


def looks_like_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text))


def seconds_of(text: str) -> float | None:
    days = 0
    if late := _PAST_MIDNIGHT.fullmatch(text):
        days, text = int(late[2]) - (late[1] == "4"), late[3] or "0:00"
    if not (match := _CLOCK.fullmatch(text)):
        return None
    sign, hours, minutes, seconds, half = match.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    return (-1 if sign else 1) * (86_400 * days + 3600 * hour + 60 * int(minutes) + float(seconds or 0))


def new_years(months: Sequence[float], ordered: bool) -> list[int]:
    """How many new years lie before each of these months, in a season such as October to February.

    Headers are ``ordered`` in time unless they run backward or jump about. Rows may be in any order, so they must
    also leave their widest gap in mid-year, or step evenly.
    """
    steps = np.diff(months) % 12
    years = np.append(0, np.cumsum(np.diff(months) < 0)).tolist()
    one_season = steps.sum() < 12 and (ordered or 12 - steps.sum() > steps.max(initial=0))
    even = len(steps) > 1 and np.ptp(steps) == 0 and steps[0] <= 6
    backward = len(steps) and (np.diff(months) < 0).all() and steps.min() > 6
    return years if (one_season or even) and not backward else [0] * len(months)
