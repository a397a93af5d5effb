"""Files whose columns have types: Parquet through pyarrow, Stata through pandas, SAS and SPSS through pyreadstat."""

from __future__ import annotations

import codecs
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from .. import limits
from .._support import pd
from ..errors import DataError
from .text import warn_of_code_page

_MARKS = {
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
EPOCHS = dict.fromkeys(["Stata", "SAS", "SAS transport"], "1960-01-01")  # of dates that have no format
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_RECORD = 80  # bytes, in a transport file
# For each family of formats: the seconds in its unit, and its epoch, which a duration lacks.
_SAS_TIMES = {
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)|WEEK[UVW]|YEAR|MINGUO|NENGO": (86_400, "1960-01-01"),
    r"DATETIME|DATEAMPM|MDYAMPM|(E|B|IS)8601[DL][NTXZ]|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*": (1, "1960-01-01"),
    r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601T[MXZ]|NLTIME": (1, None),
}
_SPSS_TIMES = {r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": (1, "1582-10-14"), r"[DM]?TIME": (1, None)}


def typed_kind(content: bytes, name: str) -> str | None:
    if name.lower().endswith(".dta") and content[1:3] in (b"\x01\x01", b"\x02\x01"):  # before Stata 13
        return "Stata"
    for mark, kind in _MARKS.items():
        if content.startswith(mark) and (len(mark) > 4 or b"\0" in content):  # text might begin with a short mark
            return kind
    return None


def data_sets(content: bytes) -> dict[str, bytes]:
    """Those of a SAS transport file, by name, each as a file of its own. Its reader would run them together."""
    starts = [found.start() for found in _MEMBER.finditer(content) if found.start() % _RECORD == 0]
    sets = {}
    for start, stop in zip(starts, [*starts[1:], len(content)], strict=False):
        name = content[start + 2 * _RECORD + 8 :][: 32 if b"V8" in content[start : start + 28] else 8]
        sets[name.decode("latin-1").strip()] = content[: starts[0]] + content[start:stop]
    return sets


def typed_frame(content: bytes, name: str, kind: str, encoding: str | None) -> pd.DataFrame:
    """Labelled numbers stay numbers."""
    if kind == "SAS transport" and len(content) % _RECORD:
        raise DataError(f"{name} is not a readable SAS transport file: it is cut short. Copy it again, as binary.")
    try:
        if kind == "Parquet":
            return _parquet(content, name)
        if kind == "Stata":
            return _stata(content, name, encoding)
        return _sas_or_spss(content, name, kind, encoding)
    except DataError:
        raise
    except ImportError as error:
        cure = "bayes-rrt with its extra, [parquet]" if kind == "Parquet" else error.name
        raise DataError(f"{name} is a {kind} file. Install {cure}.") from None
    except Exception as error:  # each reader has its own classes
        cure = "Set encoding= to its own." if re.search("encod|codec", str(error)) else "Export it again, or as CSV."
        raise DataError(f"{name} is not a readable {kind} file ({error}). {cure}") from None


def _check_size(name: str, cells: int, unpacked: int = 0) -> None:
    limits.check_size(max(8 * cells, unpacked), limits.MAX_FILE_BYTES, f"Unpacked bytes in {name}", "Split it.")


def _parquet(content: bytes, name: str) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    about = file.metadata
    unpacked = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    _check_size(name, about.num_rows * about.num_columns, unpacked)
    table = file.read()
    frame = table.to_pandas(integer_object_nulls=True)  # as floats, large ids would merge
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    for column in (table.schema.pandas_metadata or {}).get("columns", []):
        if column["pandas_type"] == "categorical" and column["name"] in frame:  # pyarrow restores only those of text
            frame[column["name"]] = frame[column["name"]].astype("category")
    return frame


def _stata(content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    """pandas reads text as UTF-8 from Stata 14 on, and as Latin-1 in older files or, with a warning, if that fails."""
    with warnings.catch_warnings(record=True, action="always", category=UnicodeWarning) as given:
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    is_unicode = re.search(rb"<release>1(1[89]|2\d)", content[:40])
    failed = any(warning.category is UnicodeWarning for warning in given)
    return frame if is_unicode and not failed else _decoded(frame, name, encoding)


def _sas_or_spss(content: bytes, name: str, kind: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read: Any = {"SAS": pyreadstat.read_sas7bdat, "SPSS": pyreadstat.read_sav}.get(kind, pyreadstat.read_xport)
    undeclared = encoding is not None or kind == "SAS transport"
    options = {"encoding": "latin1" if undeclared else None, "disable_datetime_conversion": True}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        path.write_bytes(content)
        _, about = read(str(path), metadataonly=True, **options)
        _check_size(name, (about.number_rows or 0) * (about.number_columns or 0))
        frame, about = read(str(path), **options)
    # pyreadstat's own conversion knows fewer formats, and takes durations for times of day.
    for column, written in about.original_variable_types.items():
        for formats, (unit, epoch) in (_SPSS_TIMES if kind == "SPSS" else _SAS_TIMES).items():
            if re.fullmatch(rf"({formats})[\d.]*", written or "", re.IGNORECASE) and frame[column].dtype.kind == "f":
                frame[column] = _as_times(frame[column] * unit, epoch)
    return _decoded(frame, name, encoding) if undeclared else frame


def _as_times(seconds: pd.Series, epoch: str | None) -> Any:
    known = seconds.abs() < 1e12
    durations = (seconds.where(known, 0) * 1e6).round().to_numpy().astype("int64").view("m8[us]")
    return pd.Series(durations if epoch is None else durations + pd.Timestamp(epoch).asm8).where(known)


def _decoded(frame: pd.DataFrame, name: str, encoding: str | None) -> pd.DataFrame:
    """From text that was read as Latin-1, which keeps every byte."""
    columns = {label: frame[label].dropna().unique() for label in frame if frame[label].dtype.kind == "O"}
    texts = [text for cells in (frame.columns, *columns.values()) for text in cells.tolist() if not str(text).isascii()]

    def under(codec: str) -> dict[str, str]:
        return {text: codecs.decode(text.encode("latin-1"), codec) for text in texts if max(text) <= "\xff"}

    try:
        right = under(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        right = under("cp1252")
        warn_of_code_page(name, next(iter(right.values())))
    for label in columns if right else ():
        frame[label] = frame[label].map(lambda text: right.get(text, text))
    return frame.rename(columns=right)
