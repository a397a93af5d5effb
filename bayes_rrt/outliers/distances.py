"""The four distances by which a curve is tested, each χ² times a common factor if the curves are Normal.

The paper's s, which sets the latent weight, is the sum of the last two. One large score hardly moves a sum of m
terms, so they are tested apart. The first two weight each score by its eigenvalue, and so see a departure along
the leading components that would be lost among many minor ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT

FROM_MEAN, FROM_FIRST_COMPONENT, SCORES, RESIDUALS = range(4)


class Distances(NamedTuple):
    values: Array  # (4, curves)
    degrees: Array  # (4, curves); 0 where a curve does not take the test


def measure(statistics: Statistics, parameters: Parameters, gram: Array, *, test_scores: bool = True) -> Distances:
    """``gram`` is that of the basis, the paper's J."""
    loadings = parameters.coefficients[:, 1:]
    eigenvalues, axes = np.linalg.eigh(loadings.T @ gram @ loadings)
    parts = []
    for part in statistics.parts():
        found, rows = latents(part, parameters, JOINT), np.zeros((4, 2, part.n_curves))
        for test, remaining in ((FROM_MEAN, len(axes)), (FROM_FIRST_COMPONENT, len(axes) - 1)):
            if remaining > 1:  # a single score, or all that one point shows, is tested by the score distance
                rows[test] = _squared_norm(found, axes[:, :remaining] * np.sqrt(eigenvalues[:remaining].clip(0)))
                rows[test] *= found.rank > 1
        if test_scores:
            rows[SCORES] = found.score_distance, found.rank
        rows[RESIDUALS] = found.residual_distance, found.residual_df
        parts.append(rows)
    return Distances(*np.concatenate(parts, axis=2).swapaxes(0, 1))


def _squared_norm(found: Latents, to_scores: Array) -> tuple[Array, Array]:
    """‖ẑ @ to_scores‖² as a χ² variable with the same mean and variance (Satterthwaite), and its degrees."""
    covariance = to_scores.T @ (np.eye(len(to_scores)) - found.score_scatter) @ to_scores
    mean, half_variance = np.einsum("iaa->i", covariance), np.sum(covariance**2, axis=(1, 2))
    scale = np.where(mean > 1e-9 * np.sum(to_scores**2), mean / half_variance.clip(1e-300), 0.0)
    return scale * np.sum((found.scores @ to_scores) ** 2, axis=1), scale * mean
