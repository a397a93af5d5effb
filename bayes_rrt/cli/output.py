"""The files that the command writes."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .._files import replacing
from .._support import pd
from ..errors import DataError


@contextmanager
def staged(folder: Path | None, names: Sequence[str], overwrite: bool) -> Iterator[Path | None]:
    """A scratch folder whose files move to ``folder`` once all are written. Refuses before any work is done."""
    if folder is None:
        yield None
        return
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is a file. Give a folder to --out.")
    if not overwrite and (earlier := [name for name in names if (folder / name).exists()]):
        raise DataError(f"{folder} already holds {', '.join(earlier)}. Use another --out, or add --overwrite.")
    created = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
            yield Path(scratch)
            with ExitStack() as replacements:  # none takes its place until all are copied
                for name in (written := [name for name in names if Path(scratch, name).exists()]):
                    stream = replacements.enter_context(replacing(folder / name))
                    with Path(scratch, name).open("rb") as source:
                        shutil.copyfileobj(source, stream)
                    stream.flush()
            for name in set(names) - set(written):  # an earlier run's, which would pass for part of this one
                (folder / name).unlink(missing_ok=True)
    finally:
        if created and not any(folder.iterdir()):
            folder.rmdir()


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")))
    return "'" + cell if risky else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    names = str(table.index.name).split(",")
    if len(names) > 1 and all(isinstance(label, tuple) and len(label) == len(names) for label in table.index):
        table = table.set_axis(pd.MultiIndex.from_tuples(table.index, names=names))  # an id of several columns
    table = table.reset_index(allow_duplicates=True)
    header = [_as_text(name) for name in table.columns]
    table = table.set_axis(range(len(header)), axis=1)
    for column in table:
        if table[column].dtype.kind not in "biufMm":
            table[column] = table[column].map(_as_text)
    table.to_csv(path, index=False, header=header, encoding="utf-8")
