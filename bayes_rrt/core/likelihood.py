"""The log-likelihood with the E step's sums, from which its gradient follows by Fisher's identity.

EM, NUTS, the PyMC graph and the sandwich all go through :func:`expectation_kernel`.
"""

from typing import NamedTuple

import numpy as np

from .._support import Array, frozen
from .jit import kernel
from .joint import joint_moments
from .mixture import JOINT, constants, load_curve, new_scratch, node_moments, place_nodes
from .parameters import Parameters
from .projection import accumulate, feature_map, project, residual_sum
from .statistics import LANES, Packed, Statistics

NO_WEIGHTS = frozen(np.empty((2, 0)))
NO_RECORD = np.empty((0, 0))


class Expectation(NamedTuple):
    log_likelihood: float
    nu_slope: float
    noise_weight: float  # Σ E[u]
    totals: Array  # (pairs, features): Σ E[u y yᵀ] · features
    score_totals: Array  # (pairs,): Σ E[u y yᵀ], under the scores' weight


@kernel
def expectation_kernel(
    packed: Packed,
    counts: Array,
    blocks: tuple[int, int],
    coefficients: Array,
    noise_variance: float,
    nu: float,
    law: int,
    weights: Array,
    record: Array,
) -> tuple[float, float, float, Array, Array]:
    """The fields of :class:`Expectation`, summed over a range of blocks.

    ``weights`` (2, curves) holds the noise and score weights under the law GIVEN. Unless it is empty,
    ``record`` (2 + pairs, curves) receives each curve's log density, its slope in ν (under GIVEN, in the log
    of both weights together) and E[u y yᵀ].
    """
    d = coefficients.shape[1] - 1
    mapping = feature_map(packed, coefficients, noise_variance)
    table = constants(packed.distinct_sizes, noise_variance, nu, law)
    pairs, features = len(mapping), packed.features
    inner, moments = np.empty((pairs, LANES)), np.zeros((pairs, LANES))
    score_moments = moments if law == JOINT else np.zeros((pairs, LANES))
    work, terms = np.empty((d + 3, LANES)), np.zeros((2, LANES))
    totals, score_totals = np.zeros(mapping.shape), np.zeros(pairs)
    log_likelihood = nu_slope = noise_weight = 0.0
    for block in range(blocks[0], blocks[1]):
        first = block * LANES
        sizes, times = packed.sizes[first : first + LANES], counts[first : first + LANES]
        project(features, block, mapping, inner)
        if law == JOINT:
            joint_moments(inner, sizes, nu, d, work, moments, terms)
        else:
            _each_curve(inner, sizes, nu, d, law, weights, first, moments, score_moments, terms)
        density = 0.0
        for lane in range(LANES):
            code = packed.size_codes[first + lane]
            terms[0, lane] += table[0, code]
            terms[1, lane] += table[1, code]
            density += times[lane] * terms[0, lane]
            nu_slope += times[lane] * terms[1, lane]
            noise_weight += times[lane] * moments[0, lane]
        log_likelihood += density
        for lane in range(min(LANES, record.shape[1] - first)):
            record[0, first + lane], record[1, first + lane] = terms[0, lane], terms[1, lane]
            for row in range(pairs):
                record[2 + row, first + lane] = moments[row, lane]
        for row in range(pairs):
            total = 0.0
            for lane in range(len(times)):
                total += times[lane] * score_moments[row, lane]
            score_totals[row] += total
            for lane in range(len(times)):
                moments[row, lane] *= times[lane]
        accumulate(features, block, moments, totals)
    return log_likelihood, nu_slope, noise_weight, totals, score_totals


@kernel
def _each_curve(
    inner: Array,
    sizes: Array,
    nu: float,
    d: int,
    law: int,
    weights: Array,
    first: int,
    moments: Array,
    score_moments: Array,
    terms: Array,
) -> None:
    scratch = new_scratch(d)
    for lane in range(LANES):
        if sizes[lane] > 0:
            residual = load_curve(inner, lane, sizes[lane], scratch)
            noise, score = (weights[0, first + lane], weights[1, first + lane]) if weights.size else (1.0, 1.0)
            count, terms[0, lane] = place_nodes(residual, sizes[lane], nu, law, noise, score, scratch)
            terms[1, lane] = node_moments(count, scratch, lane, moments, score_moments)


@kernel
def gradient_kernel(
    packed: Packed, totals: Array, n_observations: float, coefficients: Array, noise_variance: float
) -> tuple[Array, float]:
    """The log-likelihood's gradient in the coefficients and in log σ²."""
    residual, pull = residual_sum(packed, totals, coefficients)
    for j in range(pull.shape[0]):
        for a in range(pull.shape[1]):
            pull[j, a] /= noise_variance
    return pull, 0.5 * (residual / noise_variance - n_observations)


def expectation(statistics: Statistics, parameters: Parameters, law: int, record: Array = NO_RECORD) -> Expectation:
    def job(first: int, last: int) -> tuple[float, float, float, Array, Array]:
        return expectation_kernel(
            statistics.packed, statistics.counts, (first, last), *parameters, law, NO_WEIGHTS, record
        )

    shards = statistics.over_shards(job)
    return Expectation(*(shards[0] if len(shards) == 1 else map(sum, zip(*shards, strict=True))))


def value_and_gradient(statistics: Statistics, parameters: Parameters, law: int) -> tuple[float, Array]:
    """The log-likelihood, and its gradient in the coordinates of :meth:`Parameters.flat`."""
    step = expectation(statistics, parameters, law)
    slopes = gradient_kernel(statistics.packed, step.totals, statistics.n_observations, *parameters[:2])
    return step.log_likelihood, np.append(*slopes)


def curve_gradients(statistics: Statistics, parameters: Parameters, law: int) -> Array:
    """(curves, parameters): each curve's term of the estimating equations, the paper's ψ."""
    columns = parameters.n_components + 1
    record = np.empty((2 + columns * (columns + 1) // 2, statistics.n_curves))
    expectation(statistics, parameters, law, record)
    return _curve_gradients(statistics.packed, record[2:], *parameters[:2])


@kernel
def _curve_gradients(packed: Packed, moments: Array, coefficients: Array, noise_variance: float) -> Array:
    columns = coefficients.shape[1]
    gradients = np.empty((moments.shape[1], coefficients.size + 1))
    totals = np.empty((len(moments), len(packed.left)))
    for curve in range(len(gradients)):
        for row in range(len(moments)):
            for f in range(totals.shape[1]):
                totals[row, f] = moments[row, curve] * packed.features[curve // LANES, f, curve % LANES]
        slopes, gradients[curve, -1] = gradient_kernel(
            packed, totals, packed.sizes[curve], coefficients, noise_variance
        )
        for j in range(len(slopes)):
            for a in range(columns):
                gradients[curve, j * columns + a] = slopes[j, a]
    return gradients
