"""The law of typical curves' distances, against which a curve gets its p-value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from .calibration import log_tail, median_factor
from .laws import Law
from .level import LevelEffect
from .parts import EVEN, N_LEADING, Parts, combined, split


class Verdict(NamedTuple):
    parts: Parts
    log_p_by_part: Array  # (3, curves)
    log_p: Array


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

    def judge(self, statistics: Statistics, found: Latents) -> Verdict:
        parts = split(found, n_leading=found.scores.shape[1])
        factors = np.array([[self.score_factor], [self.score_factor], [self.noise_factor]])
        by_part = log_tail(parts.distances / factors, parts.degrees)
        return Verdict(parts, by_part, combined(by_part, parts.degrees) if self.by_parts else self.log_p(found))

    def log_p(self, found: Latents) -> Array:
        if not self.by_parts:
            return log_tail(found.distance / self.score_factor, found.sizes)
        degrees = np.stack([found.rank, found.spare])
        distances = np.stack([found.score_distance / self.score_factor, found.residual_distance / self.noise_factor])
        return combined(log_tail(distances, degrees), degrees)

    def describe(self) -> str:
        return "Normal: χ² laws at this fit's own estimate"


class HeldOut(NamedTuple):
    """Training curves' distances from fits that were made without them."""

    marks: Array  # each curve's xᵀx, rising, by which it is known wherever it turns up
    own: Array  # its distance from the whole fit, as a second mark
    parts: Parts

    def substitute(self, statistics: Statistics, found: Latents, parts: Parts) -> Parts:
        marks, distance, known = statistics.sums_of_squares(), found.distance, np.zeros(statistics.n_curves, bool)
        place = np.searchsorted(self.marks, marks * (1 - 1e-9))
        distances, degrees = parts.distances.copy(), parts.degrees.copy()
        while len(open_ := np.flatnonzero(~known & (place < len(self.marks)))):
            at = place[open_]
            same_mark = self.marks[at] <= marks[open_] * (1 + 1e-9)
            same = same_mark & np.isclose(self.own[at], distance[open_], rtol=1e-7, atol=0)
            distances[:, open_[same]] = self.parts.distances[:, at[same]]
            degrees[:, open_[same]] = self.parts.degrees[:, at[same]]
            known[open_[same | ~same_mark]] = True
            place += 1
        return Parts(distances, degrees)


class TypicalReference(NamedTuple):
    """A Normal fit to the typical curves, and a law for each part of the distance from it."""

    parameters: Parameters  # loadings in falling order
    laws: tuple[Law, ...] = (Law(), Law(), Law())
    fitted: bool = False  # whether the laws were learned, or are χ² as they stand
    held_out: HeldOut | None = None
    n_leading: int = N_LEADING
    emphasis: tuple[float, ...] = EVEN
    pooled: bool = False  # whether the minor scores count among the residuals
    level: LevelEffect | None = None

    def judge(self, statistics: Statistics, found: Latents | None = None) -> Verdict:
        """``found`` belongs to the user's own fit, and is not needed here."""
        curves = latents(statistics, self.parameters, JOINT)
        parts = split(curves, self.n_leading)
        if self.held_out is not None:
            parts = self.held_out.substitute(statistics, curves, parts)
        return self.verdict(self.as_tested(parts, curves.scores))

    def as_tested(self, parts: Parts, scores: Array) -> Parts:
        parts = parts.pooled() if self.pooled else parts
        return parts if self.level is None else self.level.remove(parts, scores)

    def verdict(self, parts: Parts) -> Verdict:
        by_part = np.array([law.log_tail(*part) for law, *part in zip(self.laws, *parts, strict=True)])
        return Verdict(parts, by_part, combined(by_part, parts.degrees, self.emphasis))

    def describe(self) -> str:
        if not self.fitted:
            return "Normal, which the data do not reject: χ² laws about a fit to the typical curves"
        names = ("leading scores", "minor scores", "residuals")
        notes = [
            f"{'wider' if law.is_wider else 'narrower'} than χ² for the {name}"
            for name, law in zip(names, self.laws, strict=True)
            if not law.is_chi_square
        ]
        if self.level is not None:
            notes.append("noise follows each curve's level")
        return f"fitted to the typical curves: {'; '.join(notes) or 'χ² laws, rescaled'}"


Reference = NormalReference | TypicalReference
