"""Ids and times as JSON, so that a saved result gives them back as they were, without pickle."""

from __future__ import annotations

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support import pd
from ..data.outcomes import ByOutcome
from ..data.timeaxis import zone_name
from ..errors import DataError


def encode(value: Any) -> Any:
    """Plain JSON where that is exact, and otherwise a one-entry object that names the type."""
    if isinstance(value, np.datetime64 | datetime.datetime):
        time = pd.Timestamp(value)
        zone = None if time.tz is None else zone_name(time.tz)
        return {"datetime": [time.isoformat(), zone]}
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, ByOutcome):
        return {"by_outcome": [encode(item) for item in value.items()]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode(value.left), encode(value.right), value.closed]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    for kind in (datetime.date, datetime.time, uuid.UUID, decimal.Decimal):
        if isinstance(value, kind):
            return {kind.__name__.lower(): str(value)}
    raise DataError(f"An id of type {type(value).__name__} cannot be saved. Use text, numbers or dates as ids.")


def _datetime(text: str, zone: str | None) -> pd.Timestamp:
    try:
        return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)
    except (KeyError, ValueError):  # a zone with no portable name keeps its offset
        return pd.Timestamp(text)


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "datetime": lambda item: _datetime(*item),
    "timedelta": lambda item: pd.Timedelta(item),
    "tuple": lambda items: tuple(map(decode, items)),
    "by_outcome": lambda items: ByOutcome(map(decode, items)),
    "period": lambda item: pd.Period(ordinal=item[0], freq=item[1]),
    "interval": lambda item: pd.Interval(*map(decode, item)),
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "uuid": uuid.UUID,
    "decimal": decimal.Decimal,
}


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, item),) = value.items()
    return _DECODERS[tag](item)


def encode_index(index: pd.Index) -> dict[str, Any]:
    return {"dtype": str(index.dtype), "items": [encode(item) for item in index]}


def decode_index(stored: dict[str, Any]) -> pd.Index:
    items = [decode(item) for item in stored["items"]]
    try:
        return pd.Index(items, dtype=stored["dtype"], tupleize_cols=False)
    except (TypeError, ValueError):  # a dtype that this pandas does not know
        return pd.Index(items, tupleize_cols=False)


def encode_column(column: pd.Series) -> dict[str, Any]:
    """A categorical keeps the order of its levels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return encode_index(pd.Index(column, tupleize_cols=False))
    levels = encode_index(column.cat.categories)
    return {"codes": column.cat.codes.tolist(), "levels": levels, "ordered": bool(column.cat.ordered)}


def decode_column(stored: dict[str, Any]) -> pd.Series:
    if "codes" not in stored:
        return pd.Series(decode_index(stored))
    return pd.Series(pd.Categorical.from_codes(stored["codes"], decode_index(stored["levels"]), stored["ordered"]))
