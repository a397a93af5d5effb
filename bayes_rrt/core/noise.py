"""Noise that differs between observations: σ²(t), known errors, or both.

An observation's variance is σ²(t) + error². The kernels see one σ², the geometric mean of those variances, and a
weight for each observation, which is that mean over its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._support import Array
from .basis import Basis

NOISE_DEGREE, NOISE_KNOTS = 2, 12


@dataclass(frozen=True, eq=False)
class Noise:
    """Variances are in the user's units. σ²(t) = variance · exp(b(t)ᵀ · modes · shape) + floor."""

    basis: Basis
    modes: Array  # (basis.size, k): each averages 0 over the observations; k = 0 for constant noise
    shape: Array  # (k,)
    variance: float
    has_errors: bool
    floor: float = 0.0  # values that are tied at some time would otherwise take σ²(t) to zero there
    shape_sd: float = 1.0  # the prior sd of each entry of ``shape``, as EM chose it
    df: float = 0.0  # how many of them the data determine
    typical: float = 1.0  # the geometric mean of σ²(t) + error²

    @property
    def share(self) -> float:
        """Takes the kernels' σ² to the user's."""
        return self.variance / self.typical

    def design(self, positions: Array) -> Array:
        """(len(positions), k): how log σ²(t) moves with each entry of ``shape``."""
        return self.basis.sparse_design(positions) @ self.modes

    def at(self, positions: Array) -> Array:
        if not len(self.shape):
            return np.full(len(positions), self.variance)
        return self.variance * np.exp(self.basis.sparse_design(positions) @ (self.modes @ self.shape)) + self.floor

    def relative(self, positions: Array, errors: Array | None) -> Array:
        return (self.at(positions) + (0.0 if errors is None else errors**2)) / self.typical

    def centred(self, positions: Array, errors: Array | None) -> Noise:
        """With ``typical`` taken from these observations."""
        return replace(self, typical=self.typical * float(np.exp(np.log(self.relative(positions, errors)).mean())))


def random_walk_modes(basis: Basis, positions: Array) -> Array:
    """Independent N(0, sd²) amounts of these make a random walk of the coefficients, with steps of that sd."""
    if basis.periodic:
        identity = np.eye(basis.size)
        steps = identity - np.roll(identity, 1, axis=0)
        values, vectors = np.linalg.eigh(steps.T @ steps)
        # The symmetric root, since pairs of equal eigenvalues leave eigh free to differ between machines.
        modes = ((vectors[:, 1:] / np.sqrt(values[1:])) @ vectors[:, 1:].T) @ np.linalg.qr(steps.T[:, 1:])[0]
    else:
        modes = np.tri(basis.size, basis.size - 1, -1)
    return modes - basis.sparse_design(positions).mean(axis=0) @ modes
