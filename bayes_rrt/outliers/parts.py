"""A curve's distance in three parts, which are independent χ² variables if the curve is Normal.

One extreme score hardly moves a sum of m terms, and two hardly move a sum of ten. So the leading scores, the
other scores and the residuals are tested apart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..kernels.latents import Latents

LEADING, MINOR, RESIDUAL = 0, 1, 2
N_LEADING = 2
EVEN = (1.0, 1.0, 1.0)


class Parts(NamedTuple):
    distances: Array  # (3, curves)
    degrees: Array  # (3, curves); 0 where a curve is too short to have the part

    def pooled(self) -> Parts:
        """With the minor scores counted among the residuals. In short curves the two are much alike."""
        return Parts(*(np.stack([rows[LEADING], 0 * rows[MINOR], rows[MINOR] + rows[RESIDUAL]]) for rows in self))


def split(found: Latents, n_leading: int = N_LEADING) -> Parts:
    """``found`` must come from loadings in falling order."""
    leading, rank = found.score_distance, found.rank
    if found.scores.shape[1] > n_leading:
        # The estimated scores have covariance I − V⁻¹, whatever the others are.
        variances, axes = np.linalg.eigh(np.eye(n_leading) - found.score_scatter[:, :n_leading, :n_leading])
        seen = (variances > 1e-9) & (np.arange(n_leading, 0, -1) <= rank[:, None])
        along = np.einsum("iab,ia->ib", axes, found.scores[:, :n_leading])
        leading = np.minimum(np.sum(seen * along**2 / variances.clip(1e-9), axis=1), leading)
        rank = seen.sum(axis=1).astype(float)
    distances = np.stack([leading, found.score_distance - leading, found.residual_distance])
    return Parts(distances, np.stack([rank, found.rank - rank, found.spare]))


def shares(degrees: Array, emphasis: tuple[float, ...] = EVEN) -> Array:
    """Each part's share of a curve's chance of a false alarm. Minor scores and residuals together start with half."""
    weights = (degrees > 0).astype(float)
    weights[MINOR:] /= np.maximum(weights[MINOR:].sum(axis=0), 1)
    weights *= np.array(emphasis)[: len(weights), None]
    return weights / np.maximum(weights.sum(axis=0), 1e-300)


def learn_emphasis(log_p: Array) -> tuple[float, ...]:
    """More for the parts in which the training curves' outliers show: a share of 1.5% doubles a part's weight."""
    extreme = log_p.min(axis=0) < math.log(0.01)
    found = np.bincount(log_p.argmin(axis=0)[extreme], minlength=len(log_p)) / log_p.shape[1]
    return tuple((1 + (found - 0.01).clip(0) / 0.015).tolist())


def combined(log_p: Array, degrees: Array, emphasis: tuple[float, ...] = EVEN) -> Array:
    """The least of a curve's p-values, each corrected for being one of several (Šidák)."""
    share = shares(degrees, emphasis)
    tests = 1 / np.where(share > 0, share, 1.0)
    with np.errstate(divide="ignore"):
        exact = np.log(-np.expm1(tests * np.log1p(-np.exp(log_p))))
    return np.where(share > 0, np.where(log_p < -40, log_p + np.log(tests), exact), 0.0).min(axis=0)
