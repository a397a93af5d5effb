"""A bounded sample of the observations themselves, for the checks that per-curve sums cannot make."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..data.curves import Curves, covariates_of, curve_of_rows, rows_of, with_rows
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..kernels.small_matrices import times_by_curve
from .latents import latents
from .likelihood import scores_and_scatter
from .parameters import Parameters
from .space import Space
from .statistics import Statistics, reduce_curves
from .subsample import stratified

_MOST_POINTS = 30_000
_MOST_POINTS_A_CURVE = 1000


class Probe(NamedTuple):
    """Rows run curve by curve, and by time within a curve."""

    chosen: Array  # the curves' positions among all curves
    statistics: Statistics
    curve: Array  # each row's position among the chosen
    times: Array
    positions: Array  # times on [0, 1]
    design: Array
    observed: Array  # in the user's units
    values: Array  # standardised
    root_weights: Array  # by which ``design`` and ``values`` are multiplied, so that all rows have one noise

    def departures(self, parameters: Parameters) -> Array:
        """From each curve's own mean."""
        departures = self.values - self.design @ parameters.coefficients[:, 0]
        if parameters.effects.size:
            departures -= np.sum(self.design @ parameters.effects * self.statistics.covariates[self.curve], axis=1)
        return departures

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
    count = int(_MOST_POINTS / np.minimum(curves.n_obs, _MOST_POINTS_A_CURVE).mean())
    return probe_of(curves, space, statistics, stratified(count, statistics.sums_of_squares()))


def probes_of(curves: Curves, space: Space, statistics: Statistics, chosen: Array) -> Iterator[Probe]:
    """All the chosen curves, a bounded number of points at a time."""
    batch = np.cumsum(np.minimum(curves.n_obs[chosen], _MOST_POINTS_A_CURVE)) // _MOST_POINTS
    for number in np.unique(batch):
        yield probe_of(curves, space, statistics, chosen[batch == number])


def probe_of(curves: Curves, space: Space, statistics: Statistics, chosen: Array) -> Probe:
    rows, offsets = _thinned_rows(curves, chosen)
    sample = replace(with_rows(curves, rows, offsets), _covariates=covariates_of(curves, chosen))
    sample = replace(sample, times=space.axis.convert(sample.times, curves.axis), axis=space.axis, _ids=None)
    if len(rows) < len(curves.times):
        statistics = reduce_curves(sample, space).counting(statistics.counts[chosen])
    positions = space.positions(sample.times)
    design = space.basis.design(positions)
    values = (sample.values - space.level) / space.scale - design @ space.pilot
    roots, curve = space.relative_noise(sample.times, sample.errors) ** -0.5, curve_of_rows(sample)
    design *= roots[:, None]
    return Probe(chosen, statistics, curve, sample.times, positions, design, sample.values, values * roots, roots)


def _thinned_rows(curves: Curves, chosen: Array) -> tuple[Array, Array]:
    """The chosen curves' rows in order of time, and their offsets. Long curves are thinned evenly, from end to end."""
    rows, bounds = rows_of(curves, chosen)
    firsts, whole = bounds[:-1], curves.n_obs[chosen]
    rows = rows[np.lexsort((curves.times[rows], np.repeat(chosen, whole)))]
    sizes = np.minimum(whole, _MOST_POINTS_A_CURVE)
    offsets = np.append(0, np.cumsum(sizes))
    within = np.arange(offsets[-1]) - np.repeat(offsets[:-1], sizes)
    steps = np.repeat((whole - 1) / np.maximum(sizes - 1, 1), sizes)
    return rows[np.repeat(firsts, sizes) + np.rint(within * steps).astype(int)], offsets


def residuals(probe: Probe, parameters: Parameters) -> Residuals:
    curves = latents(probe.statistics, parameters, JOINT)
    rows = _rows(probe, parameters, curves.scores, curves.score_scatter)
    return Residuals(curves, *rows, parameters.noise_variance)


def held_out_errors(probe: Probe, parameters: Parameters) -> Array:
    """:attr:`Residuals.held_out` alone, which needs no eigenvectors of each curve."""
    residual, leverage, _, _ = _rows(probe, parameters, *scores_and_scatter(probe.statistics, parameters))
    return residual / (1 - leverage)


def _rows(probe: Probe, parameters: Parameters, scores: Array, scatter: Array) -> tuple[Array, Array, Array, Array]:
    loadings = probe.design @ parameters.coefficients[:, 1:]
    residual = probe.departures(parameters) - np.einsum("ra,ra->r", loadings, scores.take(probe.curve, axis=0))
    gains = times_by_curve(scatter, probe.curve, loadings) / parameters.noise_variance
    leverage = np.einsum("ra,ra->r", gains, loadings).clip(0, 1 - 1e-12)
    return residual, leverage, loadings, gains
