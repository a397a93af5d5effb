"""Linear algebra inside kernels, for matrices so small or so banded that a LAPACK call costs more."""

import math

import numpy as np

from .._support import Array
from .jit import helper, kernel


@helper
def product(left: Array, right: Array) -> Array:
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k] != 0.0:
                for j in range(right.shape[1]):
                    result[i, j] += left[i, k] * right[k, j]
    return result


@helper
def inner_products(columns: Array, metric: Array) -> Array:
    """columnsᵀ · metric · columns."""
    return product(columns.T.copy(), product(metric, columns))


@helper
def sweep(matrix: Array) -> float:
    """Eliminate all but row 0 in place, and return the log of their determinant.

    From a curve's inner products that leaves its distance in the corner, ẑ in column 0, and −V⁻¹.
    """
    size, log_determinant = len(matrix), 0.0
    for k in range(1, size):
        pivot = matrix[k, k]
        log_determinant += math.log(pivot)
        for a in range(size):
            for b in range(size):
                if a != k and b != k:
                    matrix[a, b] -= matrix[a, k] * matrix[k, b] / pivot
        for a in range(size):
            matrix[a, k] = matrix[k, a] = matrix[a, k] / pivot
        matrix[k, k] = -1 / pivot
    return log_determinant


@helper
def diagonalise(matrix: Array, vectors: Array) -> None:
    """Jacobi's method in place: eigenvalues end on the diagonal, eigenvectors in the columns."""
    size = len(matrix)
    for a in range(size):
        for b in range(size):
            vectors[a, b] = 1.0 if a == b else 0.0
    for _ in range(50):
        rotated = False
        for a in range(size - 1):
            for b in range(a + 1, size):
                off = matrix[a, b]
                if not abs(off) > 1e-16 * (abs(matrix[a, a]) + abs(matrix[b, b])):
                    continue
                rotated = True
                gap = (matrix[b, b] - matrix[a, a]) / (2 * off)
                tangent = math.copysign(1.0, gap) / (abs(gap) + math.sqrt(gap * gap + 1))
                cosine = 1 / math.sqrt(tangent * tangent + 1)
                sine = tangent * cosine
                matrix[a, a] -= tangent * off
                matrix[b, b] += tangent * off
                matrix[a, b] = matrix[b, a] = 0.0
                for k in range(size):
                    if k != a and k != b:
                        x, y = matrix[k, a], matrix[k, b]
                        matrix[k, a] = matrix[a, k] = cosine * x - sine * y
                        matrix[k, b] = matrix[b, k] = sine * x + cosine * y
                    x, y = vectors[k, a], vectors[k, b]
                    vectors[k, a], vectors[k, b] = cosine * x - sine * y, sine * x + cosine * y
        if not rotated:
            return


@helper
def square_root(matrix: Array) -> Array:
    """The symmetric root of a positive semi-definite matrix."""
    values, vectors = matrix.copy(), np.empty(matrix.shape)
    diagonalise(values, vectors)
    for k in range(len(values)):
        values[k, k] = math.sqrt(max(values[k, k], 0.0))
    return from_spectrum(values, vectors)


@helper
def from_spectrum(values: Array, vectors: Array) -> Array:
    """The inverse of :func:`diagonalise`."""
    size, matrix = len(values), np.zeros(values.shape)
    for k, a, b in np.ndindex(size, size, size):
        matrix[a, b] += values[k, k] * vectors[a, k] * vectors[b, k]
    return matrix


@helper
def solve_in_place(entries: Array, first: Array, origins: Array, vector: Array) -> None:
    """Cholesky solve of a skyline matrix, so that bands and cyclic bands cost linear time and memory.

    ``entries`` holds each row in turn, from column ``first`` to the diagonal, with entry (i, j) at ``origins[i] + j``.
    The factor's diagonal is held inverted. Unsigned indices spare the inner loops a test for negative ones.
    """
    size = len(vector)
    for i in range(size):
        own, value = origins[i], vector[i]
        for j in range(first[i], i + 1):
            start, other = max(first[i], first[j]), origins[j]
            total, left, right = entries[own + j], np.uintp(own + start), np.uintp(other + start)
            for k in range(np.uintp(j - start)):
                total -= entries[left + k] * entries[right + k]
            if j < i:
                entries[own + j] = total * entries[other + j]
                value -= entries[own + j] * vector[j]
            else:  # a pivot lost to rounding leaves its unknown at zero
                entries[own + i] = 1 / math.sqrt(total) if total > 0.0 else 0.0
        vector[i] = value * entries[own + i]
    for i in range(size - 1, -1, -1):
        own = origins[i]
        vector[i] = value = vector[i] * entries[own + i]
        for j in range(first[i], i):
            vector[np.uintp(j)] -= entries[np.uintp(own + j)] * value


@kernel
def times_by_curve(matrices: Array, curve: Array, rows: Array) -> Array:
    """Each row times its own curve's symmetric matrix."""
    result = np.empty(rows.shape)
    for r in range(len(rows)):
        own = np.uintp(curve[r])
        for a in range(rows.shape[1]):
            total = 0.0
            for b in range(rows.shape[1]):
                total += matrices[own, a, b] * rows[r, b]
            result[r, a] = total
    return result
