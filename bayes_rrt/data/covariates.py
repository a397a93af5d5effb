"""What is known of whole curves: their covariates and their subjects."""

from __future__ import annotations

from collections import defaultdict
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import DataError, DataWarning, warn
from ..limits import is_number
from .cells import looks_numeric
from .columns import single_valued
from .ids import as_index, id_at, sorted_codes


def completed(column: pd.Series, ids: pd.Series, used: Array) -> pd.Series:
    """With blanks filled from their curve's ``used`` rows or, failing that, from its other rows if those agree."""
    codes, levels = pd.factorize(column)
    blank = np.array([*(isinstance(level, str) and not level.strip() for level in levels), True])[codes]
    if not (blank & used).any():
        return column
    curve = pd.factorize(ids)[0]
    known = ~blank & (curve >= 0)
    agreed = pd.Series(codes).where(known).groupby(curve).transform("nunique").to_numpy() == 1
    source = np.full(curve.max() + 2, -1)  # the last entry is for rows with no id
    for rows in (np.flatnonzero(known & agreed), np.flatnonzero(known & used)):
        source[curve[rows]] = rows
    return column.iloc[np.where(blank & (source[curve] >= 0), source[curve], np.arange(len(column)))]


def by_curve(columns: dict[str, pd.Series], curve: Array, ids: pd.Index) -> pd.DataFrame:
    """From a row for each observation. ``curve`` is each row's position among ``ids``, or −1 if it was dropped."""
    rows, table = np.flatnonzero(curve >= 0), {}
    _, firsts = np.unique(curve[rows], return_index=True)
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
        holds_objects = column.dtype.kind == "O" and column.dtype != "category"
        if holds_objects and all(isinstance(own, Decimal) or is_number(own) for own in column.dropna()):
            table[name] = column = column.map(float, na_action="ignore").astype(float)
        absent = column.isna().to_numpy()
        if column.dtype.kind == "f" and not absent.any():
            absent = np.isinf(column.to_numpy(dtype=float))
        if absent.any():
            raise _missing(str(name), ids[absent])
        if column.dtype.kind == "O":
            _warn_of_spellings(str(name), single_valued(column, name), ids)
    return table


def _warn_of_spellings(name: str, column: pd.Series, ids: pd.Index) -> None:
    levels = column.unique().tolist()
    words = [level for level in levels if isinstance(level, str) and not looks_numeric(level.strip())]
    worded, n_numbers = column.isin(words).to_numpy(), len(levels) - len(words)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if words and n_numbers > 1 and (n_numbers > len(words) or worded.mean() < 0.5) and not is_declared:
        warn(
            f"The covariate {name!r} holds numbers, but also {listing(words)} for curve "
            f"{listing(ids[worded].tolist())}. So it is a factor with {len(levels)} levels, and has no slope. For a "
            "slope, write a number there, or remove those curves' rows.",
            DataWarning,
        )
    spellings = defaultdict(list)
    for word in words:
        spellings[" ".join(word.casefold().split())].append(word)
    if alike := [listing(own) for own in spellings.values() if len(own) > 1]:
        warn(
            f"The covariate {name!r} has levels that differ only in case or spacing ({'; '.join(alike[:5])}). Each is "
            "a level of its own. If they mean the same, spell them alike.",
            DataWarning,
        )


def _missing(name: str, ids: pd.Index) -> DataError:
    cure = "Fill it in, make 'unknown' a level of its own, or leave those curves out."
    return DataError(f"The covariate {name!r} is missing or infinite for curve {listing(ids.tolist())}. {cure}")


class Subjects(NamedTuple):
    labels: pd.Index  # each subject once, under the name of its column
    codes: Array  # (curves,): positions among those

    @classmethod
    def of(cls, by_curve: Any, name: str, ids: pd.Index) -> Subjects:
        codes, labels = sorted_codes(as_index(by_curve))
        if len(codes) != len(ids):
            raise DataError(f"There are {len(codes)} subjects for {len(ids)} curves. Give one for each curve.")
        if (codes < 0).any():
            cure = "Fill it in, or leave those out."
            raise DataError(f"The subject is missing for curve {listing(ids[codes < 0].tolist())}. {cure}")
        return cls(as_index(labels).rename(name), codes)

    @classmethod
    def from_rows(cls, column: pd.Series, name: str, curve: Array, ids: pd.Index) -> Subjects:
        """``curve`` is each row's position among ``ids``, or −1 if it was dropped."""
        column, curve = column[curve >= 0], curve[curve >= 0]
        codes, firsts = pd.factorize(column)[0], np.unique(curve, return_index=True)[1]
        if len(changed := np.flatnonzero(codes != codes[firsts][curve])):
            position = curve[changed[0]]
            raise DataError(
                f"Curve {id_at(ids, position)!r} has rows of the subjects "
                f"{listing(column.iloc[[firsts[position], changed[0]]].tolist())}. If each subject numbers its own "
                f"curves, add the column {name!r} to id=."
            )
        return cls.of(column.iloc[firsts], name, ids)

    def take(self, positions: Array) -> Subjects:
        present, codes = np.unique(self.codes[positions], return_inverse=True)
        return Subjects(self.labels[present], codes)

    @property
    def are_nested(self) -> bool:
        """Whether the curves show both how subjects differ and how the curves of one subject do."""
        return 1 < len(self.labels) < len(self.codes)
