"""The roughness penalty of a given basis and pilot mean."""

import numpy as np

from .._support import Array
from ..kernels.penalty import Penalty, sorted_axes
from .space import Space


def make_penalty(space: Space, strengths: Array) -> Penalty:
    basis = space.basis
    return Penalty(np.array(strengths, dtype=float), basis.roughness.copy(), basis.gram.copy(), space.pilot.copy())


def to_axes(penalty: Penalty, coefficients: Array) -> Array:
    """The rotation of the loadings in which column k is the one that α_k penalises."""
    _, rotation = sorted_axes(coefficients, penalty.gram, True)
    return coefficients @ rotation
