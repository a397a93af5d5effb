"""The rows that ``where=`` keeps."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import DataError, DataWarning, warn

BLANKS = frozenset(["", ".", "na", "nan", "null"])
_NUMBER = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?")  # 007 is a name


def comparable(cell: Any) -> Decimal | str:
    """A text file does not say what type a cell has, so 0, 0.0, "0" and FALSE must be equal."""
    if pd.isna(cell) is True:
        return ""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    text = unicodedata.normalize("NFC", text).strip().removesuffix(" 00:00:00")
    text = {"true": "1", "false": "0"}.get(text.casefold(), text)
    return Decimal(text) if _NUMBER.fullmatch(text) else text


def is_blank(cell: Any) -> bool:
    return str(comparable(cell)).casefold() in BLANKS


def checked_where(where: Any) -> dict[Any, list[Any]]:
    if where is not None and not isinstance(where, Mapping):
        raise DataError(f"where= takes columns and the values to keep, such as {{'test': 'ALT'}}, not {where!r}.")
    return {
        name: list(kept) if isinstance(kept, Iterable) and not isinstance(kept, str | bytes) else [kept]
        for name, kept in (where or {}).items()
    }


def matching(where: dict[Any, list[Any]], column: Callable[[Any], pd.Series]) -> Array:
    """A mask of the rows that have one of the given values in every given column."""
    kept = np.logical_and.reduce([_rows_with(wanted, column(name), name) for name, wanted in where.items()])
    if not kept.any():
        raise DataError(f"No row meets all the conditions on {listing(list(where))} at once. Leave one out of where=.")
    return kept


def _rows_with(wanted: list[Any], column: pd.Series, name: Any) -> Array:
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    cells = [_as_written(cell) for cell in distinct.tolist()]
    keys = list(map(comparable, cells))
    blanks = {key for key in keys if is_blank(key)}
    found = [({comparable(value)} if comparable(value) != "" else blanks) & set(keys) for value in wanted]
    absent = listing([value for value, own in zip(wanted, found, strict=True) if not own])
    problem = f"Column {name!r} has no row with {absent or 'a value from an empty list'}. It has {listing(cells, 20)}."
    if not (chosen := set().union(*found)):
        raise DataError(f"{problem} Give where= one of those.")
    if absent:
        warn(problem, DataWarning)
    spellings = set(map(_folded, chosen))
    if alike := [key for key in keys if key not in chosen and isinstance(key, str) and _folded(key) in spellings]:
        cure = "If it means the same, add it to where=."
        warn(f"Left out the rows whose {name!r} is {listing(alike)}. {cure}", DataWarning)
    return np.array([key in chosen for key in keys])[codes]


def _folded(key: Decimal | str) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(key)).casefold().split()).rstrip(".")


def _as_written(cell: Any) -> Any:
    """0.1 in single precision reads back as 0.10000000149."""
    single = isinstance(cell, float) and abs(cell) < 2**24 and float(np.float32(cell)) == cell
    return float(str(np.float32(cell))) if single else cell
