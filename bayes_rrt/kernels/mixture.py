"""One curve at a time, for any distribution of the weights.

The noise has weight u and the scores have weight u / r. Given the ratio r, the scores and u integrate in
closed form. So each case is a list of *nodes* (r, its posterior mass, E[u | r, x]): one node at r = 1 for the
paper's joint tails, one node for weights that are given, and a quadrature over log r for separate tails.
In the eigenbasis of ΞᵀBᵀBΞ/σ², a node costs O(d).
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .jit import helper
from .joint import DENSITY, SLOPE
from .projection import pair
from .small_matrices import diagonalise

# Numba drops the other branch of a test for None, so the paper's joint tails compile none of the rest.
Tails = int | None
JOINT, SEPARATE, GIVEN = None, 1, 2
NOISE, SCORE = 0, 1  # rows of anything that there is one of for each weight
RATIO, MASS, WEIGHT, NU_SLOPE = 0, 1, 2, 3  # columns of the nodes: r, its mass, E[u | r, x], the slope in ν
_MAX_NODES = 1024
_NEGLIGIBLE = 20.0  # the quadrature stops where the log integrand is this far below its peak


class Scratch(NamedTuple):
    matrix: Array  # (d, d)
    vectors: Array  # (d, d): the eigenbasis
    gains: Array  # (d,): eigenvalues of ΞᵀBᵀBΞ/σ²; 0 where the curve says nothing about a score
    projections: Array  # (d,): ΞᵀBᵀ(x − Bθ)/σ² in the eigenbasis
    by_node: Array  # (5 + 2d, _MAX_NODES): rows that let sums over the nodes vectorise
    nodes: Array  # (_MAX_NODES, 4)
    sums: Array  # (2, 1 + d, 1 + d): E[u y yᵀ] in the eigenbasis, under each weight


@helper
def new_scratch(d: int) -> Scratch:
    nodes, sums = np.empty((_MAX_NODES, 4)), np.empty((2, d + 1, d + 1))
    by_node = np.empty((5 + 2 * d, _MAX_NODES))
    return Scratch(np.empty((d, d)), np.empty((d, d)), np.empty(d), np.empty(d), by_node, nodes, sums)


@helper
def load_curve(inner: Array, lane: int, size: float, scratch: Scratch) -> float:
    """Fill the eigenbasis, gains and projections; return the residual distance, which no score can explain.

    The lanes must be loaded in turn: a curve with the same times as the one before keeps its eigenbasis.
    """
    matrix, vectors, gains, projections = scratch.matrix, scratch.vectors, scratch.gains, scratch.projections
    d, trace, repeated = len(gains), 0.0, lane > 0
    for a in range(d):
        trace += inner[pair(a + 1, a + 1), lane]
        for b in range(d):
            matrix[a, b] = inner[pair(a + 1, b + 1), lane]
            repeated = repeated and matrix[a, b] == inner[pair(a + 1, b + 1), lane - 1]
    if not repeated or trace == 0.0:  # a lane with no curve is passed over
        diagonalise(matrix, vectors)
        for k in range(d):
            gains[k] = matrix[k, k] if matrix[k, k] > max(1e-12 * trace, 1e-100) else 0.0
    residual, rank = inner[0, lane], 0
    for k in range(d):
        projections[k] = 0.0
        if gains[k] > 0.0:
            rank += 1
            for a in range(d):
                projections[k] -= vectors[a, k] * inner[pair(a + 1, 0), lane]
            residual -= projections[k] ** 2 / gains[k]
    return max(residual, 0.0) if rank != size else 0.0


@helper
def score_distance(gains: Array, projections: Array, ratio: float) -> tuple[float, float]:
    """The scores' share of the Mahalanobis distance, and |V|, when the score variance is times ``ratio``."""
    distance, determinant = 0.0, 1.0
    for k in range(len(gains)):
        if gains[k] > 0.0:
            determinant *= 1 + ratio * gains[k]
            distance += projections[k] ** 2 / (gains[k] * (1 + ratio * gains[k]))
    return distance, determinant


