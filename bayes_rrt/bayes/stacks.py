"""The bridge between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1, and the labels that both accept."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np

from .._support import Array, pd, xr
from ..core.space import Space
from ..data.curves import Curves
from ..observation.problem import Problem

_FILTERS = threading.RLock()  # the warning filters are shared among threads
GRID_SIZE = 41  # times at which idata holds the mean and the components


@contextmanager
def quiet_import() -> Iterator[None]:
    """ArviZ 0.23 announces ArviZ 1 on import, which is no concern of someone who asked for a fit."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        # Workers race to write its daily stamp. The loser's next import finds the stamp written.
        with suppress(FileNotFoundError):
            import_module("arviz")
        yield


def arviz() -> Any:
    with quiet_import():
        import arviz

    return arviz


def as_idata(groups: Any) -> Any:
    """Datasets by name, as whatever the installed ArviZ takes."""
    library = arviz()
    return library.InferenceData(**groups) if library.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def curve_coordinate(curves: Curves) -> pd.Index:
    return _portable(curves.ids).rename("curve")


def _portable(ids: pd.Index) -> pd.Index:
    """As plain numbers, times or text, which is all that the samplers, ArviZ and netCDF agree on."""
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iufMm":
        return ids
    kind = pd.api.types.infer_dtype(ids.tolist())
    if kind in ("integer", "floating") and (numbers := np.array(ids.tolist())).dtype != object:
        return pd.Index(numbers)
    if kind in ("date", "datetime"):  # zoned ones become UTC, as the times do
        return pd.to_datetime(ids.tolist(), utc=True).tz_convert(None)
    texts = [str(item).replace("\0", "") for item in ids]
    return pd.Index(texts if len(set(texts)) == len(texts) else list(map(repr, ids)), dtype=object)


def with_own_ids(group: Any, curves: Curves) -> Any:
    """Ids that are Python objects, such as dates, periods and tuples, in place of their portable labels."""
    ids = curves.ids
    if "curve" not in group.dims or not (ids.dtype == object or isinstance(ids.dtype, pd.PeriodDtype)):
        return group
    if any(getattr(item, "tzinfo", None) for item in ids):
        return group
    return group.assign_coords(curve=ids.astype(object).rename("curve"))


def coordinates(problem: Problem) -> dict[str, Any]:
    """Where the outcomes' domains differ, ``time`` runs from 0 to 1 over each one's own."""
    times = [time_coordinate(outcome.space) for outcome in problem.outcomes]
    alike = all(np.array_equal(times[0], own) for own in times)
    labels = {"curve": curve_coordinate(problem.curves), "time": times[0] if alike else np.linspace(0, 1, GRID_SIZE)}
    if problem.statistics.subjects is not None and (subjects := problem.curves._subjects):
        labels["subject"] = _portable(subjects.labels).rename("subject")
    names = problem.outcomes.column(lambda: np.arange(len(times)))
    return labels | {dim: np.array(own.map(str), dtype=object) for dim, own in names.items()}


def means_on_grid(problem: Problem, coefficients: Any) -> list[Any]:
    """Of each outcome, in the data's units, from (..., p) coefficients. For arrays and for PyTensor."""
    means = (own.space.values(grid_design(own.space), coefficients[..., own.block]) for own in problem.outcomes)
    return [own.transform._back(mean) for own, mean in zip(problem.outcomes, means, strict=True)]


def grid_design(space: Space) -> Array:
    return space.design(space.grid(GRID_SIZE))


def time_coordinate(space: Space) -> Array:
    """Zoned times become UTC, as xarray and netCDF hold no zones."""
    times = space.axis.decode(space.grid(GRID_SIZE))
    return np.asarray(times.tz_convert(None) if space.axis.zone else times)
