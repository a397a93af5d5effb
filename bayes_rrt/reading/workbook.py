"""An xlsx workbook as rows of cells."""

import io
import re
import zipfile
from datetime import datetime, timedelta
from itertools import zip_longest
from typing import Any

import numpy as np

from .. import limits
from .._display import listing
from ..data.cells import Typed
from ..errors import DataError
from .sheets import Sheet, Uncomputed


def workbook(content: bytes, name: str, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        merged, has_formulas = _survey(content, name)
        # Only the slower, full mode knows of merged cells.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=not merged, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True) if has_formulas else None
        if wanted is not None and wanted not in book.sheetnames:
            raise DataError(f"{name} has no sheet {wanted!r}. Its sheets are {listing(book.sheetnames, 20)}.")
        chosen = [sheet for sheet in book.worksheets if wanted in (None, sheet.title)]
        return [_sheet(own, formulas and formulas[own.title], wanted is None, book.epoch) for own in chosen]
    except DataError:
        raise
    except Exception as error:  # a damaged archive can fail anywhere in the zip and XML parsers
        raise DataError(f"{name} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None


def _survey(content: bytes, name: str) -> tuple[bool, bool]:
    """Check the size, and see whether there are merged cells and formulas."""
    from openpyxl.utils import range_boundaries

    merged, has_formulas = 0, False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_size(unpacked, limits.MAX_WORKBOOK_BYTES, f"Unpacked bytes in {name}", "Save it as CSV.")
        for xml in (archive.read(member) for member in archive.namelist() if "worksheets/" in member):
            has_formulas = has_formulas or bool(re.search(rb"<(\w+:)?f[ >]", xml))
            for reference in re.findall(rb"mergeCell ref=.([A-Z0-9:]+)", xml):
                left, top, right, bottom = range_boundaries(reference.decode())
                merged += (right - left + 1) * (bottom - top + 1)
    limits.check_size(merged, limits.MAX_MERGED_CELLS, f"Merged cells in {name}", "Unmerge them, or save it as CSV.")
    return merged > 0, has_formulas


def _sheet(sheet: Any, formulas: Any, may_hide: bool, epoch: Any) -> Sheet:
    what, cure = f"Cells in sheet {sheet.title!r}", "Save it as CSV."
    copies: dict[tuple[int, int], tuple[int, int]] = {}
    if hasattr(sheet, "merged_cells"):
        limits.check_size(sheet.max_row * sheet.max_column, limits.MAX_MERGED_CELLS, what, cure)
        copies = {cell: (block.min_row, block.min_col) for block in sheet.merged_cells.ranges for cell in block.cells}
    for lazy in (sheet, formulas):
        if hasattr(lazy, "reset_dimensions"):
            lazy.reset_dimensions()  # the declared size is often wrong
    rows: list[list[str]] = [[]]
    n_cells = 0
    written = () if formulas is None else formulas.iter_rows()
    for cells, sources in zip_longest(sheet.iter_rows(), written, fillvalue=()):
        n_cells += 1 + len(cells)
        limits.check_size(n_cells, limits.MAX_CELLS, what, cure)
        rows.append([_cell_text(cell, source, epoch) for cell, source in zip_longest(cells, sources[: len(cells)])])
    for (row, column), (top, left) in copies.items():
        rows[row][column - 1] = rows[top][left - 1]
    sizes = np.array([max((j + 1 for j, text in enumerate(row) if text), default=0) for row in rows])
    limits.check_size(len(rows) * sizes.max(), limits.MAX_CELLS, what, cure)
    used = np.arange(max(sizes.max(), 1)) < sizes[:, None]
    texts = np.array([*(text for row, size in zip(rows, sizes, strict=True) for text in row[:size]), ""], dtype=object)
    codes = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
    down = frozenset((row, column - 1) for (row, column), (top, _) in copies.items() if row > top)
    hidden = may_hide and sheet.sheet_state != "visible"
    return Sheet(sheet.title, codes, texts, None, (), hidden, epoch.date().isoformat(), down)


def _cell_text(cell: Any, source: Any, epoch: Any) -> str:
    value = cell.value
    if isinstance(value, datetime) and value.year < epoch.year + 3 and not re.search("[dy]", cell.number_format, re.I):
        from openpyxl.utils.datetime import to_excel

        value = timedelta(seconds=round(86_400 * to_excel(value, epoch), 3))  # a clock that has passed 24 hours
    if value is None:
        # A formula that gave empty text has a stored value, of the type text.
        uncomputed = source is not None and source.data_type == "f" and cell.data_type == "n"
        return Uncomputed(getattr(source.value, "text", source.value)) if uncomputed else ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        if hasattr(value, "total_seconds"):
            hours, seconds = divmod(round(abs(value.total_seconds()), 6), 3600)
            return f"{'-' if value.total_seconds() < 0 else ''}{hours:.0f}:{seconds // 60:02.0f}:{seconds % 60:09.6f}"
        return re.sub(r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1", str(value).strip())
    if float(value).is_integer() and abs(value) < 2**63:
        padded = re.fullmatch("0+", cell.number_format or "")  # how a spreadsheet keeps leading zeros
        return Typed(str(int(value)).zfill(len(padded[0]) if padded else 0))
    return Typed(repr(value))
