"""A column or a header of times, of whichever kind most of its cells are."""

from __future__ import annotations

import datetime
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import pd
from ..errors import DataError, DataWarning, warn
from ..limits import is_number
from . import dates
from .cells import Cells, Spelling, looks_numeric, parse_numbers, text_of
from .selection import comparable
from .time_labels import baselines, is_baseline_of, labels_of, name_them, parse_labels
from .timeaxis import TimeAxis, to_datetimes

_COMPACT_DATE = re.compile(r"X?((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DOTTED_MONTH = re.compile(r"X?((?:1[89]|20)\d\d)\.(0[1-9]|1[0-2])")
_PARTS = {"year": (1000, 2999), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 60), "second": (0, 61)}
_YEAR = re.compile(r"(?<!\d)(1[89]|20)\d\d")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?")


class Times(NamedTuple):
    values: Any  # floats, datetimes or durations
    unit: str = ""  # as TimeAxis has it


def _unmangled(text: str) -> str:
    """A date or a clock time as it was before R made a column name of it."""
    if match := re.fullmatch(r"X(\d{1,4}\.\d\d?\.(?:\d{4}|\d\d?))(?:[.T](\d\d?(?:\.\d\d){1,2}))?", text):
        return f"{match[1]} {(match[2] or '').replace('.', ':')}".strip()
    return text[1:] if re.match(r"X\d", text) and dates.looks_like_date(text[1:]) else text


def looks_like_time(text: str) -> bool:
    text = _unmangled(text)
    return any(test(text) for test in (looks_numeric, dates.looks_like_date, dates.looks_like_clock, dates.month_of))


def could_be_time(text: str) -> bool:
    return looks_like_time(text) or bool(labels_of([text]) or baselines([text])) or _duration(text) is not None


def checked_time_labels(time_labels: Any) -> dict[Any, Any]:
    """Keyed as cells are looked up."""
    if time_labels is not None and not isinstance(time_labels, Mapping):
        raise DataError(f"time_labels= takes labels and times, such as {{'Screening': -14}}, not {time_labels!r}.")
    for label, time in (time_labels or {}).items():
        if not (time is None or is_number(time) or isinstance(time, str | datetime.date | datetime.timedelta)):
            raise DataError(f"time_labels= gives {label!r} the time {time!r}. Give a number, a date or a duration.")
    return {_label_key(label): time for label, time in (time_labels or {}).items()}


def _label_key(label: Any) -> Any:
    return " ".join(key.casefold().replace("_", " ").split()) if isinstance(key := comparable(label), str) else key


def _given_times(texts: Iterable[str], spelling: Spelling) -> dict[str, Any]:
    labels = spelling.time_labels
    return {text: labels[key] for text in texts if (key := _label_key(text)) in labels} if labels else {}


def _at_zero(candidates: list[str], visits: list[str]) -> list[str]:
    """Baseline is 0 among numbered visits, but not among dates or calendar years."""
    dated = visits and all(dates.looks_like_date(text) or _YEAR.search(text) for text in visits[:200])
    return [] if dated else [text for text in candidates if is_baseline_of(text, visits)]


def timed_headers(headers: dict[int, str], spelling: Spelling) -> dict[int, str]:
    given = _given_times(headers.values(), spelling)
    rest = [text for text in headers.values() if text not in given]
    named = baselines(rest)
    zero = _at_zero(named, _numbered([text for text in rest if text not in named], bool(given)))
    chosen = {*given, *zero, *_numbered([text for text in rest if text not in zero], bool(given))}
    return {j: text for j, text in headers.items() if text in chosen}


def _numbered(texts: list[str], some_are_named: bool) -> list[str]:
    """The headers that are plainly times; failing that, those that have the commonest words."""
    timed = [text for text in texts if looks_like_time(text)]
    kinds = {text: (label.parts[0], bool(label.parts[1])) for text, label in labels_of(texts).items()}
    if len(timed) > 1 or not kinds:
        return timed
    (stem, has_unit), count = Counter(kinds.values()).most_common(1)[0]
    if count == 1 and stem and (timed or some_are_named):  # a lone number, as in hba1c, makes no visit
        return timed
    return [text for text in texts if kinds.get(text) == (stem, has_unit) or text == "0"]


