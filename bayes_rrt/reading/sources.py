"""Finding the one table that has the named columns, among the files, data sets or sheets of a file."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from .._display import listing
from .._support import pd
from ..data.cells import Spelling
from ..data.times import timed_headers
from ..errors import BayesRRTWarning, DataError, silenced
from . import headers, text
from .headers import Header, Names
from .packing import unpacked
from .sheets import Sheet
from .tables import Table, table_under
from .typed_files import EPOCHS, data_sets, typed_frame, typed_kind
from .workbook import workbook


class Request(NamedTuple):
    names: Names
    header_rows: int
    spelling: Spelling
    encoding: str | None
    delimiter: str | None


Found = tuple[Table, Spelling, str]  # with what the file shows of its spelling, and day 0 of its serial dates
Located = tuple[Header, Callable[[], Found]]  # the rest of the table is read on demand
Source = tuple[Sheet, Callable[[], Sheet]]  # its first rows, and all of them


def read_file(path: Path, request: Request, sheet: str | None, filters: Iterable[str]) -> Found:
    """``filters`` are further columns, which may also have another part."""
    files = unpacked(path, sheet)
    name = _one_with_columns(files, path.name, request)
    if typed_kind(files[name], name) == "SAS transport" and len(sets := data_sets(files[name])) > 1:
        named = {title: content for title, content in sets.items() if title.casefold() == str(sheet).casefold()}
        if sheet not in (None, name) and not named:
            raise DataError(f"{name} holds the data sets {listing(list(sets), 20)}. Choose one with sheet=.")
        files, name = sets, _one_with_columns(named or sets, name, request)
    header, read = _located(files[name], name, request, sheet)
    for column in filters:
        if (positions := headers.locate(header.labels, [("where", column)])) is None:
            raise headers.no_such_column(header.labels, [("where", column)])
        header.columns.setdefault("where", []).extend(positions["where"])
    return read()


def _one_with_columns(files: dict[str, bytes], name: str, request: Request) -> str:
    suitable = [title for title, content in files.items() if len(files) == 1 or _has_columns(content, title, request)]
    if len(suitable) != 1:
        problem = "several have" if suitable else "none has"
        cure = "Choose one with sheet=."
        raise DataError(f"{name} holds {listing(suitable or list(files), 20)}, and {problem} these columns. {cure}")
    return suitable[0]


def _has_columns(content: bytes, name: str, request: Request) -> bool:
    try:
        with silenced(BayesRRTWarning):
            header = _located(content, name, request, None)[0]
    except DataError:
        return False
    return "time" in header.columns or len(timed_headers(dict(enumerate(header.labels)), request.spelling)) > 1


def _located(content: bytes, name: str, request: Request, sheet: str | None) -> Located:
    if kind := typed_kind(content, name):
        return _in_frame(content, name, kind, request)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if not content.startswith(b"PK\x03\x04"):
        readings = text.readings(text.decode(content, name, request.encoding), name, request.delimiter)
        return next(_headed(readings, name, request))[1]
    sheets = workbook(content, name, None if sheet == name else sheet)
    headed = list(_headed(((own, partial(replace, own)) for own in sheets), name, request))
    if len(visible := [pair for pair in headed if not pair[0].hidden]) != 1:
        titles = listing([found.name for found, _ in visible or headed])
        problem = "Several sheets have" if visible else "Only hidden sheets have"
        raise DataError(f"{problem} these columns: {titles}. Choose one with sheet=.")
    return visible[0][1]


def _headed(sources: Iterable[Source], name: str, request: Request) -> Iterator[tuple[Sheet, Located]]:
    """The sheets that have the columns. If there is none, the error lists the likeliest header."""
    seen, any_found = [], False
    for sheet, whole in sources:
        seen += [sheet] if sheet.head else []
        for names in _readings(request.names):
            if header := headers.find_header(sheet, names, request.header_rows):
                any_found = True
                yield sheet, (header, partial(_from_sheet, whole, header, request.spelling))
                break
    if not seen:
        raise DataError(f"{name} is empty. Check the file.")
    if not any_found:
        wanted = {headers.key(column) for _, column in request.names}
        rows = [headers.likely_header(sheet, request.names) for sheet in seen]
        likeliest = max(rows, key=lambda labels: len(wanted & set(map(headers.key, labels))))
        raise _unfound(likeliest if request.header_rows else list(map(str, range(len(likeliest)))), request.names)


def _readings(names: Names) -> list[Names]:
    """A name such as "site,year" is one column if there is such a one, and otherwise two."""
    joint = ("id", "subject", "time")
    apart = [(role, part) for role, name in names for part in (name.split(",") if role in joint else [name])]
    return [] if not names else [names] if apart == names else [names, apart]


def _unfound(labels: list[str], names: Names) -> DataError:
    if names:
        return headers.no_such_column(labels, _readings(names)[-1])
    unnamed = " The first column has no name: id='' chooses it." if labels[0] == "" else ""
    return DataError(
        "Name the columns: id=, time= and value= for a row an observation; id= alone for a row a curve; time= alone "
        "for a column a curve; time=, value= and period= for one long series. "
        f"The columns are {listing([label for label in labels if label], 40)}.{unnamed}"
    )


def _in_frame(content: bytes, name: str, kind: str, request: Request) -> Located:
    frame, declared = typed_frame(content, name, kind, request.encoding)
    if frame.empty:
        raise DataError(f"{name} is empty. Check the file.")
    labels = [str(label if request.header_rows else j).removesuffix(" 00:00:00") for j, label in enumerate(frame)]
    if not (columns := next(filter(None, (headers.locate(labels, own) for own in _readings(request.names))), None)):
        raise _unfound(labels, request.names)
    table = Table(Header(0, labels, columns, []), frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), None, declared)
    return table.header, lambda: (table, request.spelling, EPOCHS.get(kind, Sheet.epoch))


def _from_sheet(whole: Callable[[], Sheet], header: Header, spelling: Spelling) -> Found:
    table = table_under(sheet := whole(), header)
    neighbours = sheet.texts[table.frame[:200].drop(columns=header.columns.get("id", [])).to_numpy()].ravel().tolist()
    return table, replace(spelling, delimiter=sheet.delimiter, neighbours=neighbours), sheet.epoch
