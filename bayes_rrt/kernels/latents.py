"""Each curve's distances, weights and scores, and its trajectory at given times."""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from . import mixture
from .features import LANES, Packed
from .jit import kernel
from .joint import DENSITY
from .mixture import GIVEN, MASS, NOISE, RATIO, SCORE, WEIGHT, Tails
from .projection import feature_map, fold, project


class Latents(NamedTuple):
    """A row for each curve. Weights and scores are conditional means, or one exact draw."""

    sizes: Array
    log_density: Array
    score_distance: Array  # ẑᵀ(I − V⁻¹)⁺ẑ
    residual_distance: Array  # the rest of the paper's s
    rank: Array  # how many scores the curve's points determine
    noise_weight: Array
    score_weight: Array
    scores: Array  # (curves, d): z
    score_scatter: Array  # (curves, d, d): the covariance of z when the noise weight is 1; the paper's V⁻¹

    @property
    def distance(self) -> Array:
        return self.score_distance + self.residual_distance

    @property
    def residual_df(self) -> Array:
        """Censored values count as fractions. Under half of one is none."""
        return np.where(self.sizes - self.rank > 0.5, self.sizes - self.rank, 0.0)


class Randomness(NamedTuple):
    """The random numbers behind one draw of each curve's latents."""

    uniform: Array  # (curves,)
    gamma: Array  # (curves,): Gamma(weight_shape) divided by its mean
    normal: Array  # (curves, d)


@kernel
def latents_kernel(
    packed: Packed,
    blocks: tuple[int, int],
    coefficients: Array,
    noise_variance: float,
    nu: float,
    tails: Tails,
    weights: Array,
    random: Randomness | None,
    found: Latents,
) -> None:
    """Fill ``found``, which starts as zeros."""
    scores, scatter = found.scores, found.score_scatter
    n, d = scores.shape
    mapping = feature_map(packed.left, packed.right, coefficients, noise_variance)
    table = mixture.constants(packed.distinct_sizes, noise_variance, nu, tails)
    inner, scratch = np.empty((len(mapping), LANES)), mixture.new_scratch(d)
    gains, projections, vectors, nodes = scratch.gains, scratch.projections, scratch.vectors, scratch.nodes
    for i in range(blocks[0] * LANES, min(n, blocks[1] * LANES)):
        if i % LANES == 0:
            project(packed.features, i // LANES, inner.shape[1], mapping, inner)
            fold(inner, packed.covariates, i, d)
        residual = mixture.load_curve(inner, i % LANES, packed.sizes[i], scratch)
        noise, score = (weights[NOISE, i], weights[SCORE, i]) if tails == GIVEN else (1.0, 1.0)
        count, density = mixture.place_nodes(residual, packed.sizes[i], nu, tails, noise, score, scratch)
        found.log_density[i] = density + table[DENSITY, packed.size_codes[i]]
        found.score_distance[i], _ = mixture.score_distance(gains, projections, 1.0)
        found.residual_distance[i] = residual
        if random is not None:  # keep one node, and draw the weight there
            node, passed = 0, nodes[0, MASS]
            while node < count - 1 and passed < random.uniform[i]:
                node += 1
                passed += nodes[node, MASS]
            nodes[0, RATIO], nodes[0, WEIGHT] = nodes[node, RATIO], nodes[node, WEIGHT] * random.gamma[i]
            nodes[0, MASS], count = 1.0, 1
        for node in range(count):
            found.noise_weight[i] += nodes[node, MASS] * nodes[node, WEIGHT]
            found.score_weight[i] += nodes[node, MASS] * nodes[node, WEIGHT] / nodes[node, RATIO]
        for k in range(d):
            found.rank[i] += gains[k] > 0.0
            shrinkage = 0.0
            for node in range(count):
                shrinkage += nodes[node, MASS] * nodes[node, RATIO] / (1 + nodes[node, RATIO] * gains[k])
            coordinate = shrinkage * projections[k]
            if random is not None:  # the symmetric root, which does not depend on the eigenvectors' signs
                for a in range(d):
                    coordinate += math.sqrt(shrinkage / nodes[0, WEIGHT]) * vectors[a, k] * random.normal[i, a]
            for a in range(d):
                scores[i, a] += vectors[a, k] * coordinate
                for b in range(d if len(scatter) else 0):
                    scatter[i, a, b] += vectors[a, k] * vectors[b, k] * shrinkage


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
