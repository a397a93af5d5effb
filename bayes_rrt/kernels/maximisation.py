"""The M step, with parameter expansion.

The paper updates θ, then Ξ, then σ², each from the old values. Here θ and Ξ solve one banded system for each
outcome. Then the mean and scatter of the scores and the mean of the weights, which the model fixes at 0, I and 1, are
estimated too and absorbed into θ, Ξ and σ². Each move raises the same expected log-likelihood, so the fixed points are
the paper's, and far fewer iterations reach them.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._support import Array
from . import small_matrices
from .jit import Fields, helper, kernel
from .penalty import Penalty, with_pilot
from .projection import pair, residual_sum
from .small_matrices import inner_products, product, solve_in_place, square_root


class Rules(NamedTuple):
    """What stays the same from one M step to the next."""

    n: float  # curves
    n_observations: float
    nu: float
    joint: bool  # whether noise and scores share one weight
    mean_scales: bool  # whether the mean's penalty varies as 1/σ²
    loadings_scale: bool
    anchor: float  # the σ² at which a penalty that scales with it has the given α
    noise_fixed: bool


@lru_cache(maxsize=64)
def skyline_of(left: bytes, right: bytes, edges: bytes, constant: bytes, columns: int) -> Fields:
    """Where the normal matrix is not zero. The arrays come as bytes, so that they can be keys.

    It gives each coefficient's row, (p, columns), and each row's first column and origin, as ``solve_in_place`` takes
    them. The coefficients of a constant effect share the last of their rows, which keeps the band.
    """
    pairs, ends = np.sort([np.frombuffer(left, int), np.frombuffer(right, int)], axis=0), np.frombuffer(edges, int)
    unknowns, merged = np.arange(ends[-1] * columns).reshape(-1, columns), np.flatnonzero(np.frombuffer(constant, bool))
    merged += columns - len(constant)
    unknowns[:, merged] = unknowns[np.repeat(ends[1:] - 1, np.diff(ends))][:, merged]
    first, (lower, higher) = np.arange(unknowns.size), pairs[:, pairs[1] < ends[-1]]
    np.minimum.at(first, unknowns[higher], lower[:, None] * columns)
    lengths = np.arange(len(first)) + 1 - first
    return unknowns, first, np.cumsum(lengths) - lengths - first


@kernel
def maximisation(
    left: Array,
    right: Array,
    penalty_fields: Fields,
    rule_fields: Fields,
    skyline: Fields,
    coefficients: Array,
    variance: float,
    sums: Fields,
) -> tuple[Array, float, float]:
    """New coefficients and σ², and the penalty there. ``sums`` are the E step's."""
    penalty, rules, (noise_total, totals, score_totals) = Penalty(*penalty_fields), Rules(*rule_fields), sums[2:]
    (p, width), columns, n = coefficients.shape, len(penalty.smoothing), rules.n
    alphas = np.empty(width)  # of each column, at the present σ²
    _set_alphas(alphas, penalty, rules, variance)
    updated = _least_squares(left, right, totals, coefficients, variance, alphas, penalty, skyline)
    roughness = _roughness(penalty, updated, alphas)
    if not rules.noise_fixed:
        mean_cost, loading_cost, _ = _costs(alphas, roughness, columns)
        scaled_cost = rules.mean_scales * mean_cost + rules.loadings_scale * loading_cost
        variance = (residual_sum(left, right, totals, updated)[0] + 2 * variance * scaled_cost) / rules.n_observations
        _set_alphas(alphas, penalty, rules, variance)
    if columns > 1:
        updated = product(updated, _absorb_scores(score_totals, n, alphas, roughness, penalty.constant))
        roughness = _roughness(penalty, updated, alphas)
    score_weight = 1.0
    if rules.nu < math.inf and not rules.noise_fixed:
        mean_cost, loading_cost, _ = _costs(alphas, roughness, columns)
        noise_weight, score_weight = _mean_weights(noise_total, score_totals[0], mean_cost, loading_cost, rules)
        variance /= noise_weight
        _set_alphas(alphas, penalty, rules, variance)
        for j in range(p):
            for a in range(1, columns):
                updated[j, a] /= math.sqrt(score_weight)
    mean_cost, loading_cost, effect_cost = _costs(alphas, roughness, columns)
    return updated, variance, mean_cost + loading_cost / score_weight + effect_cost


@helper
def _set_alphas(alphas: Array, penalty: Penalty, rules: Rules, variance: float) -> None:
    columns = len(penalty.smoothing)
    for a in range(len(alphas)):
        if a >= columns:
            alphas[a] = penalty.effects[a - columns]
        else:
            scaled = rules.loadings_scale if a else rules.mean_scales
            alphas[a] = penalty.smoothing[a] * (rules.anchor / variance if scaled else 1.0)


@helper
def _roughness(penalty: Penalty, coefficients: Array, alphas: Array) -> Array:
    """(2 + q, width, width): the columns' inner products under the mean's penalty, the loadings' and each effect's."""
    (p, width), relative = coefficients.shape, penalty.relative
    products = np.zeros((relative.shape[1], width, width))
    if not np.any(alphas):
        return products
    whole = with_pilot(penalty.pilot, coefficients)
    mapped = product(penalty.roughness, whole)
    for group in range(len(products)):
        for j in range(p):
            for a in range(width):
                weighted = relative[j, group] * whole[j, a]
                for b in range(width):
                    products[group, a, b] += weighted * mapped[j, b]
    return products


@helper
def _group(a: int, columns: int) -> int:
    """Of column ``a``, where the mean and the loadings have so many ``columns``."""
    return min(a, 1) if a < columns else 2 + a - columns


