"""What every layer shares: array types, and libraries that load on first use.

A fit with fixed settings needs neither pandas nor SciPy's special functions, whose import would double its start-up.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
GOLDEN = 0.6180339887498949  # its multiples fill [0, 1) evenly, and cannot fall in step with a regular grid
_TURNS = np.arange(5000) * GOLDEN % 1.0


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        self.__dict__[attribute] = found = getattr(importlib.import_module(self._name), attribute)
        return found


__all__ = ["linalg", "optimize", "pd", "pm", "pt", "sparse", "special", "xr"]  # for the modules that import them

if TYPE_CHECKING:
    import pandas as pd
    import pymc as pm
    import pytensor.tensor as pt
    import xarray as xr
    from scipy import linalg, optimize, sparse, special
else:
    pd, pm, pt, xr = map(_LazyModule, ("pandas", "pymc", "pytensor.tensor", "xarray"))
    linalg, optimize, sparse, special = (_LazyModule(f"scipy.{n}") for n in ("linalg", "optimize", "sparse", "special"))


def median(values: Array) -> float:
    """Without the overhead of NumPy's, which shows in a small fit."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] / 2 + ordered[len(values) // 2] / 2)


def spread_picks(most: int, among: int) -> Array | slice:
    """Evenly spread positions, up to 5,000. They depend on the order of the rows, so they must not steer a fit."""
    return (_TURNS[:most] * among).astype(int) if among > most else slice(None)


def n_ties(values: Array) -> int:
    """How many equal an earlier one."""
    ordered = np.sort(values)
    return int(np.count_nonzero(ordered[1:] == ordered[:-1]))


def matrix_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Symmetric matrices with ``function`` applied to their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def frozen(array: Any) -> Array:
    """A contiguous read-only view."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