def parse_times(cells: Cells, spelling: Spelling, ordered: bool = False) -> Times:
    """``ordered`` says that the cells are headers, which run forward in time."""
    distinct = list(dict.fromkeys(cells.texts))
    given = _given_times(distinct, spelling)
    if named := baselines(distinct):
        visits = [text for text in spelling.present(distinct) if text not in given and text not in named]
        given = dict.fromkeys(_at_zero(named, visits), 0) | given
    if not given:
        return _written_times(cells, spelling.present(distinct), spelling, ordered)
    written = {text: str(time) if isinstance(time, str | datetime.date) else "" for text, time in given.items()}
    rest = replace(cells, texts=[written.get(text, text) for text in cells.texts])
    times, unit = _written_times(rest, spelling.present(rest.texts), spelling, ordered)
    amounts = {text: time for text, time in given.items() if time is not None and not written[text]}
    return Times(_with_amounts(pd.Series(times), amounts, cells) if amounts else times, unit)


def _with_amounts(times: pd.Series, amounts: dict[str, Any], cells: Cells) -> pd.Series:
    """A number is in the unit of the other times, which for durations is the day."""
    durations = [text for text, time in amounts.items() if isinstance(time, datetime.timedelta)]
    if times.dtype.kind == "M":
        raise cells.error(next(iter(amounts)), "and the other times are dates. Give it a date in time_labels=.")
    if durations and times.dtype.kind == "f" and times.notna().any():
        raise cells.error(durations[0], "and the other times are numbers. Give it a number in time_labels=.")
    if not durations and times.dtype.kind == "f":
        return times.fillna(pd.Series([amounts.get(text, np.nan) for text in cells.texts], dtype=float))
    amounts = {text: time if text in durations else pd.Timedelta(days=time) for text, time in amounts.items()}
    return pd.Series(pd.to_timedelta([amounts.get(text, time) for text, time in zip(cells.texts, times, strict=True)]))


def joined_times(parts: Mapping[Any, Times]) -> Times:
    """From a date and a time of day, or from numbers for the year, month, day, hour, minute and second.

    Such numbers go by their columns' names or, failing that, by their order.
    """
    if len(parts) == 1:
        return next(iter(parts.values()))
    indexes = {name: TimeAxis.infer(own.values, f"The times in column {name!r}") for name, own in parts.items()}
    days, clocks = (
        [axis.decode(np.nan_to_num(own)) for axis, own in indexes.values() if axis.kind == kind]
        for kind in ("datetime", "timedelta")
    )
    numbers = {name: own for name, (axis, own) in indexes.items() if axis.kind == "number"}
    units = [str(name).casefold().removesuffix("s") for name in numbers]
    if not set(units) <= set(_PARTS) and (days or len(units) > 2):
        units = list(_PARTS)[3 * len(days) :][: len(units)]
    fields = pd.DataFrame(dict(zip(units, numbers.values(), strict=False)))
    if any(own.unit == "months" for own in parts.values()) and "month" in fields:
        fields["month"] = (fields["month"] - 1) % 12 + 1
    known = ~np.isnan([own for _, own in indexes.values()]).any(axis=0)
    is_valid = all(unit in _PARTS and own[known].between(*_PARTS[unit]).all() for unit, own in fields.items())
    if is_valid and "year" in fields:
        calendar = pd.DataFrame({"month": 1, "day": 1} | dict(fields.filter(["year", "month", "day"])))
        days.append(pd.DatetimeIndex(pd.to_datetime(calendar, errors="coerce")))
    units = fields.filter(["hour", "minute", "second"])
    clocks += [pd.to_timedelta(own.to_numpy(), unit) for unit, own in units.items()]
    is_valid &= len(days) == 1 and fields.shape[1] == len(numbers)
    is_valid &= "year" in fields or not {"month", "day"} & {*fields}
    if not is_valid or days[0][known].hasnans:
        raise DataError(
            f"The columns {listing(list(parts))} do not make a time. Name a date and a time of day, or a year of four "
            "digits, a month, a day and any hour, minute and second, in that order. Then correct any impossible date."
        )
    return Times(sum(clocks, days[0].tz_localize(None).normalize() if clocks else days[0]).where(known))


def column_of_times(column: pd.Series, time_labels: dict[Any, Any]) -> Times:
    """A frame's column, with the names of visits read as in a file. Other columns stay as they are."""
    is_text = column.dtype.kind == "O" and all(isinstance(cell, str) for cell in column.dropna().iloc[:200])
    if not time_labels and not is_text:
        return Times(column)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    texts = list(map(text_of, distinct.tolist()))
    if not time_labels and all(map(looks_like_time, filter(None, texts[:200]))):
        return Times(column)
    cells = Cells(texts, lambda i: f"row {column.index[np.argmax(codes == i)]}, column {column.name!r}")
    times, unit = parse_times(cells, Spelling(time_labels=time_labels))
    return Times(pd.Series(pd.Index(times)[codes], column.index), unit)


