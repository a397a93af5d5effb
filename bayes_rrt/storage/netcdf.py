"""A record as one netCDF file, written whole or not at all, and checked when read."""

import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .. import limits
from .._files import replacing
from .._support import xr
from ..errors import DataError
from ..reading.packing import check_file
from ..version import __version__
from .records import Record

T = TypeVar("T")
FORMAT_VERSION = 4
_GROUP = "bayes_rrt"
_VERSION_ATTRIBUTE = "bayes_rrt_format"


def write(record: Record, path: str | os.PathLike[str]) -> None:
    import h5netcdf

    arrays = record.arrays | {"header": np.frombuffer(json.dumps(record.header).encode(), np.uint8)}
    own = xr.Dataset({name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in arrays.items()})
    groups = {_GROUP: own} | record.groups
    own.attrs["sha256"] = _digest(groups)
    # HDF5 can crash the interpreter when a write fails, so it never meets the disk.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs.update({_VERSION_ATTRIBUTE: FORMAT_VERSION, "created_by": f"bayes-rrt {__version__}"})
        for name, group in groups.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file.create_group(name), mode="w"))
    with replacing(Path(path)) as stream:
        stream.write(image.getbuffer())


def read(path: str | os.PathLike[str], rebuild: Callable[[Record], T]) -> T:
    """What ``rebuild`` makes of the file's record. If that fails, the file counts as damaged."""
    path = Path(path)
    check_file(path, limits.MAX_SAVED_BYTES)
    try:
        groups = _read_groups(path)
        if _digest(groups) != groups[_GROUP].attrs["sha256"]:
            raise ValueError("its checksum does not match")
        arrays = {name: variable.values for name, variable in groups.pop(_GROUP).data_vars.items()}
        return rebuild(Record(json.loads(arrays.pop("header").tobytes()), arrays, groups))
    except DataError:
        raise
    except Exception as error:  # HDF5 reports damage through many classes
        raise DataError(f"{path.name} is truncated or damaged ({error}). Restore it, or fit and save again.") from None


def _read_groups(path: Path) -> dict[str, Any]:
    import h5py

    foreign = DataError(f"{path.name} was not saved by bayes-rrt. For a table of data, use read_curves.")
    with path.open("rb") as stream:
        if not b"\x89HDF\r\n\x1a\n".startswith(stream.read(8)):
            raise foreign
    with h5py.File(path, "r") as file:
        if _VERSION_ATTRIBUTE not in file.attrs:
            raise foreign
        if (version := np.asarray(file.attrs[_VERSION_ATTRIBUTE]).item()) > FORMAT_VERSION:
            evidence = f"{path.name} has format version {version}, and this bayes-rrt reads up to {FORMAT_VERSION}."
            cure = "Upgrade bayes-rrt."
            raise DataError(f"{evidence} {cure}")
        sizes: list[int] = []
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        limits.check_size(sum(sizes), limits.MAX_SAVED_BYTES, f"Unpacked bytes in {path.name}", "It may be damaged.")
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def _digest(groups: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for group in sorted(groups):
        for name in sorted(groups[group].data_vars):
            digest.update(np.ascontiguousarray(groups[group][name].values, dtype="<f8").data)
    return digest.hexdigest()
