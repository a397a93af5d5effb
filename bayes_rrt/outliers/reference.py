"""The law of typical curves' distances, against which a curve gets its p-value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..kernels.latents import Latents
from .calibration import log_tail, median_factor


class NormalReference(NamedTuple):
    """χ² laws, times Theorem 1's factor."""

    by_parts: bool  # whether scores and residuals are tested apart, or summed as in the paper
    score_factor: float = 1.0
    noise_factor: float = 1.0

    @classmethod
    def of(cls, found: Latents, by_parts: bool) -> NormalReference:
        if not by_parts:
            factor = median_factor(found.distance, found.sizes)
            return cls(by_parts, factor, factor)
        score_factor = median_factor(found.score_distance, found.rank)
        return cls(by_parts, score_factor, median_factor(found.residual_distance, found.spare))

    def log_p(self, found: Latents) -> Array:
        """By parts, the smaller of two p-values, corrected for being the smaller (Šidák).

        One extreme score hardly moves a sum of m terms, but it stands out among d.
        """
        if not self.by_parts:
            return log_tail(found.distance / self.score_factor, found.sizes)
        smaller = np.minimum(
            log_tail(found.score_distance / self.score_factor, found.rank),
            log_tail(found.residual_distance / self.noise_factor, found.spare),
        )
        return np.where((found.rank > 0) & (found.spare > 0), smaller + np.log(2 - np.exp(smaller)), smaller)
