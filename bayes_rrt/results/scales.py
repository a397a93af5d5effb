"""Theorem 1's factor, which puts distances on the χ² scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.calibration import log_p_by_parts, log_tail, median_factor
from ..core.latents import Latents, latents
from ..core.mixture import JOINT
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics

Factors = tuple[float, float]  # for the scores, and for the noise


class Scaling(NamedTuple):
    by_parts: bool  # whether scores and residuals are treated apart, or summed as in the paper

    def factors(self, found: Latents) -> Factors:
        if not self.by_parts:
            return (median_factor(found.distance, found.sizes),) * 2
        spare = found.sizes - found.rank
        return median_factor(found.score_distance, found.rank), median_factor(found.residual_distance, spare)

    def factors_by_draw(self, statistics: Statistics, draws: Draws, center: Parameters, factors: Factors) -> Array:
        """(draws, 2). A draw's own factors cancel its share of the scale common to σ² and the eigenvalues.

        A few thousand curves show how they move from the ``factors`` at ``center``.
        """
        part = statistics.parts(4096)[0]
        drawn = np.array([self.factors(latents(part, draws.one(i), JOINT)) for i in range(draws.size)])
        return drawn * factors / self.factors(latents(part, center, JOINT))

    def log_p(self, found: Latents, factors: Factors) -> Array:
        return log_p_by_parts(found, *factors) if self.by_parts else log_tail(found.distance / factors[0], found.sizes)
