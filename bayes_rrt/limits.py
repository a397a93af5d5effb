"""Sizes past which a request is refused before anything is allocated, and checks of plain arguments."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from .errors import DataError

MAX_KNOTS = 500
MAX_DEGREE = 10
MAX_COMPONENTS = 30
MAX_OUTCOMES = 30
MAX_COEFFICIENTS = 5_000  # basis functions x (components + 1)
MAX_GRID = 1_000_000
MAX_CELLS = 100_000_000  # numbers in one result
MAX_STATISTICS = 1_000_000_000  # numbers in the per-curve statistics
MAX_DRAWS = 1_000_000
MAX_FILE_BYTES = 1 << 30
MAX_WORKBOOK_BYTES = 1 << 29  # unpacked
MAX_MERGED_CELLS = 10_000_000  # also of a sheet that has any
MAX_SAVED_BYTES = 1 << 33  # unpacked


def check_size(size: float, limit: int, what: str, cure: str) -> None:
    if size > limit:
        raise DataError(f"{what}: {size:,.0f} is over the limit of {limit:,}. {cure}")


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_count(value: Any, name: str, low: int, high: int) -> int:
    if not is_integer(value) or not low <= value <= high:
        raise DataError(f"{name} must be a whole number from {low} to the limit of {high:,}, not {value!r}.")
    return int(value)


def check_probability(value: Any, name: str) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise DataError(f"{name} must be a fraction strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_seed(seed: Any) -> int:
    return check_count(seed, "seed", 0, 2**63 - 1)
