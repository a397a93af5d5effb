"""Rows of cells, from a text file or a workbook, before any cell is interpreted."""

from __future__ import annotations

from typing import NamedTuple

Row = tuple[int, list[str]]  # its number as the user sees it, and its cells


class Sheet(NamedTuple):
    name: str
    rows: list[Row]  # none is blank
    delimiter: str | None  # None in a workbook; a space stands for any run of blanks
    quoted: frozenset[int] = frozenset()  # among the first rows, those that begin with a quotation mark
    hidden: bool = False
    epoch: str = "1899-12-30"  # day 0 of its serial dates


class Typed(str):
    """A workbook cell that was stored as a number, so that no local spelling applies to it."""


class Uncomputed(str):
    """A workbook's formula that has no stored value."""
