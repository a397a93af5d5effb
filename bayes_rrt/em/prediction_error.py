"""How well a fit predicts each observation from the rest of its curve: the default guide to d.

A likelihood rewards a component for absorbing noise that varies with time, or for following a few curves.
Such a component predicts nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.likelihood import Moments
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..observation.residuals import RowSample, held_out_errors

_WILD = 3.0  # times the median curve's error; no curve counts for more
_LEAST_SCORE = -10.0  # a log probability; likewise, no value counts for more
_MOST_LEVERAGE = 0.9  # keeps the error finite for a curve that has a component to itself


class Errors(NamedTuple):
    """Exact values are judged by their absolute errors, and the others by their log probabilities.

    The two agree in scale: an error that is 1% smaller gains about 0.01 in log density.
    """

    by_curve: Array  # the mean absolute error
    sizes: Array
    log_score: float  # the total of the other rows
    n_scored: int

    @classmethod
    def of(cls, sample: RowSample, fitted: Statistics, parameters: Parameters, df: float) -> Errors:
        """Of the sample's curves that are included in ``fitted``.

        A curve draws the functions toward itself, the more so the larger its weight and scores. As in a regression's
        PRESS, its error is divided by one less its leverage, and the leverages of all points add up to ``df``.
        """
        included, moments = fitted.included[sample.chosen], Moments.of(sample.statistics, parameters)
        shares = np.einsum("iaa->i", moments.products)[included]  # E[u (1 + zᵀz)]
        leverage = df / fitted.n_observations * shares / np.average(shares, weights=sample.statistics.sizes[included])
        leverage, log_scores = leverage.clip(0, _MOST_LEVERAGE), sample.rows.log_scores
        direct, errors = np.isnan(log_scores), np.abs(held_out_errors(sample, parameters, moments))
        columns = (errors * direct, direct, np.where(direct, 0.0, log_scores.clip(_LEAST_SCORE)))
        totals, sizes, scores = (sample.by_curve(own)[included] for own in columns)
        told, rest = (sample.by_curve(own)[included] for own in (~direct * sample.rows.counts, ~direct))
        return cls(totals / sizes.clip(1) / (1 - leverage), sizes, scores.sum() - leverage @ told, rest.sum())

    @property
    def overall(self) -> float:
        return float(np.average(self.by_curve, weights=self.sizes) if self.sizes.any() else np.nan)

    def gain_over(self, before: Errors) -> float:
        """The share of the error that is gone."""
        level = ((before.by_curve + self.by_curve) / 2).clip(1e-300)
        most = _WILD * np.median(level[self.sizes > 0] if self.sizes.any() else level)
        weights = self.sizes * most / np.maximum(level, most)
        gain = self.sizes.sum() * weights @ (before.by_curve - self.by_curve) / max(weights @ level, 1e-300)
        return float((gain + self.log_score - before.log_score) / (self.sizes.sum() + self.n_scored))
