"""Curves as flat arrays with offsets, and their selection by row, by curve and by outcome."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._display import listing
from .._support import Array, frozen, pd
from ..errors import DataError, DataWarning, warn
from .censored import NO_LIMITS, Limits
from .covariates import Subjects
from .ids import id_at
from .outcomes import NUMBERS, ByOutcome, for_each_outcome
from .timeaxis import TimeAxis

_BY_ROW = ("times", "values", "errors", "censored", "_outcome_codes", "trials", "exposure")


class Names(NamedTuple):
    """The user's column names."""

    id: str = "id"
    time: str = "time"
    value: str = "value"


@dataclass(frozen=True, eq=False, repr=False)
class Ragged:
    """The fields of ``Curves``, whose methods are built from the functions that take this."""

    times: Array
    values: Array
    offsets: Array
    _ids: Any = field(default=None)  # None numbers the curves, and spares a fit the import of pandas
    names: Names = Names()
    axis: TimeAxis = TimeAxis()
    period: float | None = None  # length of the cycle, where the curves were cut from a series
    errors: Array | None = None  # each observation's known standard error
    error_name: str = "error"
    _covariates: Any = None  # a DataFrame with a row for each curve, by position
    censored: Array | None = None
    _censored_name: Any = None  # of the column that gave the flags, or of each outcome's
    _limits: Limits | ByOutcome = NO_LIMITS  # as the user gave them
    _outcome_names: tuple[Any, ...] = ()
    _outcome_codes: Array | None = None  # each row's position among those; within a curve they never fall
    _outcome_column: str | None = None  # its name, if the table had a row for each outcome
    _reading: tuple[Any, ...] = ()  # where=, time_labels= and origin=, by which the command reads new curves alike
    trials: Array | None = None
    exposure: Array | None = None
    _size_names: tuple[Any, Any] = (None, None)  # of the columns that gave those two
    _subjects: Subjects | None = None

    def __post_init__(self) -> None:
        for name in ("offsets", *_BY_ROW):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, frozen(getattr(self, name)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def ids(self) -> pd.Index:
        """One for each curve, in their order."""
        return (pd.RangeIndex(len(self)) if self._ids is None else self._ids).rename(self.names.id)

    @cached_property
    def n_obs(self) -> Array:
        """The number of observations of each curve."""
        return frozen(np.diff(self.offsets))

    @property
    def outcomes(self) -> tuple[Any, ...]:
        """The names of the outcomes. With only one, it is the name of the values."""
        return self._outcome_names or (self.names.value,)


Kind = TypeVar("Kind", bound=Ragged)


def id_of_row(curves: Ragged, row: int) -> Any:
    return id_at(curves._ids, int(np.searchsorted(curves.offsets, row, side="right")) - 1)


def curve_of_rows(curves: Ragged) -> Array:
    return np.repeat(np.arange(len(curves)), curves.n_obs)


def rows_of(curves: Ragged, positions: Array) -> tuple[Array, Array]:
    """The rows of the curves at ``positions``, end to end, and their offsets."""
    sizes = curves.n_obs[positions]
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return np.arange(offsets[-1]) + np.repeat(curves.offsets[positions] - offsets[:-1], sizes), offsets


def take(curves: Kind, positions: Array) -> Kind:
    if not len(positions):
        raise DataError("The selection holds no curve. Select at least one.")
    rows, offsets = rows_of(curves, positions)
    return replace(with_rows(curves, rows, offsets), _ids=curves.ids[positions], **known_of(curves, positions))


def known_of(curves: Ragged, positions: Array) -> dict[str, Any]:
    """The fields that have an entry for each curve, apart from the ids."""
    covariates = None if curves._covariates is None else curves._covariates.iloc[positions].reset_index(drop=True)
    return {"_covariates": covariates, "_subjects": curves._subjects and curves._subjects.take(positions)}


def with_rows(curves: Kind, rows: Array, offsets: Array) -> Kind:
    columns = {name: getattr(curves, name) for name in _BY_ROW}
    return replace(curves, offsets=offsets, **{name: c[rows] for name, c in columns.items() if c is not None})


def sizes_of(curves: Ragged) -> Array:
    """Each row's trials or exposure, which is 1 unless it was given."""
    given = sum((own for own in (curves.trials, curves.exposure) if own is not None), np.zeros(len(curves.times)))
    return np.where(given == 0, 1.0, given)


def outcome_codes(curves: Ragged) -> Array:
    return np.zeros(len(curves.times), int) if curves._outcome_codes is None else curves._outcome_codes


def outcome_labels(names: tuple[Any, ...], codes: Array) -> pd.Index:
    return pd.Index(names, tupleize_cols=False)[codes]


def flag_columns(curves: Ragged) -> dict[str, Array]:
    """What a table with a row for each observation needs beside the values, to say what they mean."""
    columns = {name: getattr(curves, name) for name in ("censored", "trials", "exposure")}
    return {name: column for name, column in columns.items() if column is not None}


def keep_rows(curves: Kind, kept: Array) -> Kind:
    """Curves that lose all their rows stay, empty."""
    return with_rows(curves, kept, np.concatenate([[0], np.cumsum(kept)])[curves.offsets])


def repeated_rows(curves: Ragged) -> Array:
    """Marks each row that has the time, value and error of an earlier one in its curve. Limits may repeat."""
    repeated, rising = np.zeros(len(curves.times), bool), curves.times[1:] > curves.times[:-1]
    rising[curves.offsets[1:-1] - 1] = True
    if rising.all():
        return repeated
    columns = (curves.errors, curves.values, curves.times, curves._outcome_codes, curve_of_rows(curves))
    keys = [key for key in columns if key is not None]
    order = np.lexsort(keys)
    repeated[order[1:]] = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    return repeated if curves.censored is None else repeated & (curves.censored == 0)


def refuse_rows(curves: Ragged, faulty: Array, fault: str, cure: str, why: str = "") -> None:
    """``fault`` may name the ``{value}`` of the first faulty row."""
    if len(rows := np.flatnonzero(faulty)):
        what, time = fault.format(value=curves.values[rows[0]]), curves.axis.describe(curves.times[rows[0]])
        raise DataError(
            f"Curve {id_of_row(curves, rows[0])!r} has {what} at time {time} ({len(rows):,} such in all){why}. {cure}"
        )


def times_repeat(curves: Ragged) -> bool:
    tied = curves.times[1:] == curves.times[:-1]
    tied[curves.offsets[1:-1] - 1] = False
    return bool(tied.any())


class OneOutcome(NamedTuple):
    curves: Any  # those that have it
    members: Array  # their positions among all the curves
    rows: Array  # and those of their observations


def one_outcome(curves: Ragged, code: int) -> OneOutcome:
    if curves._outcome_codes is None:
        return OneOutcome(curves, np.arange(len(curves)), np.arange(len(curves.times)))
    name, own = curves.outcomes[code], curves._outcome_codes == code
    kept, flags = keep_rows(curves, own), curves._censored_name
    single = take(kept, members := np.flatnonzero(kept.n_obs))
    single = replace(single, names=curves.names._replace(value=str(name)), _outcome_names=(), _outcome_codes=None)
    limits = curves._limits[name] if isinstance(curves._limits, ByOutcome) else curves._limits
    flags = flags.get(name) if isinstance(flags, ByOutcome) else flags
    absent: Any = {field: None for field in ("censored", *NUMBERS.values()) if not np.any(getattr(single, field))}
    single = replace(single, _limits=limits, _censored_name=flags, _outcome_column=None, **absent)
    return OneOutcome(single, members, np.flatnonzero(own))


def with_outcomes(curves: Kind, names: tuple[Any, ...]) -> Kind:
    """The same observations under another list of outcomes, which must hold all that they have."""
    if curves._outcome_names == names:
        return curves
    known = {str(name): code for code, name in enumerate(names)}
    codes = np.array([known.get(str(name), -1) for name in curves.outcomes])[outcome_codes(curves)]
    if (codes < 0).any():
        raise DataError(
            f"These curves have the outcome {curves.outcomes[outcome_codes(curves)[codes.argmin()]]!r}, but the fit "
            f"has {listing(names, 40)}. Rename it, or keep the others with curves.select_outcomes."
        )
    own = for_each_outcome(curves._limits, curves.outcomes, "limits")
    pairs = dict(zip(map(str, curves.outcomes), own, strict=True))
    limits = ByOutcome({name: pairs.get(str(name), NO_LIMITS) for name in names})
    labelled = replace(curves, _outcome_names=names, _outcome_codes=codes, _limits=limits)
    return with_rows(labelled, np.lexsort((codes, curve_of_rows(curves))), curves.offsets)


def without_unused_outcomes(curves: Kind, announce: bool = False) -> Kind:
    if curves._outcome_codes is None:
        return curves
    counts = np.bincount(curves._outcome_codes, minlength=len(curves.outcomes))
    if announce and not counts.all():
        empty = [name for name, count in zip(curves.outcomes, counts, strict=True) if not count]
        warn(f"Left out the outcome {listing(empty)}, which has no values.", DataWarning)
    return with_outcomes(curves, tuple(name for name, count in zip(curves.outcomes, counts, strict=True) if count))