@helper
def place_nodes(
    residual: float, size: float, nu: float, tails: Tails, noise: float, score: float, scratch: Scratch
) -> tuple[int, float]:
    """Fill the nodes; return their number and the log density, less its constant.

    ``noise`` and ``score`` are the two weights under GIVEN.
    """
    gains, projections, nodes = scratch.gains, scratch.projections, scratch.nodes
    if tails is not None:  # noqa: SIM102
        if tails == SEPARATE and nu < math.inf:
            return _integrate_ratio(residual, size, nu, gains, projections, nodes)
    ratio, weight = (noise / score, noise) if tails == GIVEN else (1.0, 1.0)
    distance, determinant = score_distance(gains, projections, ratio)
    distance += residual
    if tails == GIVEN or nu == math.inf:
        density = size * math.log(weight) - weight * distance
        slope = 0.5 * (size - weight * distance) if tails == GIVEN else 0.0
    else:
        weight, stretch = (nu + size) / (nu + distance), math.log1p(distance / nu)
        density, slope = -(nu + size) * stretch, 0.5 * (weight * distance / nu - stretch)
    nodes[0, RATIO], nodes[0, MASS], nodes[0, WEIGHT], nodes[0, NU_SLOPE] = ratio, 1.0, weight, slope
    return 1, 0.5 * (density - math.log(determinant))


@helper
def _integrate_ratio(
    residual: float, size: float, nu: float, gains: Array, projections: Array, nodes: Array
) -> tuple[int, float]:
    """The trapezoid rule in log r, which converges geometrically for this smooth integrand."""
    d, total, unshrunk = len(gains), residual, 0.0
    for k in range(d):
        if gains[k] > 0.0:
            total += projections[k] ** 2 / gains[k]
            unshrunk += (projections[k] / gains[k]) ** 2
    # A short curve can have two peaks (odd noise, or odd scores); both lie between these bounds.
    low = math.log(nu / (nu + d) * (nu + max(size - d, 0.0)) / (nu + total))
    high = math.log((nu + size) / (nu + residual) * (nu + unshrunk) / nu)
    step = min(0.5, 0.9 / math.sqrt(0.5 * (nu + d) + 1.5))
    step = max(step, (high - low + 2 * _NEGLIGIBLE / nu) / (_MAX_NODES - 64))
    first, shape = math.floor(low / step), nu + 0.5 * size
    count, peak = 0, -math.inf
    for direction in (1, -1):
        log_ratio = (first if direction == 1 else first - 1) * step
        ratio, growth = math.exp(log_ratio), math.exp(direction * step)
        while count < _MAX_NODES:
            distance, determinant = score_distance(gains, projections, ratio)
            rate = 0.5 * (nu * (1 + 1 / ratio) + residual + distance)
            log_rate = math.log(rate / nu)
            height = -0.5 * (nu * log_ratio + math.log(determinant)) - shape * log_rate
            slope = -0.5 * log_ratio - log_rate + 0.5 * shape * (residual + distance) / (nu * rate)
            nodes[count, RATIO], nodes[count, MASS] = ratio, height
            nodes[count, WEIGHT], nodes[count, NU_SLOPE] = shape / rate, slope
            count += 1
            peak = max(peak, height)
            if not height > peak - _NEGLIGIBLE and (direction == -1 or log_ratio > high):
                break
            log_ratio, ratio = log_ratio + direction * step, ratio * growth
    mass = 0.0
    for node in range(count):
        nodes[node, MASS] = math.exp(nodes[node, MASS] - peak)
        mass += nodes[node, MASS]
    for node in range(count):
        nodes[node, MASS] /= mass
    return count, peak + math.log(mass * step)


