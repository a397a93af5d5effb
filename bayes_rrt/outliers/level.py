"""Noise that follows a curve's level, as in counts and concentrations.

Left alone it widens the law of the residuals, so that a quiet curve can do anything without standing out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array, special
from .parts import LEADING, N_LEADING, RESIDUAL, Parts

_REACH = 3.0  # standard deviations of a score; an extreme curve gets no further allowance
_QUIETEST = 2.0
_CLEAR = 3.0  # standard errors
_LEAST_SLOPE = 0.15  # of the log variance, for each standard deviation of a score


class LevelEffect(NamedTuple):
    """The log of a curve's noise variance is linear in its leading scores, within their usual range."""

    slopes: Array

    def remove(self, parts: Parts, scores: Array) -> Parts:
        distances = parts.distances.copy()
        effect = scores[:, : len(self.slopes)].clip(-_REACH, _REACH) @ self.slopes
        # In the quietest curves the fit's own error outweighs the noise.
        distances[LEADING + 1 :] /= np.exp(np.maximum(effect, -_QUIETEST * np.linalg.norm(self.slopes)))
        return Parts(distances, parts.degrees)


def find_level_effect(parts: Parts, scores: Array, counted: Array) -> LevelEffect | None:
    """By a regression with Cauchy weights; a slope counts only if it is clear."""
    usable, scores = counted & (parts.degrees[RESIDUAL] >= 2), scores[:, :N_LEADING]
    if usable.sum() < 20 or not scores.size:
        return None
    half = parts.degrees[RESIDUAL, usable] / 2
    logs = np.log((parts.distances[RESIDUAL, usable] / 2).clip(1e-12)) - special.digamma(half)
    design = np.column_stack([np.ones(len(logs)), scores[usable].clip(-_REACH, _REACH)])
    residuals = logs - np.median(logs)
    for _ in range(10):
        spread = max(1.4826 * np.median(np.abs(residuals)), 1e-6)
        weighted = design.T / (1 + (residuals / (2.4 * spread)) ** 2)
        inverse = np.linalg.pinv(weighted @ design)
        coefficients = inverse @ (weighted @ logs)
        residuals = logs - design @ coefficients
    slopes, errors = coefficients[1:], spread * np.sqrt(np.diag(inverse)[1:])
    clear = np.abs(slopes) > np.maximum(_CLEAR * errors, _LEAST_SLOPE)
    return LevelEffect(slopes * clear) if clear.any() else None
