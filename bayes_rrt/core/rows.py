"""Every observation on the standardised scale, for the work that per-curve sums cannot do."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from ..data.curves import Curves
from .parameters import Parameters
from .space import Space


class Rows(NamedTuple):
    offsets: Array
    times: Array
    design: Any  # sparse
    values: Array  # less the pilot mean

    @classmethod
    def of(cls, curves: Curves, space: Space) -> Rows:
        times = space.observed_times(curves)
        design = space.basis.sparse_design(space.positions(times))
        return cls(curves.offsets, times, design, (curves.values - space.level) / space.scale - design @ space.pilot)

    def columns(self, parameters: Parameters, noise_sd: Array) -> Array:
        """(observations, 1 + d): the departure from the mean, then the loadings, over each one's noise sd."""
        columns = self.design @ parameters.coefficients
        columns[:, 0] = self.values - columns[:, 0]
        return np.ascontiguousarray(columns / noise_sd[:, None])
