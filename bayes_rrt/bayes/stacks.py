"""The bridge between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1, and the labels that both accept."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._support import Array, pd
from ..core.space import Space
from ..data.curves import Curves

_FILTERS = threading.RLock()  # the warning filters are shared among threads
GRID_SIZE = 41  # times at which idata holds the mean and the components


@contextmanager
def quiet_import() -> Iterator[None]:
    """ArviZ 0.23 announces ArviZ 1 on import, which is no concern of someone who asked for a fit."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        yield


def arviz() -> Any:
    with quiet_import():
        import arviz

    return arviz


def as_idata(tree: Any) -> Any:
    """A DataTree as whatever the installed ArviZ takes."""
    library = arviz()
    if library.__version__.startswith("0."):
        return library.InferenceData(**{name: node.to_dataset() for name, node in tree.children.items()})
    return tree


def curve_coordinate(curves: Curves) -> pd.Index:
    return curves.ids.rename("curve")


def time_coordinate(space: Space) -> Array:
    """Zoned times become UTC, as xarray and netCDF hold no zones."""
    times = space.axis.decode(space.grid(GRID_SIZE))
    return np.asarray(times.tz_convert(None) if space.axis.zone else times)
