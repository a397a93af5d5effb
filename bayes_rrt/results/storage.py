"""Results as netCDF files. docs/saving.md describes the format; every released version must stay readable."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from .._support import Array
from ..bayes.stacks import curve_coordinate, time_coordinate
from ..core.basis import shared_basis
from ..core.parameters import Draws, Parameters
from ..core.priors import Priors
from ..core.problem import Problem
from ..core.settings import Settings
from ..core.space import Space
from ..core.statistics import reduce_curves
from ..data.curves import Curves, Names
from ..data.sheets import check_file
from ..data.timeaxis import TimeAxis
from ..em.estimate import Estimate
from ..em.reweighting import Trimming
from ..errors import DataError
from ..version import __version__
from . import labels
from .base import Result
from .fit import Fit
from .posterior import Posterior

FORMAT_VERSION = 1
_GROUP = "bayes_rrt"
_VERSION_ATTRIBUTE = "bayes_rrt_format"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of ``path`` only once it is whole."""
    if not path.parent.is_dir() or path.is_dir():
        raise DataError(f"Cannot write {path}: {'it is a folder' if path.is_dir() else 'its folder does not exist'}.")
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    import xarray as xr

    header, arrays = _contents(result)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    own = xr.Dataset({name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in arrays.items()})
    groups = {_GROUP: own}
    if isinstance(result, Posterior):
        groups |= {name: _portable(node.to_dataset()) for name, node in result._tree.children.items()}
    own.attrs["sha256"] = _digest(groups)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {_VERSION_ATTRIBUTE: FORMAT_VERSION, "created_by": f"bayes-rrt {__version__}"}
    with replacing(Path(path)) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read a result that ``save`` wrote. Nothing in the file is executed."""
    path = Path(path)
    check_file(path, limits.MAX_SAVED_BYTES)
    try:
        groups = _read_groups(path)
        if _digest(groups) != groups[_GROUP].attrs["sha256"]:
            raise ValueError("its checksum does not match")
        arrays = {name: variable.values for name, variable in groups.pop(_GROUP).data_vars.items()}
        return _rebuild(json.loads(arrays.pop("header").tobytes()), arrays, groups)
    except DataError:
        raise
    except Exception as error:  # HDF5 reports damage through many classes
        raise DataError(f"{path.name} is truncated or damaged ({error}). Restore it, or fit and save again.") from None


def _read_groups(path: Path) -> dict[str, Any]:
    import h5py
    import xarray as xr

    foreign = DataError(f"{path.name} was not saved by bayes-rrt. For a table of data, use read_curves.")
    with path.open("rb") as stream:
        if not b"\x89HDF\r\n\x1a\n".startswith(stream.read(8)):
            raise foreign
    with h5py.File(path, "r") as file:
        if _VERSION_ATTRIBUTE not in file.attrs:
            raise foreign
        if (version := np.asarray(file.attrs[_VERSION_ATTRIBUTE]).item()) > FORMAT_VERSION:
            raise DataError(
                f"{path.name} has format version {version}, and this bayes-rrt reads up to {FORMAT_VERSION}. "
                "Upgrade bayes-rrt."
            )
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


def _portable(dataset: Any) -> Any:
    """Ids that netCDF cannot hold are written as text for ArviZ; the header keeps the real ones."""
    if "curve" not in dataset.coords:
        return dataset
    ids = dataset.indexes["curve"]
    native = isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iufM"
    text = None if native else np.array([str(item).replace("\0", "") for item in ids], dtype=object)
    return dataset if native else dataset.assign_coords(curve=text)


def _contents(result: Result) -> tuple[dict[str, Any], dict[str, Array]]:
    settings, curves, space = result._problem.settings, result.curves, result._problem.space
    options = {f.name: labels.encode(getattr(settings, f.name)) for f in fields(Settings) if f.name != "priors"}
    header = {
        "kind": type(result).__name__,
        "settings": options,
        "priors": asdict(settings.priors),
        "ids": None if curves._ids is None else labels.encode_index(curves._ids),
        "names": curves.names,
        "axis": asdict(curves.axis),
        "period": curves.period,
        "interior_knots": space.basis.interior,
        "space": {name: getattr(space, name) for name in ("start", "stop", "level", "scale")},
        "noise_variance": result._parameters.noise_variance,
        "nu": result.nu,
        "selection": {name: column.tolist() for name, column in result._selection.items()},
        "run_time": result.run_time,
    }
    arrays = {"times": curves.times, "values": curves.values, "offsets": curves.offsets, "pilot": space.pilot}
    arrays["coefficients"] = result._parameters.coefficients
    if isinstance(result, Posterior):
        arrays |= {f"draws_{name}": values for name, values in result._draws._asdict().items()}
    elif isinstance(result, Fit):
        arrays |= {"strengths": result._estimate.strengths, "trace": result._estimate.trace}
        if (trimming := result._estimate.trimming) is not None:
            arrays["kept"] = trimming.kept
            header["trimming"] = {"levels": trimming.levels, "factors": trimming.factors}
    return header, arrays


def _rebuild(header: dict[str, Any], arrays: dict[str, Array], groups: dict[str, Any]) -> Fit | Posterior:
    import xarray as xr

    options = {name: labels.decode(value) for name, value in header["settings"].items()}
    settings, axis = Settings(**options, priors=Priors(**header["priors"])), TimeAxis(**header["axis"])
    ids = None if header["ids"] is None else labels.decode_index(header["ids"])
    curves = Curves(
        arrays["times"],
        arrays["values"],
        arrays["offsets"],
        ids,
        Names(*header["names"]),
        axis,
        header["period"],
    )
    basis = shared_basis(tuple(header["interior_knots"]), settings.degree, settings.periodic)
    _check_shapes(arrays, basis.size, header["interior_knots"])
    space = Space(basis, axis, pilot=arrays["pilot"], **header["space"])
    problem = Problem(settings, curves, space, reduce_curves(curves, space))
    parameters = Parameters(arrays["coefficients"], header["noise_variance"], header["nu"])
    selection = {name: np.array(column) for name, column in header["selection"].items()}
    common = (problem, parameters, selection, header["run_time"])
    if header["kind"] == "Posterior":
        real = {"curve": curve_coordinate(curves), "time": time_coordinate(space)}
        groups = {name: g.assign_coords({k: v for k, v in real.items() if k in g.coords}) for name, g in groups.items()}
        draws = Draws(*(arrays[f"draws_{name}"] for name in Draws._fields))
        return Posterior(*common, draws, xr.DataTree.from_dict(groups))
    trimming = None
    if "trimming" in header:
        trimming = Trimming(arrays["kept"], tuple(header["trimming"]["levels"]), tuple(header["trimming"]["factors"]))
    return Fit(*common, Estimate(parameters, arrays["strengths"], selection, arrays["trace"], trimming))


def _check_shapes(arrays: dict[str, Array], p: int, knots: list[float]) -> None:
    """The kernels do not check their indices, so nothing inconsistent may reach them."""
    offsets, times, (rows, columns) = arrays["offsets"], arrays["times"], arrays["coefficients"].shape
    sound = (
        offsets[0] == 0 and offsets[-1] == len(times) == len(arrays["values"]) and (np.diff(offsets) > 0).all(),
        np.isfinite(times).all() and (np.diff([0.0, *knots, 1.0]) > 0).all(),
        rows == len(arrays["pilot"]) == p,
        "strengths" not in arrays or len(arrays["strengths"]) == columns,
        "draws_coefficients" not in arrays or arrays["draws_coefficients"].shape[1:] == (p, columns),
    )
    if not all(sound):
        raise ValueError("its arrays do not fit together")
