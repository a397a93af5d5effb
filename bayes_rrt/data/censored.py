"""How tables say that a value lies beyond a limit: a column of flags, limits, and cells such as ``<50`` or BLQ."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._display import listing, plural
from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
from ..limits import is_number

LEFT, RIGHT = 1, -1  # the true value is at most, or at least, the one recorded
Limits = tuple[float, float]
NO_LIMITS = (-math.inf, math.inf)

_SIGNED = re.compile(r"(?:([<≤])|[>≥])=?\s*(.+)", re.DOTALL)
_BELOW = r"bl?q|bql|bloq|blloq|bl?d|bdl|blod|lo|low|n\.?d\.?|not ?detected|non-?detect(ed)?|undetect(ed|able)|tnd"
_LIMIT = r"\s*(the )?([lu]?lo[qd]|m?dl|(lower |upper )?limit.*|detection.*|quantifi.*|range)"
_WORDS = {
    LEFT: re.compile(rf"{_BELOW}|(<=?|≤|below){_LIMIT}"),
    RIGHT: re.compile(rf"al?q|aql|aloq|auloq|hi|high|(>=?|≥|above){_LIMIT}"),
}
_FLAGS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y", "left", "<"], LEFT),
    **dict.fromkeys(["-1", "right", ">"], RIGHT),
    **dict.fromkeys(["0", "false", "f", "no", "n", "none", "=", "", ".", "na"], 0),
}


def checked_limits(limits: Any) -> Limits:
    if limits is None:
        return NO_LIMITS
    pair = list(limits) if isinstance(limits, Iterable) and not isinstance(limits, str) else []
    if len(pair) == 2 and all(limit is None or is_number(limit) for limit in pair):
        low, high = (float(none if limit is None else limit) for limit, none in zip(pair, NO_LIMITS, strict=True))
        if low < high:
            return low, high
    raise DataError(f"limits must be a rising pair (lower, upper), either of which may be None, not {limits!r}.")


def flagged_sides(column: Any, what: str) -> Array:
    """From a column of flags, in which a blank means an exact value."""
    codes, flags = pd.factorize(pd.Series(column))
    texts = [re.sub(r"^\+|\.0+$", "", str(flag).strip().casefold()) for flag in flags]
    if unknown := [flag for flag, text in zip(flags, texts, strict=True) if text not in _FLAGS]:
        raise DataError(
            f"{what} holds {listing(unknown)}. Use True, 1 or 'left' where the true value is at most the one given, "
            "-1 or 'right' where it is at least that, and False or 0 for an exact value."
        )
    return np.array([*(_FLAGS[text] for text in texts), 0], np.int8)[codes]


def side_in_words(text: str) -> int:
    word = " ".join(text.casefold().split())
    return next((side for side, words in _WORDS.items() if words.fullmatch(word)), 0)


def censored_cells(texts: Iterable[str], limits: Limits, what: str) -> dict[str, tuple[int, str | float]]:
    """For each of the distinct texts that is censored: its side, and its limit as a number or as it was written."""
    found: dict[str, tuple[int, str | float]] = {}
    lacking = []
    for text in texts:
        if side := side_in_words(text):
            found[text] = side, limits[side == RIGHT]
            lacking += [text] * math.isinf(limits[side == RIGHT])
        elif (signed := _SIGNED.fullmatch(text.strip())) and re.search(r"\d", signed[2]):
            found[text] = LEFT if signed[1] else RIGHT, signed[2]
    if lacking:
        raise DataError(
            f"{what} include {listing(lacking, 20)}, which mean a value beyond a limit of detection. Give the limits "
            "of the instrument as limits=(lower, upper), and they are read as censored. Dropping such cells would hide "
            "the extremes."
        )
    return found


def counts_text(sides: Array) -> str:
    below, above = (int(np.count_nonzero(sides == side)) for side in (LEFT, RIGHT))
    return f"{plural(below, 'value')} below a limit and {above:,} above one, {(below + above) / len(sides):.1%} of all"


def announce(sides: Array) -> None:
    warn(f"Read cells such as <50, >400 or BLQ as censored: {counts_text(sides)}.", DataWarning)


def split_column(column: pd.Series, limits: Limits, what: str) -> tuple[pd.Series, Array | None]:
    """A column of values with each censored cell replaced by its limit, and the sides, if there is any such cell."""
    if column.dtype.kind in "fiubMmc":
        return column, None
    codes, cells = pd.factorize(column.astype(object), use_na_sentinel=False)
    if not (found := censored_cells((cell for cell in cells if isinstance(cell, str)), limits, what)):
        return column, None
    sides, bare = zip(*(found.get(cell, (0, cell)) for cell in cells), strict=True)
    by_row = np.array(sides, np.int8)[codes]
    announce(by_row)
    return pd.Series(np.array(bare, dtype=object)[codes], column.index, name=column.name), by_row


def within_limits(values: Array, sides: Array | None, limits: Limits) -> tuple[Array, Array | None]:
    """Values at or past a limit are censored there. So are those that are flagged but blank.

    A bound that points the other way, such as <500 beside an upper limit of 400, stays as it is.
    """
    if limits == NO_LIMITS:
        return values, sides
    sides = np.zeros(len(values), np.int8) if sides is None else sides
    for side, limit in zip((LEFT, RIGHT), limits, strict=True):
        if math.isfinite(limit):
            beyond = ((side * values <= side * limit) & (sides != -side)) | (np.isnan(values) & (sides == side))
            values, sides = np.where(beyond, limit, values), np.where(beyond, np.int8(side), sides)
    return values, sides
