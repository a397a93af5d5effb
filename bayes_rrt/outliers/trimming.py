"""Which curves count in a fit: all of them, or those that reweighting kept. Both kinds answer alike."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from .calibration import log_tail
from .reference import NormalReference


class NoTrimming:
    """Every curve counts, by its weight."""

    at_limit = False
    inflation = 1.0

    def counted(self, statistics: Statistics) -> Statistics:
        return statistics

    def corrected(self, maximum: Parameters) -> Parameters:
        return maximum

    def uncorrected(self, estimate: Parameters) -> Parameters:
        return estimate

    def keeps(self, found: Latents, training: bool) -> Array:
        return np.ones(len(found.sizes), bool)

    def reference(self, training: Latents, separate: bool) -> NormalReference:
        return NormalReference.of(training, by_parts=separate)

    def columns(self, found: Latents, training: bool, separate: bool) -> dict[str, Array]:
        return {"score_weight": found.score_weight, "noise_weight": found.noise_weight} if separate else {}

    def facts(self) -> list[tuple[str, str]]:
        return []


@dataclass(frozen=True, eq=False)
class Trimming:
    """A Normal fit to the curves that passed two tests."""

    kept: Array
    levels: tuple[float, float]  # a score or residual p-value below its level sets a curve aside
    factors: tuple[float, float]  # consistency corrections of the eigenvalues and of σ²
    at_limit: bool = False  # more curves failed than may be set aside

    @property
    def inflation(self) -> float:
        """Trimming about the estimate, not the truth, magnifies its errors by the consistency factor."""
        return max(self.factors)

    def counted(self, statistics: Statistics) -> Statistics:
        return statistics.counting(self.kept)

    def corrected(self, maximum: Parameters) -> Parameters:
        return maximum.rescaled(*self.factors)

    def uncorrected(self, estimate: Parameters) -> Parameters:
        scores, noise = self.factors
        return estimate.rescaled(1 / scores, 1 / noise)

    def keeps(self, found: Latents, training: bool) -> Array:
        return self.kept if training else np.logical_and(*self._passes(found))

    def reference(self, training: Latents, separate: bool) -> NormalReference:
        # The estimate is already consistent, and a median over all curves would include the outliers.
        return NormalReference(by_parts=True)

    def columns(self, found: Latents, training: bool, separate: bool) -> dict[str, Array]:
        kept = self.keeps(found, training)
        columns = {"weight": kept.astype(float), "set_aside": ~kept}
        if separate:
            columns["score_weight"], columns["noise_weight"] = np.array(self._passes(found), dtype=float)
        return columns

    def facts(self) -> list[tuple[str, str]]:
        return [("reweighted", f"{(~self.kept).sum():,} of the curves set aside")]

    def _passes(self, found: Latents) -> tuple[Array, Array]:
        """Whether the scores and the residuals pass."""
        score_level, residual_level = map(math.log, self.levels)
        return (
            log_tail(found.score_distance, found.rank) > score_level,
            log_tail(found.residual_distance, found.spare) > residual_level,
        )
