"""What a test of a term asks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array, linalg
from ..core.basis import Basis
from ..core.statistics import Statistics

_TIMES_A_SPAN = 8


class Hypothesis(NamedTuple):
    columns: Array  # (q,): marks the term's effects
    outcomes: list[int]
    allows_constant: bool  # whether the null is an effect that does not change with time, or none at all
    residual_df: float  # behind the covariance of the effects

    @property
    def size(self) -> int:
        """How many functions are tested."""
        return int(self.columns.sum()) * len(self.outcomes)

    def cells(self, basis: Basis) -> Array:
        """(p, q): marks their coefficients among the effects."""
        rows = np.repeat(np.isin(range(len(basis.blocks)), self.outcomes), np.diff(basis.edges))
        return np.outer(rows, self.columns)

    def nearest_null(self, basis: Basis, statistics: Statistics) -> Array:
        """(p, p): takes an effect's coefficients to zero, or to those of its average over the observations."""
        counts = statistics.gram.sum(axis=0)
        averages = [np.tile(counts[rows] / counts[rows].sum(), (len(counts[rows]), 1)) for rows in basis.slices]
        return self.allows_constant * linalg.block_diag(*averages)

    def design(self, basis: Basis, statistics: Statistics) -> Array:
        """(times, p): takes them to the effect's departure from the null, over each tested outcome's domain."""
        designs = []
        for code, block in enumerate(basis.blocks):
            steps = np.arange(_TIMES_A_SPAN * (len(block.breaks) - 1) + 1) / _TIMES_A_SPAN
            positions = np.interp(steps, range(len(block.breaks)), block.breaks)
            designs.append(block.design(positions if code in self.outcomes else positions[:0]))
        return linalg.block_diag(*designs) @ (np.eye(basis.size) - self.nearest_null(basis, statistics))
