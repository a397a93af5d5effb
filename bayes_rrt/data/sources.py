"""Finding the one table that has the named columns, among the files, data sets or sheets of a file."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from .._display import listing
from .._support import pd
from ..errors import BayesRRTWarning, DataError, silenced
from . import tables, text
from .bulk import Columns, in_bulk
from .cells import Spelling
from .layouts import Observations, observations
from .packing import unpacked
from .sheets import Sheet
from .times import timed_headers
from .typed_files import EPOCHS, data_sets, typed_frame, typed_kind
from .workbook import workbook

BULK_CHARACTERS = 200_000  # from which pandas parses the body of a text file
_SPREADSHEET_EPOCH = "1899-12-30"


class Request(NamedTuple):
    names: tables.Names
    header_rows: int
    chosen: Sequence[str] | None
    spelling: Spelling
    where: dict[Any, list[Any]]
    encoding: str | None
    delimiter: str | None


class Found(NamedTuple):
    header: tables.Header
    observations: Observations
    epoch: str = _SPREADSHEET_EPOCH


class _Located(NamedTuple):
    """A table whose header has been found. The rest is read on demand."""

    header: tables.Header
    read: Callable[[tables.Header], Found]


def read_file(path: Path, request: Request, sheet: str | None) -> Found:
    files = unpacked(path, sheet)
    name = _one_with_columns(files, path.name, request)
    if typed_kind(files[name], name) == "SAS transport" and len(sets := data_sets(files[name])) > 1:
        named = {title: content for title, content in sets.items() if title.casefold() == str(sheet).casefold()}
        if sheet not in (None, name) and not named:
            raise DataError(f"{name} holds the data sets {listing(list(sets), 20)}. Choose one with sheet=.")
        files, name = sets, _one_with_columns(named or sets, name, request)
    header, read = _located(files[name], name, request, sheet)
    for column in request.where:  # it may also have another part, such as the outcome
        if (positions := tables.locate(header.labels, [("where", str(column))])) is None:
            raise tables.no_such_column(header.labels, [("where", str(column))])
        header.columns.setdefault("where", []).extend(positions["where"])
    return read(header)


def _one_with_columns(files: dict[str, bytes], name: str, request: Request) -> str:
    suitable = [title for title, content in files.items() if len(files) == 1 or _has_columns(content, title, request)]
    if len(suitable) != 1:
        problem = "several have" if suitable else "none has"
        raise DataError(
            f"{name} holds {listing(suitable or list(files), 20)}, and {problem} these columns. Choose one with sheet=."
        )
    return suitable[0]


def _has_columns(content: bytes, name: str, request: Request) -> bool:
    try:
        with silenced(BayesRRTWarning):
            header = _located(content, name, request, None).header
    except DataError:
        return False
    return "time" in header.columns or len(timed_headers(dict(enumerate(header.labels)), request.spelling)) > 1


def _located(content: bytes, name: str, request: Request, sheet: str | None) -> _Located:
    if kind := typed_kind(content, name):
        return _in_frame(typed_frame(content, name, kind, request.encoding), name, kind, request)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if not content.startswith(b"PK\x03\x04"):
        lines, candidates = text.delimiters(text.decode(content, name, request.encoding), request.delimiter)
        head, header = next(_headed(_heads(lines, name, candidates), name, request))
        return _Located(header, partial(_from_text, lines, head, request))
    headed = list(_headed(workbook(content, name, None if sheet == name else sheet), name, request))
    visible = [pair for pair in headed if not pair[0].hidden]
    if len(visible) != 1:
        titles = listing([found.name for found, _ in visible or headed])
        problem = "Several sheets have" if visible else "Only hidden sheets have"
        raise DataError(f"{problem} these columns: {titles}. Choose one with sheet=.")
    return _Located(visible[0][1], partial(_from_sheet, visible[0][0], request))


def _headed(sheets: Iterable[Sheet], name: str, request: Request) -> Iterator[tuple[Sheet, tables.Header]]:
    """The sheets that have the columns. If there is none, the error lists the likeliest header."""
    seen, any_found = [], False
    for sheet in sheets:
        seen += [sheet] if sheet.rows else []
        for names in _readings(request.names):
            if header := tables.find_header(sheet, names, request.header_rows):
                any_found = True
                yield sheet, header
                break
    if not seen:
        raise DataError(f"{name} is empty. Check the file.")
    if not any_found:
        wanted = {tables.key(column) for _, column in request.names}
        headers = [tables.likely_header(sheet, request.names) for sheet in seen]
        raise _unfound(max(headers, key=lambda labels: len(wanted & set(map(tables.key, labels)))), request.names)


def _readings(names: tables.Names) -> list[tables.Names]:
    """An id such as "site,year" is one column if there is such a one, and otherwise two."""
    apart = [
        (role, part) for role, name in names for part in (name.split(",") if role in ("id", "subject") else [name])
    ]
    return [] if not names else [names] if apart == names else [names, apart]


def _unfound(labels: list[str], names: tables.Names) -> DataError:
    if names:
        return tables.no_such_column(labels, _readings(names)[-1])
    unnamed = " The first column has no name: id='' chooses it." if labels[0] == "" else ""
    return DataError(
        "Name the columns: id=, time= and value= for a row an observation; id= alone for a row a curve; time= alone "
        "for a column a curve; time=, value= and period= for one long series. "
        f"The columns are {listing([label for label in labels if label], 40)}.{unnamed}"
    )


def _in_frame(frame: pd.DataFrame, name: str, kind: str, request: Request) -> _Located:
    def read(header: tables.Header) -> Found:
        rows = observations(Columns(header, frame, typed=True), request.spelling, request.chosen, request.where)
        return Found(header, rows, EPOCHS.get(kind, _SPREADSHEET_EPOCH))

    if frame.empty:
        raise DataError(f"{name} is empty. Check the file.")
    labels = [str(label).removesuffix(" 00:00:00") for label in frame.columns]
    for names in _readings(request.names):
        if columns := tables.locate(labels, names):
            return _Located(tables.Header(0, labels, columns, []), read)
    raise _unfound(labels, request.names)


def _from_text(content: str, head: Sheet, request: Request, header: tables.Header) -> Found:
    assert head.delimiter is not None
    if len(content) >= BULK_CHARACTERS:
        try:
            with silenced(BayesRRTWarning):  # the last row of the head is not the last of the file
                start = tables.table_under(head, header)
            spelling = _spelling(start, head, request)
            skipped = sum(number > header.number for number, _ in head.rows) - len(start.rows)
            if not skipped and (columns := in_bulk(content, start, spelling)):
                return Found(header, observations(columns, spelling, request.chosen, request.where))
        except DataError:
            pass  # the careful reader names the place
    return _from_sheet(text.delimited(content, head.name, head.delimiter), request, header)


def _heads(content: str, name: str, delimiters: list[str]) -> Iterator[Sheet]:
    """The first rows under each delimiter. Only the likeliest may fail aloud."""
    # Far more lines than rows are needed, as some may be blank or lie within a cell.
    beyond = next(islice(re.finditer("\n", content), 20 * text.HEAD_ROWS, None), None)
    head = content[: min(beyond.end() if beyond else len(content), 20_000_000)]
    for delimiter in delimiters:
        try:
            yield text.delimited(head, name, delimiter, 2 * text.HEAD_ROWS)
        except DataError:
            if delimiter == delimiters[0]:
                raise


def _from_sheet(sheet: Sheet, request: Request, header: tables.Header) -> Found:
    table = tables.table_under(sheet, header)
    return Found(
        header, observations(table, _spelling(table, sheet, request), request.chosen, request.where), sheet.epoch
    )


def _spelling(table: tables.Table, sheet: Sheet, request: Request) -> Spelling:
    ids = table.header.columns.get("id", [])
    neighbours = [cell for _, row in table.rows[:200] for j, cell in enumerate(row) if j not in ids]
    return replace(request.spelling, delimiter=sheet.delimiter, neighbours=neighbours)
