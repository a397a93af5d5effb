"""What every layer shares: array types, and libraries that load on first use.

A fit with fixed settings needs neither pandas nor SciPy's special functions, whose import would double its start-up.
"""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
GOLDEN = 0.6180339887498949  # its multiples fill [0, 1) evenly, and cannot fall in step with a regular grid


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        self.__dict__[attribute] = found = getattr(importlib.import_module(self._name), attribute)
        return found


if TYPE_CHECKING:
    import pandas as pd
    from scipy import linalg, optimize, special
else:
    pd = _LazyModule("pandas")
    linalg = _LazyModule("scipy.linalg")
    optimize = _LazyModule("scipy.optimize")
    special = _LazyModule("scipy.special")


def median(values: Array) -> float:
    """Without the overhead of NumPy's, which shows in a small fit."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] / 2 + ordered[len(values) // 2] / 2)


def spread_picks(count: int, among: int) -> Array:
    """Evenly spread positions. They depend on the order of the rows, so they must not steer a fit."""
    turns = np.arange(count) * GOLDEN
    return ((turns - np.floor(turns)) * among).astype(int)


def frozen(array: Any) -> Array:
    """A contiguous read-only view."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


__all__ = ["GOLDEN", "Array", "frozen", "linalg", "median", "optimize", "pd", "special", "spread_picks"]
