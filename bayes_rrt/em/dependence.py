"""Residuals that are not independent: along a curve, and between outcomes at one visit.

The model counts each observation as fresh evidence, so such residuals make a curve's scores look better known than they
are. Forecasts then follow chance wiggles, and their intervals are too narrow. The cure is a design effect: an
observation counts as the fraction of an independent one that it is worth.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..data.ragged import curve_of_rows, outcome_codes
from ..observation.problem import Problem
from ..observation.residuals import Residuals, RowSample
from .misfit import serial_correlation

_DOUBTFUL, _CLEAR = 2.0, 3.0  # standard errors, between which a correlation goes from counting as none to in full
_MOST_SERIAL = 0.98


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
    def of(cls, problem: Problem, parameters: Parameters, outcomes: Sequence[Alone]) -> Dependence:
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
