"""The model's parameters on the standardised scale, and their identified form."""

from typing import NamedTuple

import numpy as np

from .._support import Array, matrix_function
from .basis import Basis


class Parameters(NamedTuple):
    coefficients: Array  # (p, 1 + d): the mean's θ, less the pilot, then the loadings Ξ
    noise_variance: float  # σ²
    nu: float
    effects: Array = np.empty((0, 0))  # (p, q): of the standardised covariates

    @property
    def columns(self) -> Array:
        """As the kernels take them: the mean, the loadings, then any effects."""
        return np.hstack([self.coefficients, self.effects]) if self.effects.size else self.coefficients

    def with_columns(self, columns: Array, noise_variance: float) -> "Parameters":
        if not self.effects.size:
            return Parameters(columns, noise_variance, self.nu)
        cut = self.coefficients.shape[1]
        return Parameters(columns[:, :cut].copy(), noise_variance, self.nu, columns[:, cut:].copy())

    def means(self, covariates: Array) -> Array:
        """The mean's coefficients at ``covariates`` (..., q); with no effects, the one mean."""
        return self.coefficients[:, 0] + (covariates @ self.effects.T if self.effects.size else 0.0)

    @property
    def n_components(self) -> int:
        return self.coefficients.shape[1] - 1

    def flat(self) -> Array:
        """The columns by row, then log σ²: the coordinates of every gradient."""
        return np.append(self.columns, np.log(self.noise_variance))

    def at(self, flat: Array) -> "Parameters":
        columns = flat[:-1].reshape(len(self.coefficients), -1).copy()
        return self.with_columns(columns, float(np.exp(np.clip(flat[-1], -600, 600))))

    def rescaled(self, loadings: float | Array, noise: float) -> "Parameters":
        """With the eigenvalues and σ² multiplied by these factors."""
        coefficients = self.coefficients.copy()
        coefficients[:, 1:] *= np.sqrt(loadings)
        return self._replace(coefficients=coefficients, noise_variance=float(self.noise_variance * noise))


class Axes(NamedTuple):
    eigenvalues: Array  # (..., d), falling: the paper's Λ
    components: Array  # (..., p, d), orthonormal in L²: the paper's H
    rotation: Array  # (..., d, d), with Ξ @ rotation = H Λ^½


def principal_axes(basis: Basis, loadings: Array, reference: Array | None = None) -> Axes:
    """Eigenvalues and components of ΞΞᵀ, signed by the basis's rule or to agree with ``reference``."""
    left, singular, right = np.linalg.svd(basis.gram_root @ loadings, full_matrices=False)
    components = basis.orthonormal @ left
    contrast = basis.sign_contrast[:, None] if reference is None else basis.gram @ reference
    signs = np.where((components * contrast).sum(axis=-2, keepdims=True) < 0, -1.0, 1.0)
    return Axes(singular**2, components * signs, np.swapaxes(right, -1, -2) * signs)


def aligned(basis: Basis, parameters: Parameters) -> Parameters:
    """The same model with loading k equal to √λ_k φ_k."""
    coefficients = parameters.coefficients.copy()
    coefficients[:, 1:] = coefficients[:, 1:] @ principal_axes(basis, coefficients[:, 1:]).rotation
    return parameters._replace(coefficients=coefficients)


def turned_toward(parameters: Parameters, target: Parameters, gram: Array) -> Parameters:
    """The same model, with its loadings as near to those of ``target`` as a rotation can bring them."""
    mean, loadings = np.split(parameters.coefficients, [1], axis=1)
    left, _, right = np.linalg.svd(loadings.T @ gram @ target.coefficients[:, 1:])
    return parameters._replace(coefficients=np.hstack([mean, loadings @ left @ right]))


def strongest(fitted: Parameters, d: int, gram: Array) -> Parameters:
    """With the d components that stand out most from the noise."""
    mean, loadings = np.split(fitted.coefficients, [1], axis=1)
    axes = np.linalg.eigh(loadings.T @ gram @ loadings)[1][:, ::-1]
    return fitted._replace(coefficients=np.hstack([mean, loadings @ axes[:, :d]]))


class Draws(NamedTuple):
    """Many parameter values: posterior draws, bootstrap fits, or draws from the sandwich's Normal distribution."""

    coefficients: Array  # (draws, p, 1 + d), with loading k equal to √λ_k φ_k
    noise_variance: Array
    nu: Array
    effects: Array = np.empty((0, 0, 0))  # (draws, p, q)
    dispersions: Array = np.empty((0, 0))  # (draws, outcomes), if any θ was drawn
    shares: Array = np.empty((0, 0, 0))  # (draws, d, d): of the subjects, in a posterior that has them

    @property
    def size(self) -> int:
        return len(self.nu)

    def one(self, index: int) -> Parameters:
        plain = Parameters(self.coefficients[index].copy(), float(self.noise_variance[index]), float(self.nu[index]))
        return plain._replace(effects=self.effects[index].copy()) if self.effects.size else plain

    def dispersions_at(self, index: int) -> Array:
        return self.dispersions[index] if self.dispersions.size else np.empty(0)

    def with_subjects(self, factors: Array) -> "Draws":
        """From loadings within subjects, and (draws, d, d) factors that take them to the loadings between."""
        roots = matrix_function(factors @ factors.mT, lambda odds: (1 + odds) ** 0.5)
        shares = matrix_function(factors @ factors.mT, lambda odds: odds / (1 + odds))
        coefficients = np.concatenate([self.coefficients[..., :1], self.coefficients[..., 1:] @ roots], axis=2)
        return self._replace(coefficients=coefficients, shares=shares)

    def share_at(self, index: int) -> Array:
        return self.shares[index] if self.shares.size else np.empty((0, 0))

    def thinned(self, most: int) -> "Draws":
        return self.take(np.linspace(0, self.size - 1, min(most, self.size)).astype(int))

    def take(self, positions: Array) -> "Draws":
        return Draws(*(field[positions] if len(field) else field for field in self))

    def aligned(self, basis: Basis, reference: Array) -> "Draws":
        coefficients = self.coefficients.copy()
        loadings = coefficients[..., 1:]
        rotation = principal_axes(basis, loadings, reference).rotation
        loadings[:] = loadings @ rotation
        shares = rotation.swapaxes(1, 2) @ self.shares @ rotation if self.shares.size else self.shares
        return self._replace(coefficients=coefficients, shares=shares)
