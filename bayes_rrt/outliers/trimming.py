"""Which curves count in a fit: all of them, or those that reweighting kept. Both kinds answer alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from .parts import LEADING, MINOR, N_LEADING, RESIDUAL
from .reference import NormalReference, TypicalReference, Verdict

Judge = Callable[[], Verdict]  # on some curves, by the reference that the trimming used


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

    def keeps(self, n_curves: int, judge: Judge | None) -> Array:
        return np.ones(n_curves, bool)

    def reference(self, training: Latents, separate: bool) -> NormalReference:
        return NormalReference.of(training, by_parts=separate)

    def columns(self, found: Latents, judge: Judge, training: bool, separate: bool) -> dict[str, Array]:
        return {"score_weight": found.score_weight, "noise_weight": found.noise_weight} if separate else {}

    def facts(self) -> list[tuple[str, str]]:
        return []


class Inner(NamedTuple):
    """All that it takes to learn a trimming's laws again, so that flags agree with what was set aside."""

    curves: Array
    start: Parameters
    strengths: Array
    learned: TypicalReference | None = None  # not saved


@dataclass(frozen=True, eq=False)
class Trimming:
    """A Normal fit to the curves that passed a test of each part of their distance."""

    kept: Array
    levels: tuple[float, float, float]  # by part; a p-value below its level sets a curve aside
    factors: tuple[float, float]  # consistency corrections of the eigenvalues and of σ²
    inner: Inner | None = None  # None if the p-values were from χ² laws
    n_leading: int = N_LEADING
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

    def keeps(self, n_curves: int, judge: Judge | None) -> Array:
        """With no ``judge``, of the training curves."""
        return self.kept if judge is None else np.logical_and.reduce(self._passes(judge))

    def reference(self, training: Latents, separate: bool) -> NormalReference:
        # The estimate is already consistent, and a median over all curves would include the outliers.
        return NormalReference(by_parts=True)

    def columns(self, found: Latents, judge: Judge, training: bool, separate: bool) -> dict[str, Array]:
        kept = self.keeps(len(found.sizes), None if training else judge)
        columns = {"weight": kept.astype(float), "set_aside": ~kept}
        if separate:
            passes = self._passes(judge).astype(float)
            columns |= {"score_weight": passes[LEADING] * passes[MINOR], "noise_weight": passes[RESIDUAL]}
        return columns

    def facts(self) -> list[tuple[str, str]]:
        return [("reweighted", f"{(~self.kept).sum():,} of the curves set aside")]

    def _passes(self, judge: Judge) -> Array:
        return judge().log_p_by_part > np.log(self.levels)[:, None]
