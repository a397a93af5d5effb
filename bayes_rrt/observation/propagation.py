"""Working observations for the values that are not exact. kernels/propagation.py has the method."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..core.space import Space
from ..core.statistics import Working
from ..data.curves import Curves
from ..data.ragged import sizes_of
from ..kernels.mixture import SEPARATE, Tails
from ..kernels.propagation import COUNT, LEAST, PRECISION, VALUE, Quadrature, propagation_kernel
from .discrete import Discrete
from .outcomes import Outcomes
from .rows import Rows

_MOST_SWEEPS, _SWEEPS_A_ROUND = 200, 2


@dataclass(frozen=True, eq=False)
class Readings:
    """What was recorded."""

    given: Curves
    curves: Curves  # on the model's scale
    kinds: Array
    _rows: dict[Space, Rows] = field(default_factory=dict)  # for the last space, as every round needs them

    def discrete(self, outcomes: Outcomes) -> list[tuple[Any, Array]]:
        """Each such family, with its rows."""
        return [(own.family, rows) for own, rows in outcomes.rows(self.given) if isinstance(own.family, Discrete)]

    def start(self) -> Working:
        """A limit stands for its value, but adds no degree of freedom: equal ones would take σ² to zero.

        A discrete value starts at its first guess, with the precision of its family's unit.
        """
        if not self.kinds.any():
            return Working(self.curves)
        counts, log_scores = np.where(np.abs(self.kinds) == 1, LEAST, 1.0), np.where(self.kinds, 0.0, np.nan)
        return Working(self.curves, np.ones(len(counts)), counts, log_scores, weights=np.ones(len(self.curves)))

    def beyond_limits(self, working: Working, kept: Array) -> tuple[Array, Array, Array]:
        """For NUTS, the ``kept`` rows whose values are unknowns; the way in which each lies, and about how far."""
        rows = np.flatnonzero(kept & (np.abs(self.kinds) == 1))
        return rows, -self.kinds[rows], np.abs(working.curves.values - self.curves.values)[rows]

    def expected(self, working: Working, trajectory: Array) -> Array:
        """Where each value probably lies, given its curve's ``trajectory`` at the same rows."""
        if working.precisions is None:
            return self.curves.values
        return trajectory + working.precisions * (working.curves.values - trajectory)

    def renewed(
        self, last: Working, parameters: Parameters, tails: Tails, problem: Any, rule: Quadrature, anchored: bool
    ) -> Working:
        """For these parameters, from the inliers. The ``rule`` sets how well the constants give the likelihood.

        ``anchored`` ones are for a climb. The working values of a curve that is censored throughout are smooth, so that
        could fit them exactly and take σ² to zero. The anchor is as many further counts at the curve's present
        variance, which moves no fixed point.
        """
        curves, space, kept = self.curves, problem.space, problem.points.mask(self.curves)
        if (rows := self._rows.get(space)) is None:
            self._rows.clear()
            rows = self._rows[space] = Rows.of(Working(curves), space)
        weights = last.weights.copy() if parameters.nu < np.inf else np.ones(len(curves))
        sds = problem.noise.sds(rows, parameters.noise_variance)
        columns, units = np.column_stack(rows.whitened(parameters.columns, sds)), space.scale * sds
        means = curves.values - units * columns[:, 0]
        sites = np.stack([(last.curves.values - means) / units, *last[1:4], np.zeros(len(means))])
        own, offsets = np.ascontiguousarray(sites[:, kept]), np.append(0, np.cumsum(kept))[curves.offsets]
        recorded = self._recorded(problem.outcomes, means, units, anchored)
        data = (np.ascontiguousarray(columns[kept]), self.kinds[kept], recorded)
        # Between climbs, a costly quadrature need not settle, since the next round goes on from it.
        sweeps = _MOST_SWEEPS if recorded is None else _SWEEPS_A_ROUND if anchored else _MOST_SWEEPS // 5
        constants = propagation_kernel(*data, offsets, parameters.nu, tails == SEPARATE, rule, sweeps, own, weights)
        sites[:, kept], moved = own, kept & (self.kinds != 0)
        sites[VALUE] = np.where(moved, means + units * sites[VALUE], curves.values)
        sites[PRECISION : COUNT + 1, ~moved] = 1.0
        constants += np.bincount(rows.curve, moved * sites[COUNT] * np.log(units), len(curves))
        n_exact = np.bincount(rows.curve, kept & ~moved)  # each of these is an anchor already
        counts = np.bincount(rows.curve, moved * sites[COUNT] * (self.kinds < 2)) / (1 + n_exact)
        squares = counts * parameters.noise_variance * space.scale**2 / weights
        anchors = np.stack([counts, squares]) if anchored else None
        values, precisions, counts, log_scores, slopes = sites
        by_row = (replace(curves, values=values), precisions, counts, log_scores)
        return Working(*by_row, constants, anchors, parameters, weights, slopes)

    def _recorded(self, outcomes: Outcomes, means: Array, units: Array, with_prior: bool) -> Array | None:
        """The kernel's table of discrete values."""
        if outcomes.noisy.all():
            return None
        table, sizes = np.zeros((len(means), 6)), sizes_of(self.given)
        table[:, 4], table[:, 5] = outcomes.on_the_link(means, units, self.given)
        for family, rows in self.discrete(outcomes):
            values, own = self.given.values[rows], sizes[rows]
            table[rows, 0], table[rows, 1] = values + (family.prior_events(values, own) if with_prior else 0.0), own
            table[rows, 2], table[rows, 3] = family.dispersion, family.constants(values, own)
        return table
