"""What the residuals show that a fit misses: finer shapes, and correlation along curves or between outcomes.

Each curve is one unit of evidence in these measures. Correlated residuals make a curve's scores look better known than
they are, so forecasts follow chance wiggles and their intervals are too narrow. The cure is a design effect: an
observation counts as the fraction of an independent one that it is worth.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..data.ragged import curve_of_rows, outcome_codes
from ..observation.problem import Problem
from ..observation.rows import Residuals, RowSample

_DOUBTFUL, _CLEAR = 2.0, 3.0  # standard errors, between which a correlation goes from counting as none to in full
_MOST_SERIAL = 0.98


class Evidence(NamedTuple):
    size: float
    z: float  # the size in standard errors


def _stretches(positions: Array, count: int) -> Array:
    """Codes of about ``count`` stretches with equally many distinct times, counted outward from the middle."""
    distinct, codes = np.unique(positions, return_inverse=True)
    size, count = len(distinct), min(count, len(distinct))
    from_middle = 2 * np.arange(size) + 1 - size
    outward = np.sign(from_middle) * ((np.abs(from_middle) * count + size) // (2 * size))
    return np.unique(outward, return_inverse=True)[1][codes]


def missed_shapes(sample: RowSample, found: Residuals, n_bins: int, included: Array) -> tuple[Evidence, Evidence]:
    """The shares of the residual variance that a finer mean, and finer components, would explain.

    The residuals are regressed on 1 and on each score within short stretches of time.
    """
    stretch, n = _stretches(sample.rows.positions, n_bins), len(sample.chosen)
    n_bins = stretch.max() + 1
    cell = sample.curve * n_bins + stretch

    def by_cell(terms: Array) -> Array:
        return np.bincount(cell, terms, n * n_bins).reshape(n, n_bins)

    sds = sample.noise_sds
    weights, regressors = included * found.curves.noise_weight, np.vstack([np.ones(n), found.curves.scores.T])
    # The terms of the estimating equations: a residual agrees with its own curve's scores by construction.
    sums = (weights * regressors)[:, :, None] * by_cell(found.residual / sds)
    scale = included[sample.curve] * found.noise_variance / sds
    for k, gains in enumerate(found.gains.T, start=1):
        sums[k] -= by_cell(gains * scale)
    squares = weights * regressors**2
    squares[1:] += included * np.einsum("iaa->ai", found.curves.score_scatter)  # most of a weak component's E[z²]
    information = (squares @ by_cell(sds**-2)).clip(1e-300)
    by_chance = np.einsum("aib,aib->ab", sums, sums) / information
    excess = sums.sum(axis=1) ** 2 / information - by_chance
    total = max(weights @ sample.by_curve(found.residual**2), 1e-300)

    def evidence(rows: slice) -> Evidence:
        error = np.sqrt(2 * np.sum(by_chance[rows] ** 2))
        return Evidence(excess[rows].sum() / total, excess[rows].sum() / max(error, 1e-300))

    return evidence(slice(0, 1)), evidence(slice(1, None))


def serial_correlation(sample: RowSample, found: Residuals, included: Array, lag: int = 1) -> Evidence:
    """Between residuals of a curve that are ``lag`` times apart, beyond what fitting its scores brings about."""
    included = included & (found.curves.residual_df >= 3)  # with fewer, fitting the scores all but fixes the pattern
    roots = np.sqrt(sample.rows.precisions)[:, None]  # a censored value's residual has mean 0 only with this
    residual, freedom = roots * found.residual[:, None], sample.by_curve((1 - found.leverage) * roots[:, 0] ** 2)
    variance = (sample.by_curve(residual[:, 0] ** 2) / freedom).clip(1e-300)

    # Replicates are averaged: that they agree is no sign of smooth variation.
    new_time = np.diff(sample.rows.curves.times, prepend=np.nan) != 0
    firsts = np.flatnonzero((np.diff(sample.curve, prepend=-1) != 0) | new_time)
    curve, replicates = sample.curve[firsts], np.diff(firsts, append=len(sample.curve))[:, None]

    def over_neighbours(earlier: Array, later: Array) -> Array:
        if len(firsts) < len(earlier):
            earlier, later = (np.add.reduceat(rows, firsts) / replicates for rows in (earlier, later))
        products = np.einsum("ra,ra->r", earlier[:-lag], later[lag:]) * (curve[:-lag] == curve[lag:])
        return np.bincount(curve[lag:], products, len(variance))

    observed = over_neighbours(residual, residual) / variance
    expected = -over_neighbours(roots * found.gains, roots * found.loadings)
    terms = (observed - expected)[included]
    total = terms.sum()
    return Evidence(total / max(freedom[included].sum(), 1e-300), total / max(np.linalg.norm(terms), 1e-300))


class Alone(NamedTuple):
    """One outcome of some curves, under the model that the fit implies for it."""

    sample: RowSample
    members: Array  # the positions of the sample's curves among all the curves
    included: Array
    residuals: Residuals


class Dependence(NamedTuple):
    serial: Array  # (outcomes,): the correlation of neighbouring residuals
    smooth_shares: Array  # (outcomes,): of σ², the part that is not noise but trajectory that the components miss
    steps: Array  # (outcomes,): the usual time between those
    noise: Array  # (outcomes, outcomes): the correlation of two outcomes' residuals at one visit
    repeated: Array  # and that times the correlation of their trajectories, if both have the same sign

    @classmethod
    def of(cls, problem: Problem, parameters: Parameters, outcomes: Sequence[Alone]) -> Self:
        serial, smooth_shares, steps = np.transpose([_along_curves(own) for own in outcomes])
        noise = _same_visit_correlations(outcomes)
        repeated = (noise * _trajectory_correlations(problem, parameters)).clip(0)
        return cls(serial, smooth_shares, steps, noise, repeated)

    def counts(self, problem: Problem) -> Array | None:
        """How many independent observations each row of ``problem.fitted`` is worth. None if that is 1 for all."""
        if not self.serial.any() and not self.repeated.any():
            return None
        curves = problem.points.kept(problem.curves)
        curve, codes = curve_of_rows(curves), outcome_codes(curves)
        follows = (np.diff(curve) == 0) & (np.diff(codes) == 0)
        lags = np.maximum(np.diff(curves.times) / self.steps[codes[1:]], 1.0)
        correlations = np.pad(follows * self.serial[codes[1:]] ** lags, 1)
        by_gap = (1 - correlations) / (1 + correlations)  # as for the mean of an autoregression
        counts = (by_gap[:-1] + by_gap[1:]) / 2
        if self.repeated.any():
            visit = _visits(curve, curves.times)
            measured = np.zeros((visit.max() + 1, len(self.serial)), bool)
            measured[visit, codes] = True
            counts /= 1 + (measured @ self.repeated)[visit, codes]
        return counts


def _belief(z: Array | float) -> Array:
    """From 0 to 1 by degrees, so that a small change in the data makes a small change in the answer."""
    return np.clip((z - _DOUBTFUL) / (_CLEAR - _DOUBTFUL), 0, 1)


def _along_curves(own: Alone) -> tuple[float, float, float]:
    """The serial correlation, the smooth share and the usual step.

    That share is the correlation carried back to a lag of zero, along a line, as holds for a random walk.
    """
    sample, n = own.sample, own.included.sum()
    gaps = np.diff(sample.rows.curves.times)[np.diff(sample.curve) == 0]
    if not gaps.any():
        return 0.0, 0.0, 1.0
    first, second = (serial_correlation(sample, own.residuals, own.included, lag) for lag in (1, 2))
    z = first.z * np.sqrt(max(n - 1, 0) / max(n - first.z**2, 1e-9))  # about its own mean, or it could not exceed √n
    belief = float(_belief(z))
    share = np.clip(2 * first.size - second.size, first.size, 1.0)
    return belief * min(first.size, _MOST_SERIAL), belief * share, np.median(gaps[gaps > 0])


def _visits(curve: Array, times: Array) -> Array:
    """A code for each pair of a curve and a time."""
    distinct, ranks = np.unique(times, return_inverse=True)
    return np.unique(curve * len(distinct) + ranks, return_inverse=True)[1]


def _same_visit_correlations(outcomes: Sequence[Alone]) -> Array:
    """From how often the residuals have the same sign, which outliers cannot sway."""
    signs = [np.sign(own.residuals.residual) * own.included[own.sample.curve] for own in outcomes]
    curve = np.concatenate([own.members[own.sample.curve] for own in outcomes])
    visit = _visits(curve, np.concatenate([own.sample.rows.curves.times for own in outcomes]))
    table = np.zeros((visit.max() + 1, len(outcomes)))
    table[visit, np.repeat(np.arange(len(outcomes)), [len(own) for own in signs])] = np.concatenate(signs)
    agreement, pairs = table.T @ table, (np.abs(table).T @ np.abs(table)).clip(1.0)
    correlations = np.sin(np.pi / 2 * agreement / pairs) * _belief(np.abs(agreement) / np.sqrt(pairs))
    return correlations * (1 - np.eye(len(outcomes)))


def _trajectory_correlations(problem: Problem, parameters: Parameters) -> Array:
    """(outcomes, outcomes): at the same share of their domains, on average."""
    grid = np.linspace(0, 1, 51)
    loadings = [own.space.basis.design(grid) @ parameters.coefficients[own.block, 1:] for own in problem.outcomes]
    rows = np.array([own.ravel() / max(np.linalg.norm(own), 1e-300) for own in loadings])
    return rows @ rows.T
