"""The M step, with parameter expansion.

The paper updates θ, then Ξ, then σ², each from the old values. Here θ and Ξ solve one banded system. Then the
mean and scatter of the scores and the mean of the weights, which the model fixes at 0, I and 1, are estimated
too and absorbed into θ, Ξ and σ². Each move raises the same expected log-likelihood, so the fixed points are
the paper's, and far fewer iterations reach them.
"""

import math

import numpy as np

from .._support import Array
from .expectation import Expectation
from .features import Packed
from .jit import kernel
from .mixture import JOINT
from .penalty import Penalty, with_pilot
from .projection import normal_matrix, pair, residual_sum
from .small_matrices import diagonalise, inner_products, product, solve_in_place, square_root


@kernel
def maximisation(
    packed: Packed,
    sums: Expectation,
    n: float,
    n_observations: float,
    penalty: Penalty,
    coefficients: Array,
    noise_variance: float,
    nu: float,
    law: int,
    tied: tuple[bool, bool],
    noise_fixed: bool,
) -> tuple[Array, float]:
    """New coefficients and σ². ``n`` counts the curves.

    ``penalty`` is the one in force at this σ². ``tied`` says whether the mean's, and the loadings', varies as 1/σ².
    """
    mean_tied, loadings_tied = tied
    totals, score_totals = sums.totals, sums.score_totals
    updated = _least_squares(packed, totals, penalty, coefficients, noise_variance)
    p, columns = len(updated), len(penalty.strengths)
    if noise_fixed:
        return _absorb_scores(updated, score_totals, n, penalty) if columns > 1 else updated, noise_variance
    squares, _ = residual_sum(packed, totals, updated)
    if mean_tied or loadings_tied:
        mean_cost, loading_cost = _costs(updated, penalty)
        squares += 2 * noise_variance * (mean_tied * mean_cost + loadings_tied * loading_cost)
        strengths = penalty.strengths.copy()
        for a in range(len(strengths)):
            if loadings_tied if a else mean_tied:
                strengths[a] *= noise_variance * n_observations / squares
        penalty = Penalty(strengths, penalty.roughness, penalty.gram, penalty.pilot, penalty.effects, penalty.constant)
    noise_variance = squares / n_observations
    if columns > 1:
        updated = _absorb_scores(updated, score_totals, n, penalty)
    if nu < math.inf:
        noise_weight, score_weight = _mean_weights(updated, sums, n, penalty, nu, law, tied)
        noise_variance /= noise_weight
        for j in range(p):
            for a in range(1, columns):
                updated[j, a] /= math.sqrt(score_weight)
    return updated, noise_variance


@kernel
def _costs(coefficients: Array, penalty: Penalty) -> tuple[float, float]:
    """The mean's penalty and the loadings'."""
    roughness, loading_cost = inner_products(with_pilot(penalty, coefficients), penalty.roughness), 0.0
    for a in range(1, len(penalty.strengths)):
        loading_cost += penalty.strengths[a] * roughness[a, a]
    return max(penalty.strengths[0] * roughness[0, 0], 0.0), max(loading_cost, 0.0)


@kernel
def _mean_weights(
    coefficients: Array, sums: Expectation, n: float, penalty: Penalty, nu: float, law: int, tied: tuple[bool, bool]
) -> tuple[float, float]:
    """The best means of the noise's and the scores' weights, given what absorbing them does to the penalty."""
    mean_tied, loadings_tied = tied
    mean_cost, loading_cost = _costs(coefficients, penalty) if mean_tied or penalty.strengths[-1] > 0 else (0.0, 0.0)
    score_weight = (sums.score_totals[0] + 2 * loading_cost / nu) / n
    if law == JOINT and not loadings_tied:
        return score_weight, score_weight
    cost = mean_cost if mean_tied else 0.0  # what grows as σ² falls; under joint tails the loadings fall with it
    if law != JOINT and loadings_tied:
        cost += loading_cost / score_weight
    noise_weight = sums.noise_weight / n
    noise_weight *= 2 / (1 + math.sqrt(1 + 8 * cost * noise_weight / (n * nu)))
    return noise_weight, noise_weight if law == JOINT else score_weight


