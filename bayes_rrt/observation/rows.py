"""Every observation on the standardised scale, for the work that per-curve sums cannot do."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from ..core.space import Space
from ..core.working import Working
from ..data.curves import Curves
from ..data.ragged import curve_of_rows


class Rows(NamedTuple):
    working: Working
    curve: Array  # each row's position among them
    positions: Array  # times on [0, 1]
    design: Any  # dense or sparse
    values: Any  # standardised, and less the pilot mean
    covariates: Array  # (observations, q)

    @classmethod
    def of(cls, working: Working, space: Space, *, dense: bool = False) -> Rows:
        curves = working.curves
        positions, curve = space.positions(space.observed_times(curves)), curve_of_rows(curves)
        design = space.basis.design(positions) if dense else space.basis.sparse_design(positions)
        values = (curves.values - space.level) / space.scale - design @ space.pilot
        return cls(working, curve, positions, design, values, space.covariates(curves)[curve])

    @property
    def curves(self) -> Curves:
        return self.working.curves

    @property
    def precisions(self) -> Array:
        return np.ones(len(self.curve)) if self.working.precisions is None else self.working.precisions

    @property
    def counts(self) -> Array:
        return np.ones(len(self.curve)) if self.working.counts is None else self.working.counts.copy()

    @property
    def log_scores(self) -> Array:
        return np.full(len(self.curve), np.nan) if self.working.log_scores is None else self.working.log_scores

    def whitened(self, columns: Any, noise_sds: Any) -> tuple[Any, Any]:
        """Each row's departure from its mean, and its loadings, over its noise sd. For arrays and for PyTensor."""
        functions, q = self.design @ columns, self.covariates.shape[1]
        departures = self.values - functions[:, 0]
        if q:
            departures = departures - (functions[:, -q:] * self.covariates).sum(axis=1)
        return departures / noise_sds, functions[:, 1 : -q or None] / noise_sds[:, None]
