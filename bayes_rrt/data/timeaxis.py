"""Times as the user gives them (numbers, datetimes, durations) and as the floats that we compute with."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
from .columns import as_floats, varying_level

MICROSECONDS_A_DAY = 86_400_000_000
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
MONTHS = {"months": 1, "years": 12}


@dataclass(frozen=True)
class TimeAxis:
    """Datetimes count in days from ``origin``, and durations in days."""

    kind: str = "number"  # or "datetime", "timedelta"
    origin: int = 0  # microseconds since 1970
    zone: str | None = None
    unit: str = ""  # of numbers that were read from labels such as "Week 4"; or the labels' other words

    @classmethod
    def infer(cls, times: Any, what: str, unit: str = "") -> tuple[TimeAxis, Array]:
        kind, typed = _typed(times, what)
        axis = cls(kind, unit=unit)
        if kind == "datetime" and typed.notna().any():
            axis = cls(kind, int(typed.dropna().as_unit("us").asi8.min()), _axis_zone(typed.tz))
        return axis, axis._numbers(kind, typed)

    def encode(self, times: Any) -> Array:
        if times is None or isinstance(times, set | dict):
            raise DataError(f"The times must be a time or a list of times, not {times!r}.")
        if not hasattr(times, "__len__") or isinstance(times, str) or getattr(times, "ndim", 1) == 0:
            times = [times.item() if isinstance(times, np.ndarray) else times]
        return self._numbers(*_typed(times, "The times")) if len(times) else np.empty(0)

    def _numbers(self, kind: str, typed: Any) -> Array:
        self._check_kind(kind)
        if kind == "number":
            return typed
        if kind == "datetime":
            if typed.tz is None and self.zone is not None:
                local = typed.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
                if (local.isna() & typed.notna()).any():
                    raise DataError(f"A time falls in a clock change of {self.zone}. Give times with a zone.")
                typed = local
            elif typed.tz is not None and self.zone is None and typed.notna().any():
                raise DataError("These times have a zone, but the fitted ones had none. Use tz_localize(None).")
        # In whole microseconds, since a difference in nanoseconds wraps round after 292 years.
        missing, ticks = typed.isna(), np.where(typed.isna(), 0, typed.asi8)
        if typed.unit == "ns":
            whole, nanoseconds = np.divmod(ticks, 1000)
        else:
            whole, nanoseconds = ticks * {"s": 10**6, "ms": 1000, "us": 1}[typed.unit], np.zeros(1)
        return np.where(missing, np.nan, (whole - self.origin + nanoseconds / 1000) / MICROSECONDS_A_DAY)

    def _check_kind(self, kind: str) -> None:
        if kind != self.kind:
            raise DataError(f"The curves' times are {self.kind}s, but these are {kind}s. Give {self.kind}s.")

    def _start(self) -> pd.Timestamp:
        start = pd.Timestamp(np.datetime64(self.origin, "us"))
        return start if self.zone is None else start.tz_localize("UTC").tz_convert(self.zone)

    def decode(self, numbers: Array) -> Any:
        if self.kind == "number":
            return numbers
        durations = pd.TimedeltaIndex(np.rint(numbers * MICROSECONDS_A_DAY).astype("int64").view("m8[us]"))
        return durations if self.kind == "timedelta" else self._start() + durations

    def convert(self, numbers: Array, source: TimeAxis) -> Array:
        """Numbers on ``source`` as numbers on this axis."""
        if source == self:
            return numbers
        ours, theirs = ("days" if own.kind == "timedelta" else own.unit for own in (self, source))
        for sizes in (SECONDS, MONTHS):
            if ours in sizes and theirs in sizes:
                return numbers * sizes[theirs] / sizes[ours]
        self._check_kind(source.kind)
        if ours and theirs and ours != theirs:
            problem = f"The fit's times were labelled as {ours!r}, and these as {theirs!r}."
            if {ours, theirs} <= {*SECONDS, *MONTHS}:
                raise DataError(f"{problem} Months and years have no fixed length: write the new times in {ours}.")
            cure = "If the two differ, relabel the new times."
            warn(f"{problem} Their numbers were taken as they are. {cure}", DataWarning)
        return self.encode(source.decode(numbers))

    def describe(self, number: float) -> str:
        if self.kind == "number":
            return f"{number:.6g}" if abs(number) < 1e4 else f"{number:.12g}"
        time = self.decode(np.array([round(number * 86_400) / 86_400]))[0]
        return str(time).removesuffix(" 00:00:00")


def zone_name(zone: Any) -> str | None:
    """A name from which any machine can make the zone again, if it has one. dateutil's show only a file's path."""
    in_path = re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(?:posix/)?(.+)'\)", str(zone))
    offset = zone.utcoffset(None)
    names = [in_path[1] if in_path else str(zone)] + ([] if offset is None else [str(datetime.timezone(offset))])
    for name in names:
        try:
            pd.Timestamp(0, tz=name)
        except (KeyError, ValueError, OSError):
            continue
        return name
    return None


def _axis_zone(zone: Any) -> str | None:
    if zone is None:
        return None
    if (name := zone_name(zone)) is None:
        cure = "Use tz_convert('Area/City')."
        warn(f"The time zone {zone} has no standard name, so results are in UTC. {cure}", DataWarning)
    return name or "UTC"


def _typed(times: Any, what: str) -> tuple[str, Any]:
    """The kind of the times, and the times as floats, a DatetimeIndex or a TimedeltaIndex."""
    if isinstance(times, list | tuple | range):
        try:
            times = np.asarray(times)
        except ValueError:
            raise DataError(f"{what} must be one flat list.") from None
    if hasattr(times, "nlevels") and times.nlevels > 1:  # the columns of a pivot table
        times = varying_level(times, what)
    if getattr(times, "ndim", 1) == 2 and 1 in times.shape:
        times = np.asarray(times).ravel()
    if getattr(times, "ndim", 1) != 1:
        raise DataError(f"{what} must be one-dimensional, not of shape {times.shape}.")
    if isinstance(times, np.ndarray) and times.dtype.kind in "fiub":
        return "number", as_floats(times, what)
    column = times.to_pandas() if hasattr(times, "to_pandas") else pd.Series(times)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    content = pd.api.types.infer_dtype(column, skipna=True)
    if column.dtype.kind == "m" or content in ("timedelta", "timedelta64"):
        return "timedelta", pd.TimedeltaIndex(pd.to_timedelta(column))
    if column.dtype.kind == "M" or content in ("datetime", "datetime64", "date"):
        return "datetime", to_datetimes(column, what)
    if content == "time":
        return "timedelta", pd.TimedeltaIndex(pd.to_timedelta(column.map(str, na_action="ignore")))
    if content == "string" and column.dropna().str.match(r"\d{4}-\d\d").all():
        return "datetime", to_datetimes(column, what, "ISO8601")
    return "number", as_floats(column, what)


def to_datetimes(column: pd.Series, what: str, layout: str | None = None) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(pd.to_datetime(column, format=layout))
    except ValueError:
        pass  # perhaps the offsets differ, as they do on either side of a clock change
    try:
        zoned = {pd.Timestamp(time).tz is not None for time in column.dropna().unique()}
    except ValueError as error:
        raise DataError(f"{what} hold a date that cannot be read ({error}). Correct it.") from None
    if zoned != {True}:
        raise DataError(f"{what} mix ways of writing a date, or have a zone only in part. Write all alike.")
    return pd.DatetimeIndex(pd.to_datetime(column, format=layout, utc=True))


class Cycles(NamedTuple):
    """Times as days or weeks, and the hours within those."""

    starts: pd.DatetimeIndex
    hours: Array
    name: str
    length: float

    @classmethod
    def of(cls, times: Any, period: str) -> Cycles:
        weekly = isinstance(period, str) and period.split("-")[0] == "W"
        clock = (times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times).tz_localize(None)
        try:
            starts = clock.to_period(period if weekly or period == "D" else "?").to_timestamp(how="start")
        except ValueError:
            raise DataError(f"period must be 'D', 'W' or a week's end such as 'W-SAT', not {period!r}.") from None
        hours = np.array((clock - starts) / pd.Timedelta(hours=1), dtype=float)
        return cls(starts, hours, *(("week", 168.0) if weekly else ("day", 24.0)))
