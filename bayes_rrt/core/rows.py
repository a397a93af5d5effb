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
    covariates: Array  # (observations, q)

    @classmethod
    def of(cls, curves: Curves, space: Space) -> Rows:
        times = space.observed_times(curves)
        design = space.basis.sparse_design(space.positions(times))
        values = (curves.values - space.level) / space.scale - design @ space.pilot
        return cls(curves.offsets, times, design, values, np.repeat(space.covariates(curves), curves.n_obs, axis=0))

    def columns(self, parameters: Parameters, noise_sd: Array) -> Array:
        """(observations, 1 + d): the departure from the mean, then the loadings, over each one's noise sd."""
        columns = self.design @ parameters.coefficients
        columns[:, 0] = self.values - columns[:, 0]
        if parameters.effects.size:
            columns[:, 0] -= np.sum(self.design @ parameters.effects * self.covariates, axis=1)
        return np.ascontiguousarray(columns / noise_sd[:, None])
