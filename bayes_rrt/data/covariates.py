"""What is known of whole curves: a table with a row for each."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import DataError


def covariate_names(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(dict.fromkeys(given)) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def by_curve(columns: dict[str, pd.Series], curve: Array, ids: pd.Index) -> pd.DataFrame:
    """From a row for each observation. ``curve`` is each row's position among ``ids``, or −1 if it was dropped."""
    rows = np.flatnonzero(curve >= 0)
    _, firsts = np.unique(curve[rows], return_index=True)
    table = {}
    for name, column in columns.items():
        codes, _ = pd.factorize(column.iloc[rows])
        if (codes < 0).any():
            raise _missing(name, ids[np.unique(curve[rows[codes < 0]])])
        if len(changed := np.flatnonzero(codes != codes[firsts][curve[rows]])):
            position = curve[rows[changed[0]]]
            values = column.iloc[rows[[firsts[position], changed[0]]]].tolist()
            raise DataError(
                f"The covariate {name!r} changes within curve {listing(ids[[position]].tolist())}, from "
                f"{values[0]!r} to {values[1]!r}. It must belong to a whole curve: use its first value or its average."
            )
        table[name] = column.iloc[rows[firsts]].reset_index(drop=True)
    return checked(pd.DataFrame(table), ids)


def checked(table: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    table = table.rename(columns=str).reset_index(drop=True).infer_objects()
    if table.columns.has_duplicates:
        raise DataError("Several covariates have one name. Rename all but one.")
    for name, column in table.items():
        absent = column.isna().to_numpy()
        if column.dtype.kind == "f" and not absent.any():
            absent = np.isinf(column.to_numpy(dtype=float))
        if absent.any():
            raise _missing(str(name), ids[absent])
    return table


def _missing(name: str, ids: pd.Index) -> DataError:
    return DataError(
        f"The covariate {name!r} is missing or infinite for curve {listing(ids.tolist())}. Fill it in on every row, "
        "make 'unknown' a level of its own, or leave those curves out."
    )
