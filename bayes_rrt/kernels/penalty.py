"""The roughness penalty α₀∫μ''² + Σ α_k∫ξ_k''², with ξ_k = √λ_k φ_k.

The paper penalises φ_k. On ξ_k the penalty is quadratic in what EM updates, and α_k is the paper's over λ_k.
"""

from typing import NamedTuple

import numpy as np

from .._support import Array
from .jit import helper, kernel
from .small_matrices import diagonalise, inner_products, product


class Penalty(NamedTuple):
    smoothing: Array  # (1 + d,): α on the standardised scale, the mean's first
    roughness: Array  # Ω
    gram: Array  # J
    pilot: Array  # the mean is pilot + θ
    effects: Array  # (q,): α for each effect
    constant: Array  # (q,): the effects that are the same at all times
    edges: Array  # where each outcome's rows of the coefficients start, and where the last end
    relative: Array  # (p, 2 + q): by row, what multiplies the α of the mean, of the loadings and of each effect

    @property
    def alphas(self) -> Array:
        """(p, 1 + d + q): the α of each coefficient."""
        counts = [1, len(self.smoothing) - 1, *[1] * len(self.effects)]
        return np.repeat(self.relative, counts, axis=1) * np.append(self.smoothing, self.effects)

    @property
    def is_uniform(self) -> bool:
        """Whether all components share one α, so that the penalty does not change when Ξ is rotated."""
        return len(set(self.smoothing[1:].tolist())) < 2


@helper
def with_pilot(pilot: Array, coefficients: Array) -> Array:
    whole = coefficients.copy()
    for j in range(len(whole)):
        whole[j, 0] += pilot[j]
    return whole


@kernel
def penalty_and_gradient(penalty: Penalty, coefficients: Array) -> tuple[float, Array]:
    """For any rotation of Ξ: α_k goes to the k-th principal axis, not to the k-th column."""
    smoothing, (p, columns) = penalty.smoothing, coefficients.shape
    if not np.any(smoothing):
        return 0.0, np.zeros((p, columns))
    axes, unequal = with_pilot(penalty.pilot, coefficients), bool(np.any(smoothing[1:] != smoothing[-1]))
    eigenvalues, rotation = _sorted_axes(axes, penalty.gram, unequal)
    axes = product(axes, rotation)
    gradient, value = product(penalty.roughness, axes), 0.0
    for j, a in np.ndindex(p, columns):
        gradient[j, a] *= penalty.relative[j, min(a, 1)]
        value += smoothing[a] * axes[j, a] * gradient[j, a]
    overlap = product(axes.T.copy(), gradient)
    gradient *= 2 * smoothing
    if unequal:  # moving one axis turns the others, which trades roughness between unequal penalties
        mapped = product(penalty.gram, axes)
        for a, b in np.ndindex(columns, columns):
            if a and b and eigenvalues[a] != eigenvalues[b]:
                turn = 2 * (smoothing[a] - smoothing[b]) * overlap[a, b] / (eigenvalues[a] - eigenvalues[b])
                for j in range(p):
                    gradient[j, a] += turn * mapped[j, b]
    return value, product(gradient, rotation.T.copy())


@kernel
def effect_penalty(penalty: Penalty, effects: Array) -> tuple[float, Array]:
    """The effects' share of the penalty, and its gradient."""
    gradient, value = product(penalty.roughness, effects), 0.0
    for j, k in np.ndindex(effects.shape):
        alpha = penalty.effects[k] * penalty.relative[j, 2 + k]
        value += alpha * effects[j, k] * gradient[j, k]
        gradient[j, k] *= 2 * alpha
    return value, gradient


@helper
def _sorted_axes(coefficients: Array, gram: Array, rotate: bool) -> tuple[Array, Array]:
    """Eigenvalues of the loadings, falling, and the rotation to them; the mean's column stays put."""
    columns = coefficients.shape[1]
    eigenvalues, rotation = np.zeros(columns), np.zeros((columns, columns))
    for a in range(1 if rotate else columns):
        rotation[a, a] = 1.0
    if rotate:
        values, vectors = (inner_products(coefficients[:, 1:].copy(), gram), np.empty((columns - 1, columns - 1)))
        diagonalise(values, vectors)
        for k in range(columns - 1):
            place = 1
            for j in range(columns - 1):
                place += values[j, j] > values[k, k] or (values[j, j] == values[k, k] and j < k)
            eigenvalues[place] = values[k, k]
            for a in range(columns - 1):
                rotation[a + 1, place] = vectors[a, k]
    return eigenvalues, rotation
