"""The roughness penalty of a given basis and pilot mean."""

import numpy as np

from .._support import Array
from ..kernels.penalty import Penalty
from .space import Space


def make_penalty(space: Space, smoothing: Array) -> Penalty:
    """Effects whose own α has not been learned take the mean's."""
    basis, constant = space.basis, space.constant_effects
    learned = None if space.terms is None else space.terms.smoothing
    effects = ~constant * (float(smoothing[0]) if learned is None else learned)
    shapes = np.array(smoothing, dtype=float)
    relative = np.repeat(space.relative_smoothing, np.diff(basis.edges), axis=0)
    matrices = (basis.roughness.copy(), basis.gram.copy(), space.pilot.copy())
    return Penalty(shapes, *matrices, effects, constant, basis.edges, relative)


def stiffness(roughness: Array, alphas: Array) -> Array:
    """The second derivative of a penalty with ``alphas`` (p, columns), in the flattened coefficients."""
    return 2 * alphas.reshape(-1, 1) * np.kron(roughness, np.eye(alphas.shape[1]))


def free_coordinates(edges: Array, constant: Array) -> Array:
    """Columns that span the flattened coefficients, whose ``constant`` columns do not vary within an outcome."""
    slots = np.arange(edges[-1] * len(constant)).reshape(edges[-1], -1)
    slots[:, constant] = slots[np.repeat(edges[:-1], np.diff(edges))][:, constant]
    return (slots.reshape(-1, 1) == np.unique(slots)).astype(float)


def to_axes(penalty: Penalty, coefficients: Array) -> Array:
    """The rotation of the loadings in which column k is the one that α_k penalises."""
    loadings = coefficients[:, 1:]
    if loadings.shape[1] < 2:
        return coefficients.copy()
    rotation = np.linalg.eigh(loadings.T @ penalty.gram @ loadings)[1][:, ::-1]
    signs = np.sign(rotation.max(axis=0) + rotation.min(axis=0) + 1e-300)  # loadings already on their axes stay put
    return np.concatenate([coefficients[:, :1], loadings @ (rotation * signs)], axis=1)