@kernel
def _least_squares(
    packed: Packed, totals: Array, penalty: Penalty, coefficients: Array, noise_variance: float
) -> Array:
    p, columns = coefficients.shape
    matrix = normal_matrix(packed, totals, p, columns)
    pull = residual_sum(packed, totals, coefficients)[1]
    rough = product(penalty.roughness, with_pilot(penalty, coefficients))
    step, shapes = np.empty(p * columns), len(penalty.strengths)
    for a in range(columns):
        strength = penalty.strengths[a] if a < shapes else penalty.effects[a - shapes]
        # Damping the step, not the estimate, keeps a coefficient that a fold has no data for where it was.
        damping = 0.0
        for j in range(p):
            damping += 1e-13 * matrix[j * columns + a, j * columns + a] / p
        for j in range(p):
            step[j * columns + a] = pull[j, a] - 2 * noise_variance * strength * rough[j, a]
            matrix[j * columns + a, j * columns + a] += damping
            for k in range(p if strength > 0 else 0):
                matrix[j * columns + a, k * columns + a] += 2 * noise_variance * strength * penalty.roughness[j, k]
    for a in range(shapes, columns):
        if penalty.constant[a - shapes]:
            _merge(matrix, step, a, columns)
    solve_in_place(matrix, step)
    updated = coefficients.copy()
    for j in range(p):
        for a in range(columns):
            merged = a >= shapes and penalty.constant[a - shapes]
            updated[j, a] += step[(p - 1 if merged else j) * columns + a]
    return updated


@kernel
def _merge(matrix: Array, vector: Array, a: int, columns: int) -> None:
    """Make one unknown of all those of column ``a``. It comes last among them, which keeps the band."""
    last = len(vector) - columns + a
    for row in range(a, last, columns):
        for k in range(len(vector)):
            matrix[last, k] += matrix[row, k]
            matrix[row, k] = 0.0
        for k in range(len(vector)):
            matrix[k, last] += matrix[k, row]
            matrix[k, row] = 0.0
        vector[last] += vector[row]
        matrix[row, row], vector[row] = 1.0, 0.0


@kernel
def _absorb_scores(coefficients: Array, score_totals: Array, n: float, penalty: Penalty) -> Array:
    """Write z = shifts · (1, covariates) + root · z' for the best of both, and return the coefficients of z'."""
    d, columns = len(penalty.strengths) - 1, coefficients.shape[1]
    roughness = inner_products(with_pilot(penalty, coefficients), penalty.roughness)
    known, count = np.zeros(columns, np.int64), 1  # the columns that can take up a shift
    for k in range(len(penalty.effects)):
        if not penalty.constant[k]:
            known[count] = d + 1 + k
            count += 1
    system, shifts = np.zeros((count * d, count * d)), np.empty(count * d)
    for k in range(count):
        strength = 2 * (penalty.effects[known[k] - d - 1] if k else penalty.strengths[0])
        for a in range(d):
            shifts[k * d + a] = score_totals[pair(a + 1, known[k])] - strength * roughness[a + 1, known[k]]
            for b in range(d):
                system[k * d + a, k * d + b] = strength * roughness[a + 1, b + 1]
            for j in range(count):
                system[k * d + a, j * d + a] += score_totals[pair(known[k], known[j])]
    solve_in_place(system, shifts)
    change, centred, totals = np.zeros((columns, columns)), np.zeros((columns, d)), np.empty((columns, columns))
    for a in range(columns):
        change[a, a] = 1.0
        for b in range(columns):
            totals[a, b] = score_totals[pair(a, b)] / n
    rough = np.empty((d, d))
    for a in range(d):
        centred[a + 1, a] = 1.0
        for k in range(count):
            change[a + 1, known[k]], centred[known[k], a] = shifts[k * d + a], -shifts[k * d + a]
        for b in range(d):
            rough[a, b] = 2 * penalty.strengths[1] * roughness[a + 1, b + 1]
    scatter = inner_products(centred, totals)
    root = square_root(scatter)
    if penalty.strengths[1] > 0:  # the best scatter S solves S + S · rough · S / n = scatter
        values, vectors, shrunk = inner_products(root, rough), np.empty((d, d)), np.zeros((d, d))
        diagonalise(values, vectors)
        for k in range(d):
            factor = 2 / (1 + math.sqrt(1 + 4 * max(values[k, k], 0.0) / n))
            for a in range(d):
                for b in range(d):
                    shrunk[a, b] += factor * vectors[a, k] * vectors[b, k]
        root = square_root(inner_products(root, shrunk))
    for a in range(d):
        for b in range(d):
            change[a + 1, b + 1] = root[a, b]
    return product(coefficients, change)
