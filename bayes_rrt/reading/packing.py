"""A file's bytes, unpacked if it is compressed. The kind goes by content, and limits by the unpacked size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from .. import limits
from .._display import listing
from ..errors import DataError

_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_OF_A_DOCUMENT = re.compile(r"\[Content_Types\]\.xml|mimetype|xl/.*")  # a workbook is a zip archive too
_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)


def check_file(path: Path, limit: int) -> None:
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise DataError(f"{path} {problem}. Check the path.")
    limits.check_size(path.stat().st_size, limit, f"Bytes in {path.name}", "Split the file.")


def unpacked(path: Path, member: str | None) -> dict[str, bytes]:
    """The content of each file, by name. ``member`` chooses among the files of a zip archive."""
    check_file(path, limits.MAX_FILE_BYTES)
    content = path.read_bytes()
    try:
        for mark, opener in _OPENERS.items():
            if re.match(mark, content[:10]):
                return {re.sub(r"\.(gz|bz2|xz)$", "", path.name): _bounded(opener(io.BytesIO(content)), path.name)}
        if content.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(content)):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if not any(map(_OF_A_DOCUMENT.fullmatch, archive.namelist())):
                    names = _chosen(archive, path.name, member)
                    return {name: _bounded(archive.open(name), path.name) for name in names}
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path.name} cannot be unpacked ({error}). It may be cut short or need a password.") from None
    return {path.name: content}


def _bounded(stream: IO[bytes], name: str) -> bytes:
    content = bytearray()
    with stream:
        while chunk := stream.read(1 << 24):
            content += chunk
            limits.check_size(len(content), limits.MAX_FILE_BYTES, f"Unpacked bytes in {name}", "Split the file.")
    return bytes(content)


def _chosen(archive: zipfile.ZipFile, name: str, member: str | None) -> list[str]:
    files = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    files = [file for file in files if not any(part.startswith((".", "__MACOSX")) for part in file.split("/"))]
    fit_together = sum(archive.getinfo(file).file_size for file in files) <= limits.MAX_FILE_BYTES
    if len(files) == 1 or (files and member is None and fit_together):
        return files
    if len(matches := [file for file in files if member in (file, PurePosixPath(file).name)]) != 1:
        raise DataError(f"{name} holds the files {listing(files, 20) or 'none'}. Choose one with sheet=.")
    return matches
