"""What every layer shares: array types, and libraries that load on first use.

A plain fit needs neither pandas nor SciPy's special functions, and importing them would double its start-up.
"""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import pandas as pd
    from scipy import linalg, optimize, special
else:
    pd = _LazyModule("pandas")
    linalg = _LazyModule("scipy.linalg")
    optimize = _LazyModule("scipy.optimize")
    special = _LazyModule("scipy.special")


def frozen(array: Any) -> Array:
    """A contiguous read-only view."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


__all__ = ["Array", "frozen", "linalg", "optimize", "pd", "special"]
