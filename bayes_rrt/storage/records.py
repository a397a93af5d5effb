"""The parts of a result as a record of JSON and arrays, and back."""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np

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
from ..data.timeaxis import TimeAxis
from ..em.estimate import Estimate
from ..em.solver import Ties
from ..outliers.trimming import NoTrimming, Trimming
from . import labels


class Record(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Array]
    groups: dict[str, Any]  # a posterior's datasets for ArviZ


def common_record(
    kind: str, problem: Problem, parameters: Parameters, selection: dict[str, Array], run_time: float
) -> Record:
    settings, curves, space = problem.settings, problem.curves, problem.space
    options = {f.name: labels.encode(getattr(settings, f.name)) for f in fields(Settings) if f.name != "priors"}
    header = {
        "kind": kind,
        "settings": options,
        "priors": asdict(settings.priors),
        "ids": None if curves._ids is None else labels.encode_index(curves._ids),
        "names": curves.names,
        "axis": asdict(curves.axis),
        "period": curves.period,
        "interior_knots": space.basis.interior,
        "space": {name: getattr(space, name) for name in ("start", "stop", "level", "scale")},
        "noise_variance": parameters.noise_variance,
        "nu": parameters.nu,
        "selection": {name: column.tolist() for name, column in selection.items()},
        "run_time": run_time,
    }
    arrays = {"times": curves.times, "values": curves.values, "offsets": curves.offsets, "pilot": space.pilot}
    return Record(header, arrays | {"coefficients": parameters.coefficients, "counted": problem.statistics.counted}, {})


def with_estimate(record: Record, estimate: Estimate) -> Record:
    header, arrays = (
        record.header | {"ties": estimate.ties},
        record.arrays | {"strengths": estimate.strengths, "trace": estimate.trace},
    )
    if isinstance(trimming := estimate.trimming, Trimming):
        arrays["kept"] = trimming.kept
        header["trimming"] = {"levels": trimming.levels, "factors": trimming.factors}
    return Record(header, arrays, record.groups)


def with_draws(record: Record, draws: Draws, groups: dict[str, Any]) -> Record:
    arrays = {f"draws_{name}": values for name, values in draws._asdict().items()}
    return Record(record.header, record.arrays | arrays, groups)


def problem_of(record: Record) -> Problem:
    header, arrays = record.header, record.arrays
    options = {name: labels.decode(value) for name, value in header["settings"].items()}
    settings, axis = Settings(**options, priors=Priors(**header["priors"])), TimeAxis(**header["axis"])
    ids = None if header["ids"] is None else labels.decode_index(header["ids"])
    names = Names(*header["names"])
    curves = Curves(arrays["times"], arrays["values"], arrays["offsets"], ids, names, axis, header["period"])
    basis = shared_basis(tuple(header["interior_knots"]), settings.degree, settings.periodic)
    _check_shapes(arrays, basis.size, header["interior_knots"])
    space = Space(basis, axis, pilot=arrays["pilot"], **header["space"])
    problem = Problem(settings, curves, space, reduce_curves(curves, space))
    return problem.counting(arrays["counted"]) if "counted" in arrays else problem


def parameters_of(record: Record) -> Parameters:
    return Parameters(record.arrays["coefficients"], record.header["noise_variance"], record.header["nu"])


def selection_of(record: Record) -> dict[str, Array]:
    return {name: np.array(column) for name, column in record.header["selection"].items()}


def estimate_of(record: Record) -> Estimate:
    arrays, ties = record.arrays, Ties(*record.header.get("ties", ()))
    trimming: Trimming | NoTrimming = NoTrimming()
    if stored := record.header.get("trimming"):
        trimming = Trimming(arrays["kept"], tuple(stored["levels"]), tuple(stored["factors"]))
    return Estimate(parameters_of(record), arrays["strengths"], selection_of(record), arrays["trace"], trimming, ties)


def draws_of(record: Record) -> Draws:
    return Draws(*(record.arrays[f"draws_{name}"] for name in Draws._fields))


def tree_of(record: Record, problem: Problem) -> Any:
    """The groups, with the user's own ids and times back in place."""
    import xarray as xr

    real = {"curve": curve_coordinate(problem.curves), "time": time_coordinate(problem.space)}
    groups = {
        name: group.assign_coords({dim: values for dim, values in real.items() if dim in group.coords})
        for name, group in record.groups.items()
    }
    return xr.DataTree.from_dict(groups)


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
