"""Predicted trajectories and their variances at single times, where only a few basis functions are not zero."""

import numpy as np

from .._support import Array
from .jit import kernel


@kernel
def evaluate_live(functions: Array, heights: Array, coefficients: Array) -> Array:
    """(rows, columns): the splines with ``coefficients`` (p, columns)."""
    values = np.empty((len(heights), coefficients.shape[1]))
    for row in range(len(heights)):
        for a in range(coefficients.shape[1]):
            total = 0.0
            for j in range(heights.shape[1]):
                total += heights[row, j] * coefficients[np.uintp(functions[row, j]), a]
            values[row, a] = total
    return values


@kernel
def estimation_variances(
    curve: Array,
    functions: Array,
    heights: Array,
    loadings: Array,
    known: Array,
    of_scores: Array,
    crossed: Array,
    covariance: Array,
) -> Array:
    """For each row, of Σ height · (coefficients[function] @ known), when the coefficients and the scores have errors.

    ``covariance`` is that of the flattened coefficients. By curve, ``of_scores`` (d, d) is that of the scores' errors,
    and ``crossed`` (d, p) is between those and the curve's own coefficients.
    """
    variances, width = np.empty(len(curve)), known.shape[1]
    block, last_curve, last_function = np.empty((heights.shape[1], heights.shape[1])), -1, -1
    for row in range(len(curve)):
        i, total = curve[row], 0.0
        if i != last_curve or functions[row, 0] != last_function:
            last_curve, last_function = i, functions[row, 0]  # rows of one curve and span share this block
            for j in range(len(block)):
                for k in range(j + 1):
                    left, right, entry = np.uintp(functions[row, j] * width), np.uintp(functions[row, k] * width), 0.0
                    for a in range(np.uintp(width)):
                        for b in range(np.uintp(width)):
                            entry += known[i, a] * covariance[left + a, right + b] * known[i, b]
                    block[j, k] = entry if j == k else 2 * entry
        for j in range(len(block)):
            for k in range(j + 1):
                total += heights[row, j] * block[j, k] * heights[row, k]
        for a in range(loadings.shape[1]):
            through = 0.0
            for b in range(loadings.shape[1]):
                through += of_scores[i, a, b] * loadings[row, b]
            for j in range(len(block)):
                through += 2 * crossed[i, a, np.uintp(functions[row, j])] * heights[row, j]
            total += through * loadings[row, a]
        variances[row] = max(total, 0.0)
    return variances
