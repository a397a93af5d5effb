"""Single observations on the standardised scale and their residuals, for work that per-curve sums cannot do."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.likelihood import Moments
from ..core.parameters import Parameters
from ..core.space import Space
from ..core.statistics import Statistics, Working
from ..core.subsample import stratified
from ..data.curves import Curves
from ..data.ragged import curve_of_rows, known_of, outcome_codes, rows_of, with_rows
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..kernels.small_matrices import times_by_curve

_MOST_POINTS = 30_000
_MOST_POINTS_A_CURVE = 1000


class Rows(NamedTuple):
    working: Working
    curve: Array  # each row's position among them
    positions: Array  # times on [0, 1]
    design: Any  # dense or sparse
    values: Any  # standardised, and less the pilot mean
    covariates: Array  # (observations, q)

    @classmethod
    def of(cls, working: Working, space: Space, *, dense: bool = False) -> Self:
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


class RowSample(NamedTuple):
    chosen: Array  # the curves' positions among all curves
    places: Array  # and those of their rows among all rows
    statistics: Statistics
    rows: Rows  # curve by curve, and by time within a curve
    noise_sds: Array  # relative to σ

    @property
    def curve(self) -> Array:
        return self.rows.curve

    def by_curve(self, terms: Array) -> Array:
        return np.bincount(self.curve, terms, len(self.chosen))


class Residuals(NamedTuple):
    """A row for each of a sample's observations, standardised and whitened."""

    curves: Latents
    departure: Array  # from the curve's mean
    residual: Array  # from its own predicted trajectory
    leverage: Array  # the observation's share in that prediction
    loadings: Array  # (rows, d): Ξᵀb(t)
    gains: Array  # (rows, d): how the curve's scores move with the observation
    noise_variance: float

    @property
    def held_out(self) -> Array:
        """The error in predicting each observation from the rest of its curve."""
        return self.residual / (1 - self.leverage)


def representative(curves: Curves, statistics: Statistics) -> Array:
    count = int(_MOST_POINTS / np.minimum(curves.n_obs, _MOST_POINTS_A_CURVE).mean())
    return stratified(count, statistics.sums_of_squares())


def batches(curves: Curves, chosen: Array) -> list[Array]:
    batch = np.cumsum(np.minimum(curves.n_obs[chosen], _MOST_POINTS_A_CURVE)) // _MOST_POINTS
    return [chosen[batch == number] for number in np.unique(batch)]


def thinned(curves: Curves, chosen: Array) -> tuple[Curves, Array]:
    """The chosen curves, and their rows in order of time. Long ones are thinned evenly, from end to end."""
    rows, bounds = rows_of(curves, chosen)
    firsts, whole = bounds[:-1], curves.n_obs[chosen]
    rows = rows[np.lexsort((curves.times[rows], outcome_codes(curves)[rows], np.repeat(chosen, whole)))]
    sizes = np.minimum(whole, _MOST_POINTS_A_CURVE)
    offsets = np.append(0, np.cumsum(sizes))
    within = np.arange(offsets[-1]) - np.repeat(offsets[:-1], sizes)
    steps = np.repeat((whole - 1) / np.maximum(sizes - 1, 1), sizes)
    rows = rows[np.repeat(firsts, sizes) + np.rint(within * steps).astype(int)]
    return replace(with_rows(curves, rows, offsets), _ids=None, **known_of(curves, chosen)), rows


def residuals(sample: RowSample, parameters: Parameters) -> Residuals:
    curves = latents(sample.statistics, parameters, JOINT)
    by_row = _by_row(sample, parameters, curves.scores, curves.score_scatter)
    return Residuals(curves, *by_row, parameters.noise_variance)


def held_out_errors(sample: RowSample, parameters: Parameters, moments: Moments) -> Array:
    """:attr:`Residuals.held_out` alone, which needs no eigenvectors of each curve."""
    _, residual, leverage, _, _ = _by_row(sample, parameters, *moments.scores_and_scatter)
    return residual / (1 - leverage)


def _by_row(
    sample: RowSample, parameters: Parameters, scores: Array, scatter: Array
) -> tuple[Array, Array, Array, Array, Array]:
    departure, loadings = sample.rows.whitened(parameters.columns, sample.noise_sds)
    residual = departure - np.einsum("ra,ra->r", loadings, scores.take(sample.curve, axis=0))
    gains = times_by_curve(scatter, sample.curve, loadings) / parameters.noise_variance
    leverage = np.einsum("ra,ra->r", gains, loadings).clip(0, 1 - 1e-12)
    return departure, residual, leverage, loadings, gains
