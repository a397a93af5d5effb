"""Tests of whole terms.

A constant effect has the t or F test that goes with its interval. For a function of time, the p-value is a weighted
harmonic mean of three (Wilson 2019). One is that of the largest t statistic over time, which is the test that the
simultaneous band makes. The other two pool the evidence of all times, and come from em/score_test.py.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support import Array, special
from ..core.basis import Basis
from ..core.parameters import Parameters
from .sandwich import Sandwich, symmetric_root
from .score_test import Hypothesis, NullScores
from .solver import Objective

# In the harmonic mean: of the smoothest modes, of all modes, and of the largest t. The last has 0.1 beyond its share,
# since its floor and its allowance for bias halve its size.
_SHARES = np.array([0.6, 0.2, 0.3])
_DRAWS = 2000  # for the distribution of the largest statistic
_TINY = 1e-300


class TermTest(NamedTuple):
    statistic: float  # the χ² that has this p-value
    df: float
    p_value: float


@dataclass(frozen=True, eq=False)
class TermTests:
    basis: Basis
    objective: Objective
    estimate: Parameters
    sandwich: Sandwich

    def test(self, hypothesis: Hypothesis, permutations: int, seed: int) -> TermTest:
        """With ``permutations``, the p-value comes from shuffling the term among the curves."""
        is_constant = self.objective.penalty.constant[hypothesis.columns].all()
        if permutations or not is_constant:
            scores = NullScores.of(self.basis, self.objective, self.estimate, hypothesis)
        if is_constant:
            p_value, df = self._constant(hypothesis), float(hypothesis.size)
        else:
            (smooth, df), (whole, _) = scores.tests()
            p_value = float(_combined(np.array([smooth, whole, self._largest(hypothesis)])))
        statistic = float(special.chdtri(df, max(p_value, _TINY)))
        if permutations:
            p_values = np.array([_share_at_least(row) for row in scores.permuted(permutations, seed)])
            p_value = float(p_values[1, 0] if is_constant else _share_at_least(1 / _combined(p_values))[0])
        return TermTest(statistic, df, p_value)

    def _positions(self, hypothesis: Hypothesis) -> Array:
        """(p, effects): where the term's coefficients stand in ``Parameters.flat``."""
        positions = np.arange(self.estimate.columns.size).reshape(self.estimate.columns.shape)
        return positions[:, self.estimate.n_components + 1 :][:, hypothesis.columns]

    def _constant(self, hypothesis: Hypothesis) -> float:
        own = self._positions(hypothesis)[self.basis.edges[hypothesis.outcomes]].ravel()
        effects, covariance = self.estimate.flat()[own], self.sandwich.covariance[np.ix_(own, own)]
        return _hotelling(effects @ np.linalg.lstsq(covariance, effects)[0], len(own), hypothesis.residual_df)

    def _largest(self, hypothesis: Hypothesis) -> float:
        """The p-value of the largest pointwise statistic. As in a band, the model's own variance is a floor."""
        design, own = hypothesis.design(self.basis, self.objective.statistics), self._positions(hypothesis)
        effects, block, size = design @ self.estimate.flat()[own], np.ix_(own.ravel(), own.ravel()), own.shape[1]
        root, model_root = (
            np.tensordot(design, symmetric_root(matrix[block]).reshape(*own.shape, -1), 1)
            for matrix in (self.sandwich.covariance, self.sandwich.inverse)
        )
        covariance, floor = root @ root.swapaxes(1, 2), model_root @ model_root.swapaxes(1, 2)
        whiten, floor_whiten = _inverse_roots(covariance), _inverse_roots(floor)
        floor_whiten /= math.exp(np.log(np.sum((floor_whiten @ root) ** 2, axis=(1, 2)).clip(_TINY) / size).mean() / 2)
        squares = [np.sum((matrix @ effects[..., None]) ** 2, axis=(1, 2)) for matrix in (whiten, floor_whiten)]
        pointwise = _hotelling(np.min(squares, axis=0).max(), size, hypothesis.residual_df)
        drawn = (whiten @ root).reshape(-1, own.size) @ np.random.default_rng(0).standard_normal((own.size, _DRAWS))
        critical = np.quantile(np.sum(drawn.reshape(-1, size, _DRAWS) ** 2, axis=1).max(axis=0), 0.95)
        return _anywhere(pointwise, size, critical)


def _inverse_roots(covariances: Array) -> Array:
    values, vectors = np.linalg.eigh(covariances)
    return (vectors / np.sqrt(values.clip(1e-14 * values.max()))[:, None]).swapaxes(1, 2)


def _hotelling(square: float, size: int, df: float) -> float:
    """The p-value of a Wald statistic whose covariance has ``df``. For one effect it is that of Student's t."""
    df = max(df, size)
    return float(special.fdtrc(size, df - size + 1, square * (df - size + 1) / (df * size)))


def _anywhere(pointwise: float, size: int, critical: float) -> float:
    """From the least p-value over time to the chance of so small a one, given the 95% point of the largest χ².

    By Rice's formula, a smooth process crosses a level at a rate that is proportional to its density there.
    """
    square = max(special.chdtri(size, max(pointwise, _TINY)), size - 1)
    density_ratio = (square / critical) ** ((size - 1) / 2) * math.exp((critical - square) / 2)
    return min(pointwise + max(0.05 - special.chdtrc(size, critical), 0.0) * density_ratio, 1.0)


def _combined(p_values: Array) -> Array:
    return 1 / (_SHARES @ (1 / p_values.clip(_TINY)))


def _share_at_least(values: Array) -> Array:
    """For each of these positive numbers, the share of them that are as large."""
    return (len(values) - np.searchsorted(np.sort(values), values * (1 - 1e-9))) / len(values)
