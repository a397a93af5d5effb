"""Curves of several outcomes, taken apart or relabelled."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import Array
from ..errors import DataError, DataWarning, warn
from .censored import NO_LIMITS
from .outcomes import NUMBERS, ByOutcome, for_each_outcome
from .ragged import Kind, Ragged, curve_of_rows, keep_rows, outcome_codes, take, with_rows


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
