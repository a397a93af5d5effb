"""Replacing a file only once its successor is whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import DataError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of ``path``. A link is followed, and the old file's access is kept."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {path}: its folder does not exist.")
    if (exists := target.exists()) and not target.is_file():
        raise DataError(f"Cannot write {path}: it is {'a folder' if target.is_dir() else 'not a regular file'}.")
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if exists else 0o666)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if exists:
            old = target.stat()
            with suppress(PermissionError):
                if hasattr(os, "chown"):
                    os.chown(scratch, old.st_uid, old.st_gid)
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # the scratch file means nothing to the user
    finally:
        scratch.unlink(missing_ok=True)
