"""A column or a header of times, of whichever kind most of its cells are."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from .._support import pd
from ..errors import DataWarning, warn
from . import dates
from .cells import Cells, Spelling, looks_numeric, parse_numbers
from .time_labels import is_unit, label_of, parse_labels
from .timeaxis import to_datetimes

_COMPACT_DATE = re.compile(r"X?((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DOTTED_MONTH = re.compile(r"X?((?:1[89]|20)\d\d)\.(0[1-9]|1[0-2])")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?")


def _unmangled(text: str) -> str:
    """A date or a clock time as it was before R made a column name of it."""
    if match := re.fullmatch(r"X(\d{1,4}\.\d\d?\.(?:\d{4}|\d\d?))(?:[.T](\d\d?(?:\.\d\d){1,2}))?", text):
        return f"{match[1]} {(match[2] or '').replace('.', ':')}".strip()
    return text[1:] if re.match(r"X\d", text) and dates.looks_like_date(text[1:]) else text


def looks_like_time(text: str) -> bool:
    text = _unmangled(text)
    return (
        looks_numeric(text) or dates.looks_like_date(text) or dates.looks_like_clock(text) or bool(dates.month_of(text))
    )


def could_be_time(text: str) -> bool:
    return looks_like_time(text) or label_of(text) is not None or _duration(text) is not None


def timed_headers(headers: dict[int, str]) -> dict[int, str]:
    """Those that are plainly times; failing that, those that have a unit, or share the commonest words."""
    timed = {j: text for j, text in headers.items() if looks_like_time(text)}
    if len(timed) >= 2:
        return timed
    words = {j: label.words for j, text in headers.items() if (label := label_of(text))}
    commonest = Counter(words.values()).most_common(1)[0][0] if words else ""
    chosen = {j for j, word in words.items() if word == commonest or (is_unit(commonest) and is_unit(word))}
    return {j: text for j, text in headers.items() if j in chosen or text == "0"}


def parse_times(cells: Cells, spelling: Spelling, ordered: bool = False) -> Any:
    """Floats, datetimes or durations. ``ordered`` says that the cells are headers, which run forward in time."""
    texts = spelling.present(cells.texts)

    def mostly(test: Callable[[str], Any]) -> bool:
        return 2 * sum(bool(test(text)) for text in texts[:200]) > len(texts[:200])

    def spread(parsed: dict[str, Any], kind: str) -> pd.Series:
        for text, result in parsed.items():
            if result is None:
                raise cells.error(text, f"which is not {kind} like the other times. Correct it.")
        return pd.Series([parsed.get(text) for text in cells.texts])

    if not texts:
        return parse_numbers(cells, spelling)
    if all(map(_COMPACT_DATE.fullmatch, texts)):
        warn(f"Times such as {texts[0]} were read as dates (year, month, day).", DataWarning)
        return to_datetimes(
            spread({t: dates.date_of(_COMPACT_DATE.sub(r"\1-\2-\3", t), True, None) for t in texts}, "a date"),
            "The times",
        )
    if all(map(_DOTTED_MONTH.fullmatch, texts)) and (texts[0].startswith("X") or len(texts) > 2):
        if not texts[0].startswith("X"):
            warn(f"Times such as {texts[0]} were read as months (year, month).", DataWarning)
        return to_datetimes(
            spread({t: pd.Timestamp(_DOTTED_MONTH.sub(r"\1-\2-01", t)) for t in texts}, "a month"), "The times"
        )
    if any(map(dates.looks_like_clock, texts[:200])) and mostly(lambda text: dates.seconds_of(text) is not None):
        return pd.to_timedelta(spread({t: dates.seconds_of(t) for t in texts}, "a time of day").astype(float), unit="s")
    if (plain := _plain_dates(cells, texts)) is not None:
        return plain
    if mostly(lambda text: dates.looks_like_date(_unmangled(text))) and not _days_of_one_month(texts, spelling):
        kind = "a date, with any zone as an offset such as +02:00,"
        return to_datetimes(spread(_dates(cells, texts, spelling, ordered), kind), "The times")
    if mostly(lambda text: re.match(r"-?\d+ days?\b", text)):
        return pd.to_timedelta(spread({text: _duration(text) for text in texts}, "a duration"))
    if mostly(dates.month_of):
        return _months(texts, spread({t: dates.month_of(t) for t in texts}, "a month").astype(float), ordered)
    if mostly(label_of):
        return spread(parse_labels(cells, texts, spelling), "a time")
    return parse_numbers(cells, spelling)


def _plain_dates(cells: Cells, texts: list[str]) -> Any:
    """ISO dates all at once, which matters when there are a million."""
    if not all(map(_ISO.fullmatch, texts)):
        return None
    column = pd.Series(cells.texts, dtype=object)
    try:
        return pd.DatetimeIndex(
            pd.to_datetime(column if len(column) == len(texts) else column.where(column.isin(texts)), format="ISO8601")
        )
    except (ValueError, TypeError):  # the slow way names the cell, and copes with mixed offsets
        return None


def _days_of_one_month(texts: list[str], spelling: Spelling) -> bool:
    """Jan 1, Jan 2, … need no year: they are numbered days."""
    words = {label.words if (label := label_of(text)) else None for text in texts}
    return spelling.year is None and len(words) == 1 and None not in words and all(map(dates.lacks_year, texts))


def _dates(cells: Cells, texts: list[str], spelling: Spelling, ordered: bool) -> dict[str, Any]:
    plain = [_unmangled(text) for text in texts]
    yearless = [text for text in texts if dates.lacks_year(_unmangled(text))]
    if yearless and spelling.year is None:
        raise cells.error(
            yearless[0], "a date with no clear year. Write years in full, or give the first date's with year=."
        )
    dayfirst = dates.day_comes_first(
        Cells(plain, lambda i: cells.place(list(cells.texts).index(texts[i]))), plain, spelling
    )
    parsed = {text: dates.date_of(own, dayfirst, spelling.year) for text, own in zip(texts, plain, strict=True)}
    # A leap year holds every day, and so shows the order even where the first year has no 29 February.
    days = [dates.date_of(_unmangled(text), dayfirst, 2000) for text in yearless]
    if yearless and spelling.year is not None and all(day is not None for day in days):
        months = list(dict.fromkeys(day.month for day in days if day is not None))
        later = dict(zip(months, dates.new_years(months, ordered), strict=True))
        for text, day in zip(yearless, days, strict=True):
            parsed[text] = day and dates.date_of(_unmangled(text), dayfirst, spelling.year + later[day.month])
    return parsed


def _months(texts: list[str], months: pd.Series, ordered: bool) -> pd.Series:
    """Numbered from January of the first year, so that the January after an October is 13."""
    sequence = months.dropna().tolist() if ordered else months.dropna().unique().tolist()
    years = dates.new_years(sequence, ordered and texts != sorted(texts))
    if ordered:
        return months + 12 * pd.Series(years, index=months.dropna().index)
    return months + 12 * months.map(dict(zip(sequence, years, strict=True)))


def _duration(text: str) -> pd.Timedelta | None:
    try:
        return pd.Timedelta(text) if "day" in text else None
    except (ValueError, OverflowError):
        return None