@helper
def _costs(alphas: Array, roughness: Array, columns: int) -> tuple[float, float, float]:
    """The mean's penalty, the loadings' and the effects'."""
    loadings = effects = 0.0
    for a in range(1, len(alphas)):
        if a < columns:
            loadings += alphas[a] * roughness[1, a, a]
        else:
            effects += alphas[a] * roughness[_group(a, columns), a, a]
    return max(alphas[0] * roughness[0, 0, 0], 0.0), max(loadings, 0.0), effects


@helper
def _mean_weights(
    noise_total: float, score_total: float, mean_cost: float, loading_cost: float, rules: Rules
) -> tuple[float, float]:
    """The best means of the noise's and the scores' weights, given what absorbing them does to the penalty."""
    score_weight = (score_total + 2 * loading_cost / rules.nu) / rules.n
    if rules.joint and not rules.loadings_scale:
        return score_weight, score_weight
    # What grows as σ² falls; under joint tails the loadings fall with it.
    cost = mean_cost if rules.mean_scales else 0.0
    if not rules.joint and rules.loadings_scale:
        cost += loading_cost / score_weight
    noise_weight = noise_total / rules.n
    noise_weight *= 2 / (1 + math.sqrt(1 + 8 * cost * noise_weight / (rules.n * rules.nu)))
    return noise_weight, noise_weight if rules.joint else score_weight


@helper
def _least_squares(
    left: Array,
    right: Array,
    totals: Array,
    coefficients: Array,
    variance: float,
    alphas: Array,
    penalty: Penalty,
    skyline: Fields,
) -> Array:
    """The normal matrix is Σ B_iᵀB_i ⊗ E[u y yᵀ], with the coefficients flattened, plus the penalty."""
    (p, columns), roughness, edges = coefficients.shape, penalty.roughness, penalty.edges
    slope = residual_sum(left, right, totals, coefficients)[1]
    rough = product(roughness, with_pilot(penalty.pilot, coefficients)) if np.any(alphas) else coefficients  # times 0
    (unknowns, first, origins), step = skyline, np.zeros(p * columns)
    entries = np.zeros(origins[-1] + len(step))
    for f in range(len(left)):
        for a in range(columns if right[f] < p else 0):
            for b in range(columns):
                row, column = unknowns[left[f], a], unknowns[right[f], b]
                total = totals[np.uintp(pair(a, b)), f] * (2.0 if row == column else 1.0)
                entries[np.uintp(origins[np.uintp(max(row, column))] + min(row, column))] += total
    for outcome in range(len(edges) - 1):
        start, stop = edges[outcome], edges[outcome + 1]
        for a in range(columns):
            # Damping the step, not the estimate, keeps a coefficient that a fold has no data for where it was.
            damping, group = 0.0, _group(a, len(penalty.smoothing))
            stiffness = 2 * variance * alphas[a] * penalty.relative[start, group]
            for row in range(start * columns + a, stop * columns, columns):
                damping += 1e-13 * entries[origins[row] + row] / (stop - start)
            for j in range(start, stop):
                row = j * columns + a
                step[unknowns[j, a]] += slope[j, a] - stiffness * rough[j, a]
                entries[origins[row] + row] += damping
                for k in range(j - (row - first[row]) // columns, j + 1):
                    entries[origins[row] + k * columns + a] += stiffness * roughness[j, k]
    solve_in_place(entries, first, origins, step)
    updated = np.empty((p, columns))
    for j in range(p):
        for a in range(columns):
            updated[j, a] = coefficients[j, a] + step[unknowns[j, a]]
    return updated


@helper
def _absorb_scores(score_totals: Array, n: float, alphas: Array, roughness: Array, constant: Array) -> Array:
    """Write z = shifts · (1, covariates) + root · z' for the best of both; return the map to the coefficients of z'."""
    d, columns = len(alphas) - len(constant) - 1, len(alphas)
    known, count = np.zeros(columns, np.int64), 1  # the columns that can take up a shift
    for k in range(len(constant)):
        if not constant[k]:
            known[count] = d + 1 + k
            count += 1
    system, shifts = np.zeros(pair(count * d, 0)), np.empty(count * d)
    origins = np.zeros(count * d, np.int64)
    for k in range(count):
        alpha, group = 2 * alphas[known[k]], _group(known[k], d + 1)
        for a in range(d):
            origins[k * d + a] = pair(k * d + a, 0)
            shifts[k * d + a] = score_totals[pair(a + 1, known[k])] - alpha * roughness[group, a + 1, known[k]]
            for b in range(a + 1):
                system[pair(k * d + a, k * d + b)] = alpha * roughness[group, a + 1, b + 1]
            for j in range(k + 1):
                system[pair(k * d + a, j * d + a)] += score_totals[pair(known[k], known[j])]
    solve_in_place(system, np.zeros(count * d, np.int64), origins, shifts)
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
            rough[a, b] = 2 * alphas[1] * roughness[1, a + 1, b + 1]
    scatter = inner_products(centred, totals)
    root = square_root(scatter)
    if alphas[1] > 0:  # the best scatter S solves S + S · rough · S / n = scatter
        values, vectors = inner_products(root, rough), np.empty((d, d))
        small_matrices.diagonalise(values, vectors)
        for k in range(d):
            values[k, k] = 2 / (1 + math.sqrt(1 + 4 * max(values[k, k], 0.0) / n))
        root = square_root(inner_products(root, small_matrices.from_spectrum(values, vectors)))
    for a in range(d):
        for b in range(d):
            change[a + 1, b + 1] = root[a, b]
    return change
