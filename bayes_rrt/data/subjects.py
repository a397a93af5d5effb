"""The subject that each curve belongs to: a person, an animal, a machine."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import DataError
from .ids import as_index, id_at, sorted_codes


class Subjects(NamedTuple):
    labels: pd.Index  # each subject once, under the name of its column
    codes: Array  # (curves,): positions among those

    @classmethod
    def of(cls, by_curve: Any, name: str, ids: pd.Index) -> Subjects:
        codes, labels = sorted_codes(as_index(by_curve))
        if len(codes) != len(ids):
            raise DataError(f"There are {len(codes)} subjects for {len(ids)} curves. Give one for each curve.")
        if (codes < 0).any():
            raise DataError(
                f"The subject is missing for curve {listing(ids[codes < 0].tolist())}. Fill it in, or leave those out."
            )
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
