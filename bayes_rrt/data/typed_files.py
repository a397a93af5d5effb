"""Parquet, Stata, SAS and SPSS files, whose columns have types, through pandas."""

from __future__ import annotations

import io
import tempfile
from pathlib import Path

from .. import limits
from .._support import pd
from ..errors import DataError

_MARKS = {
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
_EXTRAS = {"Parquet": "parquet", "SPSS": "spss"}
_TRANSPORT_ZERO = 16.0**-65  # what pandas makes of a 0 in a SAS transport file


def typed_kind(content: bytes, name: str) -> str | None:
    if name.lower().endswith(".dta") and content[1:3] in (b"\x01\x01", b"\x02\x01"):  # before Stata 13
        return "Stata"
    for mark, kind in _MARKS.items():
        if content.startswith(mark) and (len(mark) > 4 or b"\0" in content):  # text might begin with a short mark
            return kind
    return None


def typed_frame(content: bytes, name: str, kind: str, encoding: str | None) -> pd.DataFrame:
    """Labelled numbers stay numbers."""
    try:
        frame = _read(content, name, kind, encoding)
    except DataError:
        raise
    except ImportError:
        raise DataError(f"{name} is a {kind} file. Install bayes-rrt with its extra, [{_EXTRAS[kind]}].") from None
    except Exception as error:  # each reader has its own classes
        raise DataError(f"{name} is not a readable {kind} file ({error}). Export it again, or as CSV.") from None
    return frame.reset_index(drop=not any(frame.index.names))


def _read(content: bytes, name: str, kind: str, encoding: str | None) -> pd.DataFrame:
    def check(cells: int, unpacked: int = 0) -> None:
        limits.check_size(max(8 * cells, unpacked), limits.MAX_FILE_BYTES, f"Unpacked bytes in {name}", "Split it.")

    stream = io.BytesIO(content)
    if kind == "Parquet":
        from pyarrow import parquet

        about = parquet.read_metadata(stream)
        check(
            about.num_rows * about.num_columns,
            sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)),
        )
        return pd.read_parquet(io.BytesIO(content))
    if kind == "Stata":
        return pd.read_stata(stream, convert_categoricals=False)
    if kind == "SAS transport":
        return pd.read_sas(stream, format="xport", encoding=encoding or "latin-1").replace(_TRANSPORT_ZERO, 0.0)
    if kind == "SAS":
        with pd.read_sas(stream, format="sas7bdat", encoding=encoding or "infer", iterator=True) as reader:
            check(reader.row_count * reader.column_count)
            return reader.read()
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:  # its reader takes only a path
        path = Path(folder, "data.sav")
        path.write_bytes(content)
        _, about = pyreadstat.read_sav(path, metadataonly=True)
        check((about.number_rows or 0) * (about.number_columns or 0))
        return pd.read_spss(path, convert_categoricals=False)