def _written_times(cells: Cells, texts: list[str], spelling: Spelling, ordered: bool) -> Times:
    def mostly(test: Callable[[str], Any]) -> bool:
        return 2 * sum(bool(test(text)) for text in texts[:200]) > len(texts[:200])

    def spread(parse: Callable[[str], Any], kind: str) -> pd.Series:
        parsed = {text: parse(text) for text in texts}
        if unread := [text for text, result in parsed.items() if result is None]:
            raise cells.error(unread[0], f"which is not {kind} like the other times. Correct it.")
        return pd.Series([parsed.get(text) for text in cells.texts])

    def as_dates(parse: Callable[[str], Any], kind: str) -> Times:
        return Times(to_datetimes(spread(parse, kind), "The times"))

    if not texts:
        return Times(parse_numbers(cells, spelling))
    if all(map(_COMPACT_DATE.fullmatch, texts)):
        warn(f"Times such as {texts[0]} were read as dates (year, month, day).", DataWarning)
        return as_dates(lambda text: dates.date_of(_COMPACT_DATE.sub(r"\1-\2-\3", text), True, None), "a date")
    if all(map(_DOTTED_MONTH.fullmatch, texts)) and (texts[0].startswith("X") or len(texts) > 2):
        if not texts[0].startswith("X"):
            warn(f"Times such as {texts[0]} were read as months (year, month).", DataWarning)
        return as_dates(lambda text: pd.Timestamp(_DOTTED_MONTH.sub(r"\1-\2-01", text)), "a month")
    if any(map(dates.looks_like_clock, texts[:200])) and mostly(lambda text: dates.seconds_of(text) is not None):
        return Times(pd.to_timedelta(spread(dates.seconds_of, "a time of day").astype(float), unit="s"))
    if (plain := _plain_dates(cells, texts)) is not None:
        return Times(plain)
    if mostly(lambda text: dates.looks_like_date(_unmangled(text))) and not _days_of_one_month(texts, spelling):
        found = _dates(cells, texts, spelling, ordered)
        return as_dates(found.get, "a date, with any zone as an offset such as +02:00,")
    if mostly(lambda text: re.match(r"-?\d+ days?\b", text)):
        return Times(pd.to_timedelta(spread(_duration, "a duration")))
    if mostly(dates.month_of):
        return Times(_months(texts, spread(dates.month_of, "a month").astype(float), ordered), "months")
    if not mostly(looks_numeric) and mostly(lambda text: labels_of([text])):
        numbers, unit = parse_labels(cells, texts, spelling)
        return Times(spread(numbers.get, "a time"), unit)
    return Times(parse_numbers(cells, spelling, name_them))


def _plain_dates(cells: Cells, texts: list[str]) -> Any:
    """ISO dates all at once, which matters when there are a million."""
    if not all(map(_ISO.fullmatch, texts)):
        return None
    column = pd.Series(cells.texts, dtype=object)
    if len(column) != len(texts):
        column = column.where(column.isin(texts))
    try:
        with warnings.catch_warnings(action="error", category=FutureWarning):  # pandas 2 only warns of mixed offsets
            return pd.DatetimeIndex(pd.to_datetime(column, format="ISO8601"))
    except (ValueError, TypeError, FutureWarning):  # the slow way names the cell, and copes with mixed offsets
        return None


def _days_of_one_month(texts: list[str], spelling: Spelling) -> bool:
    """Jan 1, Jan 2, … need no year: they are numbered days."""
    if spelling.year is not None or not all(map(dates.lacks_year, texts)):
        return False
    labels = labels_of(texts)
    return len(labels) == len(texts) and len({label.words for label in labels.values()}) == 1


def _dates(cells: Cells, texts: list[str], spelling: Spelling, ordered: bool) -> dict[str, Any]:
    plain = [_unmangled(text) for text in texts]
    yearless = [text for text in texts if dates.lacks_year(_unmangled(text))]
    if yearless and spelling.year is None:
        raise cells.error(
            yearless[0], "a date with no clear year. Write years in full, or give the first date's with year=."
        )
    distinct = Cells(plain, lambda i: cells.place(list(cells.texts).index(texts[i])))
    dayfirst = dates.day_comes_first(distinct, plain, spelling)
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
