"""The curves' ids, and the order of their rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import DataError


def id_at(labels: Any, position: int) -> Any:
    return position if labels is None else labels[position : position + 1].tolist()[0]


def positions_of(wanted: pd.Index, ids: pd.Index) -> Array:
    """−1 for an id that is absent. Failing all else they match as text, since files differ in their types."""
    positions = ids.get_indexer(wanted)
    if (positions < 0).all() and (texts := ids.map(str)).is_unique:
        return texts.get_indexer(wanted.map(str))
    return positions


def checked_ids(ids: Any, count: int) -> pd.Index | None:
    if ids is None:
        return None
    if isinstance(ids, str) or not hasattr(ids, "__len__") or len(ids) != count:
        raise DataError(f"ids must hold one id for each of the {count} curves.")
    labels = as_index(ids)
    if labels.hasnans:
        raise DataError(f"The id of curve number {labels.isna().argmax()} is missing. Give every curve an id.")
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()].unique().tolist()
        raise DataError(f"ids must be unique, but {listing(repeated)} repeat. Join such curves, or rename them.")
    return labels


def as_index(ids: Any) -> pd.Index:
    if hasattr(ids, "dims"):  # an xarray
        ids = ids.to_pandas()
    if getattr(ids, "ndim", 1) != 1:
        ids = [tuple(row) for row in np.asarray(ids, dtype=object)]
    if hasattr(ids, "nlevels") and ids.nlevels > 1:
        ids = ids.tolist()
    if isinstance(getattr(ids, "dtype", None), pd.CategoricalDtype):
        ids = list(ids)
    return pd.Index(ids if hasattr(ids, "dtype") and ids.dtype != object else list(ids), tupleize_cols=False).copy()


def sorted_codes(labels: Any) -> tuple[Array, Any]:
    """Each label's position among the distinct ones, which are sorted unless they are of kinds that do not compare."""
    try:
        return pd.factorize(labels, sort=True)
    except TypeError:
        return pd.factorize(labels)


def row_order(codes: Array, times: Array, values: Array) -> Array:
    """By curve, time and value. One sort of ranks is several times as fast as a sort by three keys."""
    with np.errstate(invalid="ignore"):  # infinite times are refused later
        steps, gaps = np.diff(codes), np.diff(times)
    if (steps >= 0).all() and (gaps >= 0)[steps == 0].all():
        order, tied = np.arange(len(codes)), (steps == 0) & (gaps == 0)
    else:
        ranks, distinct = pd.factorize(times, sort=True, use_na_sentinel=False)
        keys = codes * len(distinct) + ranks
        size = len(keys)  # to sort keys that carry their places is several times as fast as argsort
        order = np.sort(keys * size + np.arange(size)) % size if size < 2_000_000 else np.argsort(keys)
        tied = np.diff(keys[order]) == 0
    if tied.any():
        places = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
        runs = np.cumsum(~np.append(False, tied)[places])
        order[places] = order[places][np.lexsort((values[order[places]], runs))]
    return order
