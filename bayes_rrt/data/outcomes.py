"""Which outcome each observation measures, and arguments that are given for each outcome."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import Array
from ..errors import DataError
from ..limits import MAX_OUTCOMES, check_size
from .censored import Limits, checked_limits, flagged_sides, split_column, within_limits
from .columns import as_floats, frame_column
from .ids import sorted_codes

NUMBERS = {"error": "errors", "trials": "trials", "exposure": "exposure"}  # columns beside the values, by argument


class ByOutcome(dict[Any, Any]):
    """A setting with a value for each outcome. It can be hashed, as the model that holds it is immutable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def outcome_position(names: Sequence[Any], wanted: Any, role: str = "outcome") -> int:
    """Names match as text, since a file does not say what type they have."""
    for position, name in enumerate(names):
        if str(name) == str(wanted):
            return position
    raise DataError(f"{role}= names {wanted!r}, which is not an outcome. The outcomes are {listing(names, 40)}.")


def for_each_outcome(given: Any, names: Sequence[Any], role: str, default: Any = None) -> list[Any]:
    """From one value for all the outcomes, or from a mapping that names some of them."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    named = {outcome_position(names, name, role): value for name, value in given.items()}
    return [named.get(position, default) for position in range(len(names))]


def check_outcome_count(count: int) -> None:
    check_size(count, MAX_OUTCOMES, "Number of outcomes", "Keep those that matter most, or fit them in groups.")


class Measured(NamedTuple):
    """A row for each observation."""

    values: Array
    sides: Array | None
    errors: Array | None = None
    trials: Array | None = None
    exposure: Array | None = None


class Stacked(NamedTuple):
    """The outcomes of a table, one below another."""

    names: tuple[Any, ...]
    codes: Array  # each observation's position among the names, or −1 if its outcome is blank
    rows: Array  # its row in the table
    measured: Measured
    limits: ByOutcome


def measured_in(frame: Any, value: Any, beside: dict[str, Any], limits: Limits, rows: Any = slice(None)) -> Measured:
    """``beside`` names any columns of flags and of :data:`NUMBERS`."""
    what = f"The values in column {value!r}"
    values, sides = split_column(frame_column(frame, value, "value").iloc[rows], limits, what)
    if (censored := beside["censored"]) is not None:
        flags = flagged_sides(frame_column(frame, censored, "censored").iloc[rows], f"Column {censored!r}")
        sides = flags if sides is None else np.where(sides, sides, flags)
    numbers = {
        field: as_floats(frame_column(frame, name, role).iloc[rows], f"The {field} in column {name!r}")
        for role, field in NUMBERS.items()
        if (name := beside[role]) is not None
    }
    return Measured(*within_limits(as_floats(values, what), sides, limits), **numbers)


def columns_for(given: Any, values: Sequence[Any], role: str) -> list[Any]:
    """The column of this role, if any, that goes with each column of values."""
    if given is None or isinstance(given, Mapping):
        return for_each_outcome(given, values, role)
    columns = list(given) if isinstance(given, list | tuple) else [given]
    if len(columns) != len(values):
        raise DataError(
            f"With several columns of values, {role}= needs a column for each of them, or a mapping such as "
            f"{{{values[0]!r}: {columns[0] if columns else '…'!r}}}."
        )
    return columns


def named_by_outcome(given: Any, values: Sequence[Any], role: str) -> ByOutcome | None:
    pairs = zip(values, columns_for(given, values, role), strict=True)
    return ByOutcome((name, column) for name, column in pairs if column is not None) or None


def a_column_each(frame: Any, values: list[Any], beside: dict[str, Any], limits: Any) -> Stacked:
    """A blank is no loss: that outcome was not measured then. A row with nothing but blanks counts as dropped."""
    if not values or not all(isinstance(name, Hashable) for name in values) or len(set(map(str, values))) < len(values):
        raise DataError(f"value= takes the name of a column, or a list of different ones, not {values!r}.")
    check_outcome_count(len(values))
    pairs = _checked_limits(limits, values)
    columns = {role: columns_for(given, values, role) for role, given in beside.items()}
    parts = [
        measured_in(frame, value, {role: own[k] for role, own in columns.items()}, pairs[value])
        for k, value in enumerate(values)
    ]
    kept = ~np.isnan([part.values for part in parts])
    kept[0] |= ~kept.any(axis=0)
    codes, rows = np.nonzero(kept)
    measured = Measured._make(None if column is None else column[kept.ravel()] for column in _joined(parts))
    return Stacked(tuple(values), codes, rows, measured, pairs)


def a_row_each(frame: Any, outcome: Any, value: Any, beside: dict[str, Any], limits: Any) -> Stacked:
    """In a categorical's own order, and otherwise sorted."""
    codes, labels = sorted_codes(frame_column(frame, outcome, "outcome"))
    names = tuple(labels.tolist())
    check_outcome_count(len(names))
    if len(set(map(str, names))) < len(names):
        raise DataError(f"Column {outcome!r} has an outcome both as a number and as text. Convert it to one type.")
    pairs, groups = _checked_limits(limits, names), [np.flatnonzero(codes == code) for code in range(len(names))]
    parts = []
    for values, sides, *rest in map(partial(measured_in, frame, value, beside), pairs.values(), groups):
        parts.append(Measured(values, sides, *(None if own is None or np.isnan(own).all() else own for own in rest)))
    groups.append(np.flatnonzero(codes < 0))
    parts.append(Measured(np.full(len(groups[-1]), np.nan), None))
    rows = np.concatenate(groups)
    return Stacked(names, codes[rows], rows, _joined(parts), pairs)


def _checked_limits(limits: Any, names: Sequence[Any]) -> ByOutcome:
    return ByOutcome(zip(names, map(checked_limits, for_each_outcome(limits, names, "limits")), strict=True))


def _joined(parts: list[Measured]) -> Measured:
    """An outcome that has no flags, errors, trials or exposure gets zeros, if another has them."""

    def column(field: str, kind: type) -> Array | None:
        own = [getattr(part, field) for part in parts]
        if all(values is None for values in own):
            return None
        pairs = zip(parts, own, strict=True)
        return np.concatenate([np.zeros(len(part.values), kind) if own is None else own for part, own in pairs])

    numbers = {field: column(field, float) for field in NUMBERS.values()}
    return Measured(np.concatenate([part.values for part in parts]), column("sides", np.int8), **numbers)