@helper
def node_moments(count: int, scratch: Scratch, lane: int, noise: Array, score: Array) -> float:
    """Write E[u y yᵀ] under the noise weight and under the score weight; return the slope in ν."""
    gains, projections, nodes, vectors = scratch.gains, scratch.projections, scratch.nodes, scratch.vectors
    sums, by_node, d, slope = scratch.sums, scratch.by_node, len(gains), 0.0
    masses, weights, ratios, ones = 0, 2, 3, 4  # rows; then come each score's mean, and each one's variance
    for node in range(count):
        ratio, mass = nodes[node, RATIO], nodes[node, MASS]
        slope += mass * nodes[node, NU_SLOPE]
        by_node[masses + NOISE, node], by_node[masses + SCORE, node] = mass, mass / ratio
        by_node[weights, node], by_node[ratios, node], by_node[ones, node] = nodes[node, WEIGHT], ratio, 1.0
    for a in range(1, d + 1):
        gain, projection = gains[a - 1], projections[a - 1]
        for node in range(count):
            by_node[ones + d + a, node] = by_node[ratios, node] / (1 + by_node[ratios, node] * gain)
        for node in range(count):
            by_node[ones + a, node] = by_node[ones + d + a, node] * projection
    for a in range(d + 1):
        for b in range(a + 1):
            under_noise, under_score, on_diagonal = 0.0, 0.0, 1.0 if 0 < a == b else 0.0
            for node in range(count):
                term = by_node[weights, node] * by_node[ones + a, node] * by_node[ones + b, node]
                term += on_diagonal * by_node[ones + d + a, node]
                under_noise += by_node[masses + NOISE, node] * term
                under_score += by_node[masses + SCORE, node] * term
            sums[NOISE, a, b], sums[SCORE, a, b] = under_noise, under_score
    _rotate_back(sums, NOISE, vectors, scratch.matrix, noise, lane)
    _rotate_back(sums, SCORE, vectors, scratch.matrix, score, lane)
    return slope


@helper
def _rotate_back(sums: Array, which: int, vectors: Array, half: Array, moments: Array, lane: int) -> None:
    d = len(vectors)
    moments[0, lane] = sums[which, 0, 0]
    for a in range(d):
        first = 0.0
        for k in range(d):
            first += vectors[a, k] * sums[which, k + 1, 0]
            half[a, k] = 0.0
            for j in range(d):
                half[a, k] += vectors[a, j] * sums[which, max(j, k) + 1, min(j, k) + 1]
        moments[pair(a + 1, 0), lane] = first
        for b in range(a + 1):
            second = 0.0
            for k in range(d):
                second += half[a, k] * vectors[b, k]
            moments[pair(a + 1, b + 1), lane] = second


@helper
def digamma(x: float) -> float:
    shift = 0.0
    while x < 12.0:
        shift -= 1 / x
        x += 1.0
    y = 1 / (x * x)
    return shift + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))


@helper
def constants(sizes: Array, noise_variance: float, nu: float, tails: Tails) -> Array:
    """(2, sizes): the part of the log density that is the same for all curves of a size, and its ν slope."""
    table, log_scale = np.zeros((2, len(sizes))), math.log(2 * math.pi * noise_variance)
    heavy = tails != GIVEN and nu < math.inf
    shape = nu / 2 if tails is None else nu  # of the weight's Gamma distribution, before the curve's points are seen
    density = slope = 0.0
    if heavy:
        log_scale += math.log(shape)
        density, slope = math.lgamma(nu / 2), digamma(nu / 2)
        if tails is not None:
            density, slope = 2 * density + nu * math.log(2.0), slope + math.log(2.0)
    for i in range(len(sizes)):
        half = 0.5 * sizes[i]
        table[DENSITY, i] = -half * log_scale
        if heavy:
            table[DENSITY, i] += math.lgamma(shape + half) - density
            table[SLOPE, i] = (shape * (digamma(shape + half) - slope) - half) / nu
    return table
