"""From rows as they were given to curves: sorted, checked, and without what is missing."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._display import listing, plural
from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
from .censored import checked_limits, within_limits
from .ids import as_index, row_order, sorted_codes
from .ragged import Kind, Ragged, id_of_row, keep_rows, refuse_rows, take, with_rows

NO_OFFSETS = np.zeros(1, int)  # of rows that are not yet sorted into curves


def with_limits(curves: Kind, limits: Any) -> Kind:
    limits = checked_limits(limits)
    values, sides = within_limits(curves.values, curves.censored, limits)
    return replace(curves, values=values, censored=sides, _limits=limits)


def from_rows(ids: pd.Series, rows: Kind) -> Kind:
    """Sort the rows fully, so that their order cannot reach even the last digit of a result."""
    codes, labels = sorted_codes(ids)
    further = [key for key in (rows.censored, rows.errors, rows.trials, rows.exposure) if key is not None]
    keys = (rows.values, rows.times, codes)
    if rows._outcome_codes is not None:
        order = np.lexsort((*further, rows.values, rows.times, rows._outcome_codes, codes))
    else:
        order = np.lexsort((*further, *keys)) if further else row_order(*keys[::-1])
    nameless = int((codes < 0).sum())
    order = order[nameless:]
    offsets = np.concatenate([[0], np.cumsum(np.bincount(codes[order], minlength=len(labels)))])
    return cleaned(replace(with_rows(rows, order, offsets), _ids=as_index(labels)), nameless)


def _check_numbers(curves: Ragged, complete: Array) -> None:
    for name, noun in (("errors", "error"), ("trials", "number of trials"), ("exposure", "exposure")):
        if (numbers := getattr(curves, name)) is None:
            continue
        used, codes = complete, curves._outcome_codes
        if codes is not None:  # an outcome that has none has zeros throughout
            used = complete & np.isin(codes, codes[numbers != 0])
        zero = "If 0 means unknown, give a typical error; if it means exact, a very small one."
        for faulty, kind, cure in [
            (np.isnan(numbers), "a missing", f"Give such a point a typical {noun}, or drop its row."),
            (numbers == 0, "a zero", zero if name == "errors" else "Drop that row, which tells nothing."),
            (numbers < 0, "a negative", f"If that is a code for missing, give a typical {noun}, or drop the row."),
            (numbers > 1e100, "an infinite", "Drop that row."),
        ]:
            refuse_rows(curves, faulty & used, f"{kind} {noun}", cure)


def cleaned(curves: Kind, nameless: int = 0) -> Kind:
    """Refuse infinities; drop what is missing, and say how much."""
    complete = np.isfinite(curves.times) & np.isfinite(curves.values)
    _check_numbers(curves, complete)
    if complete.all() and curves.n_obs.all() and len(curves) and not nameless:
        return curves
    for name, column in ((curves.names.time, curves.times), (curves.names.value, curves.values)):
        if (infinite := np.isinf(column)).any():
            raise DataError(
                f"Curve {id_of_row(curves, int(infinite.argmax()))!r} has an infinite {name} "
                f"({infinite.sum():,} in all), as the log of 0 gives. Correct it, or set it to NaN to drop it."
            )
    if not complete.any():
        raise DataError("There is no complete observation, with an id, a time and a value. Check the columns.")
    curves = keep_rows(curves, complete)
    losses = []
    if dropped := int((~complete).sum()) + nameless:
        losses.append(f"{plural(dropped, 'observation')} with a missing {'id, ' if nameless else ''}time or value")
    if (empty := curves.n_obs == 0).any():
        losses.append(f"{plural(int(empty.sum()), 'empty curve')} ({listing(curves.ids[empty].tolist())})")
        curves = take(curves, np.flatnonzero(~empty))
    warn(f"Dropped {' and '.join(losses)}.", DataWarning)
    return curves
