"""Working observations for the values that are not exact. kernels/propagation.py has the method."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..core.space import Space
from ..core.working import Working
from ..data.curves import Curves
from ..kernels.mixture import SEPARATE, Tails
from ..kernels.propagation import COUNT, LEAST, PRECISION, VALUE, propagation_kernel
from .noise import Noise
from .rows import Rows


@dataclass(frozen=True, eq=False)
class Readings:
    """What was recorded, on the model's scale."""

    curves: Curves
    kinds: Array
    _rows: dict[Space, Rows] = field(default_factory=dict)  # for the last space, as every round needs them

    def start(self) -> Working:
        """A limit stands for its value, but adds no degree of freedom: equal ones would take σ² to zero."""
        if not self.kinds.any():
            return Working(self.curves)
        exact = self.kinds == 0
        return Working(self.curves, np.ones(len(exact)), np.where(exact, 1.0, LEAST), np.where(exact, np.nan, 0.0))

    def beyond_limits(self, working: Working, kept: Array) -> tuple[Array, Array, Array]:
        """For NUTS, the ``kept`` rows whose values are unknowns; the way in which each lies, and about how far."""
        rows = np.flatnonzero(kept & (self.kinds != 0))
        return rows, -self.kinds[rows], np.abs(working.curves.values - self.curves.values)[rows]

    def expected(self, working: Working, trajectory: Array) -> Array:
        """Where each value probably lies, given its curve's ``trajectory`` at the same rows."""
        if working.precisions is None:
            return self.curves.values
        return trajectory + working.precisions * (working.curves.values - trajectory)

    def renewed(
        self, last: Working, parameters: Parameters, tails: Tails, space: Space, noise: Noise, kept: Array, exact: bool
    ) -> Working:
        """For these parameters, from the ``kept`` rows. Only if ``exact`` do the constants give the likelihood.

        The working values of a curve that is censored throughout are smooth, so a climb could fit them exactly and take
        σ² to zero. Its anchor is as many further counts at its present variance, which moves no fixed point.
        """
        if space not in self._rows:
            self._rows.clear()
            self._rows[space] = Rows.of(Working(self.curves), space)
        curves, rows = self.curves, self._rows[space]
        sds = noise.sds(rows, parameters.noise_variance)
        columns, units = np.column_stack(rows.whitened(parameters.columns, sds)), space.scale * sds
        means = curves.values - units * columns[:, 0]
        sites = np.stack([(last.curves.values - means) / units, last.precisions, last.counts, last.log_scores])
        own, offsets = np.ascontiguousarray(sites[:, kept]), np.append(0, np.cumsum(kept))[curves.offsets]
        constants, weights = propagation_kernel(
            np.ascontiguousarray(columns[kept]), self.kinds[kept], offsets, parameters.nu, tails == SEPARATE, exact, own
        )
        sites[:, kept], moved = own, kept & (self.kinds != 0)
        sites[VALUE] = np.where(moved, means + units * sites[VALUE], curves.values)
        sites[PRECISION : COUNT + 1, ~moved] = 1.0
        constants += np.bincount(rows.curve, moved * sites[COUNT] * np.log(units), len(curves))
        n_exact = np.bincount(rows.curve, kept & ~moved)  # each of these is an anchor already
        counts = np.bincount(rows.curve, moved * sites[COUNT]) / (1 + n_exact)
        anchors = np.stack([counts, counts * parameters.noise_variance * space.scale**2 / weights])
        values, precisions, counts, log_scores = sites
        return Working(replace(curves, values=values), precisions, counts, log_scores, constants, anchors)
