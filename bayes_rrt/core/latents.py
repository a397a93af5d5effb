"""What the model says about each single curve: its distances, weights and scores."""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .jit import kernel
from .mixture import GIVEN, SEPARATE, constants, load_curve, new_scratch, place_nodes, score_distance
from .parameters import Parameters
from .projection import feature_map, project
from .statistics import LANES, Packed, Statistics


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


class Randomness(NamedTuple):
    """The random numbers behind one draw of each curve's latents."""

    uniform: Array  # (curves,)
    gamma: Array  # (curves,): Gamma(weight_shape) divided by its mean
    normal: Array  # (curves, d)


def weight_shape(sizes: Array, nu: float | Array, law: int) -> Array:
    """Shape of the noise weight's conditional Gamma law."""
    return nu + sizes / 2 if law == SEPARATE else (nu + sizes) / 2


def latents(
    statistics: Statistics,
    parameters: Parameters,
    law: int,
    *,
    randomness: Randomness | None = None,
    weights: Array | None = None,
) -> Latents:
    """Conditional means or, with ``randomness``, a draw. ``weights`` (2, curves) conditions on those."""
    n, d = statistics.n_curves, parameters.n_components
    columns, scores = np.zeros((6, n)), np.zeros((n, d))
    scatter = np.zeros((n if randomness is None else 0, d, d))
    random = Randomness(*map(np.ascontiguousarray, randomness or (np.empty(0), np.empty(0), np.empty((0, d)))))
    law, given = (law, np.empty((2, 0))) if weights is None else (GIVEN, np.ascontiguousarray(weights))
    statistics.over_shards(
        lambda first, last: _latents(
            statistics.packed, (first, last), *parameters, law, given, random, columns, scores, scatter
        )
    )
    density, score_part, residual_part, rank, noise_weight, score_weight = columns
    return Latents(
        statistics.sizes,
        density,
        score_part,
        residual_part,
        rank,
        noise_weight,
        score_weight,
        scores,
        scatter,
    )


@kernel
def _latents(
    packed: Packed,
    blocks: tuple[int, int],
    coefficients: Array,
    noise_variance: float,
    nu: float,
    law: int,
    weights: Array,
    random: Randomness,
    columns: Array,
    scores: Array,
    scatter: Array,
) -> None:
    n, d = scores.shape
    mapping = feature_map(packed, coefficients, noise_variance)
    table = constants(packed.distinct_sizes, noise_variance, nu, law)
    inner, scratch = np.empty((len(mapping), LANES)), new_scratch(d)
    gains, pulls, vectors, nodes = scratch.gains, scratch.pulls, scratch.vectors, scratch.nodes
    uniform, gamma, normal = random
    for i in range(blocks[0] * LANES, min(n, blocks[1] * LANES)):
        if i % LANES == 0:
            project(packed.features, i // LANES, mapping, inner)
        residual = load_curve(inner, i % LANES, packed.sizes[i], scratch)
        noise, score = (weights[0, i], weights[1, i]) if law == GIVEN else (1.0, 1.0)
        count, density = place_nodes(residual, packed.sizes[i], nu, law, noise, score, scratch)
        columns[0, i] = density + table[0, packed.size_codes[i]]
        columns[1, i], columns[2, i] = score_distance(gains, pulls, 1.0)[0], residual
        if len(uniform):  # keep one node, and draw the weight there
            node, passed = 0, nodes[0, 1]
            while node < count - 1 and passed < uniform[i]:
                node += 1
                passed += nodes[node, 1]
            nodes[0, 0], nodes[0, 1], nodes[0, 2], count = nodes[node, 0], 1.0, nodes[node, 2] * gamma[i], 1
        for node in range(count):
            columns[4, i] += nodes[node, 1] * nodes[node, 2]
            columns[5, i] += nodes[node, 1] * nodes[node, 2] / nodes[node, 0]
        for k in range(d):
            columns[3, i] += gains[k] > 0.0
            shrinkage = 0.0
            for node in range(count):
                shrinkage += nodes[node, 1] * nodes[node, 0] / (1 + nodes[node, 0] * gains[k])
            coordinate = shrinkage * pulls[k]
            if len(uniform):  # the symmetric root, which does not depend on the eigenvectors' signs
                for a in range(d):
                    coordinate += math.sqrt(shrinkage / nodes[0, 2]) * vectors[a, k] * normal[i, a]
            for a in range(d):
                scores[i, a] += vectors[a, k] * coordinate
                for b in range(d if len(scatter) else 0):
                    scatter[i, a, b] += vectors[a, k] * vectors[b, k] * shrinkage
