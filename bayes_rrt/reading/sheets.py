"""Rows of cells, from a text file or a workbook, before any cell is interpreted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array

HEAD_ROWS = 1000  # within which a header is sought
Row = tuple[int, list[str]]  # its number as the user sees it, and its cells


class Uncomputed(str):
    """A workbook's formula that has no stored value."""


@dataclass(frozen=True, eq=False)
class Sheet:
    name: str
    codes: Array  # (rows, columns): positions among the texts. Row 0 is blank, so that a row's index is its number.
    texts: Array
    delimiter: str | None = None  # None in a workbook; a space stands for any run of blanks
    lines: Sequence[str] = ()  # the first rows of a text file, as written
    hidden: bool = False
    epoch: str = "1899-12-30"  # day 0 of its serial dates
    merged_down: frozenset[tuple[int, int]] = frozenset()  # the cells that only continue the one above

    @cached_property
    def filled(self) -> Array:
        return self.texts.astype(bool)[self.codes]

    @cached_property
    def numbers(self) -> Array:
        """Of the rows that are not blank."""
        return np.flatnonzero(self.filled.any(axis=1))

    def row(self, number: int) -> list[str]:
        """Up to its last cell that is not blank."""
        return self.texts[self.codes[number, : np.flatnonzero(self.filled[number]).max(initial=-1) + 1]].tolist()

    @cached_property
    def head(self) -> list[Row]:
        return [(number, self.row(number)) for number in self.numbers[: HEAD_ROWS + 50].tolist()]
