"""A bounded sample of the observations themselves, for the checks that per-curve sums cannot make."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..data.curves import Curves, curve_of_rows
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from .latents import latents
from .parameters import Parameters
from .space import Space, spread_picks
from .statistics import Statistics, reduce_curves

_MOST_POINTS = 30_000
_MOST_POINTS_A_CURVE = 1000


class Probe(NamedTuple):
    """Rows run curve by curve, and by time within a curve."""

    chosen: Array  # the curves' positions among all curves
    statistics: Statistics
    curve: Array  # each row's position among the chosen
    positions: Array  # times on [0, 1]
    design: Array
    observed: Array  # in the user's units
    values: Array  # standardised

    def by_curve(self, rows: Array) -> Array:
        return np.bincount(self.curve, rows, len(self.chosen))


class Residuals(NamedTuple):
    """A row for each of a probe's observations, on the standardised scale."""

    curves: Latents
    residual: Array  # from the curve's own predicted trajectory
    leverage: Array  # the observation's share in that prediction
    loadings: Array  # (rows, d): Ξᵀb(t)
    gains: Array  # (rows, d): how the curve's scores move with the observation
    noise_variance: float

    @property
    def held_out(self) -> Array:
        """The error in predicting each observation from the rest of its curve."""
        return self.residual / (1 - self.leverage)


def make_probe(curves: Curves, space: Space, statistics: Statistics) -> Probe:
    sizes = np.minimum(curves.n_obs, _MOST_POINTS_A_CURVE)
    chosen = np.arange(len(curves))
    if sizes.sum() > _MOST_POINTS:
        chosen = np.unique(spread_picks(int(_MOST_POINTS / sizes.mean()), len(curves)))
    sizes = sizes[chosen]
    offsets = np.append(0, np.cumsum(sizes))
    within = np.arange(offsets[-1]) - np.repeat(offsets[:-1], sizes)
    rows = np.repeat(curves.offsets[chosen], sizes) + (within * np.repeat(curves.n_obs[chosen] / sizes, sizes)).astype(
        int
    )
    rows = rows[np.lexsort((curves.times[rows], np.repeat(chosen, sizes)))]
    sample = Curves(curves.times[rows], curves.values[rows], offsets, axis=curves.axis)
    if len(rows) < len(curves.times):
        statistics = reduce_curves(sample, space).counting(statistics.counts[chosen])
    positions = space.positions(sample.times)
    design = space.basis.design(positions)
    values = (sample.values - space.level) / space.scale - design @ space.pilot
    return Probe(chosen, statistics, curve_of_rows(sample), positions, design, sample.values, values)


def residuals(probe: Probe, parameters: Parameters) -> Residuals:
    curves = latents(probe.statistics, parameters, JOINT)
    functions = probe.design @ parameters.coefficients
    loadings = functions[:, 1:]
    residual = probe.values - functions[:, 0] - np.einsum("ra,ra->r", loadings, curves.scores[probe.curve])
    gains = np.einsum("rab,rb->ra", curves.score_scatter[probe.curve], loadings) / parameters.noise_variance
    leverage = np.einsum("ra,ra->r", gains, loadings).clip(0, 1 - 1e-12)
    return Residuals(curves, residual, leverage, loadings, gains, parameters.noise_variance)
