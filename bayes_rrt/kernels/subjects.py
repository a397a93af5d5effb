"""The density of subjects given all the weights, for the PyMC graph. core/nested.py has the model."""

import math

import numpy as np

from .._support import Array
from .jit import helper, kernel
from .small_matrices import inner_products, product, sweep


@helper
def _eliminate(matrix: Array, precision: float) -> float:
    """Scores with this prior precision. The log determinant is relative to the prior's."""
    for a in range(1, len(matrix)):
        matrix[a, a] += precision
    return sweep(matrix) - (len(matrix) - 1) * math.log(precision)


@helper
def _conditional_moments(swept: Array, moments: Array, weight: float) -> Array:
    """E[weight · y yᵀ] once the eliminated scores are added to y, from E[y yᵀ] without them."""
    maps = -swept
    maps[:, 0] = 0.0  # transposed, as inner_products takes it
    maps[0, 0] = 1.0
    found = weight * inner_products(maps, moments)
    found[1:, 1:] -= swept[1:, 1:]
    return found


@kernel
def subject_densities(
    subjects: Array, inner: Array, weights: Array, factor: Array, subject_weights: Array, cotangent: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Each subject's log density, less what the curves' sizes add; then the slopes of their sum under ``cotangent``.

    ``inner`` is in the scores within subjects, and ``factor`` takes a subject's standard Normal vector to those. A
    curve whose subject is −1 does not count.
    """
    count, size = len(subject_weights), inner.shape[1]
    swept, totals, densities = inner.copy(), np.zeros((count, size, size)), np.zeros(count)
    shared, moments = np.eye(size), np.zeros((count, size, size))
    shared[1:, 1:] = factor
    unit, by_factor, by_subject = np.eye(size), np.zeros((size, size)), np.zeros(count)
    unit[0, 0] = 0.0
    for i, s in enumerate(subjects):
        if s >= 0:
            log_determinant = _eliminate(swept[i], 1.0)
            densities[s] -= 0.5 * log_determinant
            totals[s] += weights[i] * (swept[i] + unit)
    for s in range(count):
        own = inner_products(shared, totals[s])
        log_determinant = _eliminate(own, subject_weights[s])
        densities[s] -= 0.5 * (log_determinant + own[0, 0])
        standard = _conditional_moments(own, np.eye(size) - unit, 1.0)
        by_subject[s] = 0.5 * cotangent[s] * ((size - 1) / subject_weights[s] - np.sum(standard * unit))
        by_factor -= cotangent[s] * product(product(totals[s], shared), standard)
        moments[s] = inner_products(shared.T.copy(), standard)
    by_inner, by_weight = np.zeros(inner.shape), np.zeros(len(inner))
    for i, s in enumerate(subjects):
        if s >= 0:
            by_inner[i] = -0.5 * cotangent[s] * _conditional_moments(swept[i], moments[s], weights[i])
            by_weight[i] = -0.5 * cotangent[s] * np.sum((swept[i] + unit) * moments[s])
    return densities, by_inner, by_weight, by_factor[1:, 1:].copy(), by_subject
