"""Files whose columns have types: Parquet through pyarrow, and Stata, SAS and SPSS through pyreadstat."""

from __future__ import annotations

import codecs
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from .._support import pd
from ..data.columns import sorted_levels
from ..errors import DataError
from .tables import Declared
from .text import encoding_of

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
_CUT_CHARACTER = re.compile(rb"([\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})$")
_RECORD = 80  # bytes, in a transport file
# For each family of formats: the seconds in its unit, and its epoch, which a duration lacks.
_SAS_TIMES = {
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)|WEEK[UVW]|YEAR|MINGUO|NENGO": (86_400, "1960-01-01"),
    r"DATETIME|DATEAMPM|MDYAMPM|(E|B|IS)8601(D[NTXZ]|LX)|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*": (1, "1960-01-01"),
    r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601(T[MXZ]|LZ)|NLTIME": (1, None),
}
_SPSS_TIMES = {r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": (1, "1582-10-14"), r"[DM]?TIME": (1, None)}
_STATA_TIMES = {r"%-?t[cC].*": (1e-3, "1960-01-01"), r"%-?t?d.*": (86_400, "1960-01-01")}
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}  # in a year
_UNCONVERTED = (
    r"%-?tb.*|(NL(DAT|TIM)\w*|EURDF\w+|\w*8601\w*|(WEEK|JUL)?DAY|(DOW|MON)NAME|MONTH|QTRR?|PDJUL[GI]|H(EB)?DATE)[\d.]*"
)
# The half years, from 1972, that ended with a leap second. Stata's %tC counts those.
_LEAPS = (1, 2, 4, 6, 8, 10, 12, 14, 16, 19, 21, 23, 27, 32, 36, 38, 41, 43, 45, 48, 51, 54, 68, 74, 81, 87, 90)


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


def typed_frame(content: bytes, name: str, kind: str, encoding: str | None) -> tuple[pd.DataFrame, dict[int, Declared]]:
    """Labelled numbers stay numbers."""
    if kind == "SAS transport" and len(content) % _RECORD:
        raise DataError(f"{name} is not a readable SAS transport file: it is cut short. Copy it again, as binary.")
    try:
        if kind == "Parquet":
            return _parquet(content, name), {}
        return _statistical(content, name, kind, encoding)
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
    for field in table.schema if "polars" in str(about.created_by).casefold() else ():
        if frame[field.name].dtype == "category" and not re.search(b"(?i)enum", b"".join(field.metadata or ())):
            frame[field.name] = sorted_levels(frame[field.name])
    return frame


def _statistical(
    content: bytes, name: str, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[int, Declared]]:
    import pyreadstat

    read: Any = getattr(pyreadstat, "read_" + {"SAS": "sas7bdat", "SPSS": "sav", "Stata": "dta"}.get(kind, "xport"))
    undeclared = encoding is not None or kind in ("SAS transport", "Stata")
    options = {"encoding": "latin1" if undeclared else None, "disable_datetime_conversion": True}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        path.write_bytes(content)
        _, about = read(str(path), metadataonly=True, **options)
        _check_size(name, (about.number_rows or 0) * (about.number_columns or 0))
        frame, about = read(str(path), **options)
        with_codes = read(str(path), user_missing=True, **options)[0] if kind == "SPSS" else frame
    declared, times = {}, _SPSS_TIMES if kind == "SPSS" else _STATA_TIMES if kind == "Stata" else _SAS_TIMES
    for position, column in enumerate(frame):
        if about.readstat_variable_types[column] == "string":
            continue
        numbers, written = frame[column].astype(float), about.original_variable_types.get(column) or ""
        frame[column] = numbers if frame[column].dtype == object else frame[column]
        # pyreadstat's own conversion knows fewer formats, and takes durations for times of day.
        for formats, (unit, epoch) in times.items():
            if re.fullmatch(rf"({formats})[\d.]*", written, re.IGNORECASE):
                seconds = numbers * unit
                frame[column] = _as_times(_without_leaps(seconds) if "tC" in written[:4] else seconds, epoch)
        if period := re.match(r"%-?t([wmqhy])", written):
            frame[column] = _from_periods(numbers - 1960 * (period[1] == "y"), _STATA_PERIODS[period[1]])
        if frame[column].dtype.kind in "fiu":
            codes = np.where(numbers.isna(), with_codes[column].astype(float), np.nan)
            unconverted = written if kind != "SPSS" and re.fullmatch(_UNCONVERTED, written, re.IGNORECASE) else ""
            declared[position] = Declared(unconverted, codes, about.variable_value_labels.get(column, {}))
    return _decoded(frame, name, encoding) if undeclared else frame, declared


def _without_leaps(seconds: Any) -> Any:
    ends = (np.datetime64("1972-01") + 6 * np.array(_LEAPS, "m8[M]")).astype("M8[s]") - np.datetime64("1960-01-01", "s")
    return seconds - np.searchsorted(ends.astype(float) + np.arange(len(ends)), seconds, side="right")


def _from_periods(counts: pd.Series, in_a_year: int) -> Any:
    """Stata's weeks start afresh each year."""
    years, within = np.divmod(counts.fillna(0).to_numpy(int), in_a_year)
    months, days = (0, 7 * within) if in_a_year == 52 else (within * 12 // in_a_year, 0)
    starts = np.datetime64("1960-01") + np.array(12 * years + months, "m8[M]") + np.array(days, "m8[D]")
    return pd.Series(starts.astype("M8[s]")).where(counts.notna())


def _as_times(seconds: pd.Series, epoch: str | None) -> Any:
    known = seconds.abs() < 1e12
    durations = (seconds.where(known, 0) * 1e6).round().to_numpy().astype("int64").view("m8[us]")
    return pd.Series(durations if epoch is None else durations + pd.Timestamp(epoch).asm8).where(known)


def _decoded(frame: pd.DataFrame, name: str, encoding: str | None) -> pd.DataFrame:
    """From text that was read as Latin-1, which keeps every byte."""
    columns = {label: frame[label].dropna().unique() for label in frame if frame[label].dtype.kind == "O"}
    texts = [text for cells in (frame.columns, *columns.values()) for text in cells.tolist() if not str(text).isascii()]
    written = [text.encode("latin-1") for text in texts]
    # A cell of fixed width may end in part of a character, which must not count against UTF-8.
    whole = b"\n".join(_CUT_CHARACTER.sub(b"", own) for own in written)
    sample = b"\n".join(written) if whole.isascii() else whole
    decoder = codecs.getincrementaldecoder(encoding or encoding_of(sample + b"\n", name))
    right = {text: decoder().decode(own) for text, own in zip(texts, written, strict=True)}
    for label in columns if right else ():
        frame[label] = frame[label].map(lambda text: right.get(text, text))
    return frame.rename(columns=right)
