"""The E step's sums with the log-likelihood, from which its gradient follows by Fisher's identity.

EM and the sandwich go through :func:`expectation_kernel`. So do NUTS and the compiled PyMC graph, unless the weights
of single observations move with the parameters; row_posterior.py is for that.
"""

from typing import NamedTuple

import numpy as np

from .._support import Array, frozen
from .features import LANES, Packed
from .jit import Fields, helper, kernel
from .joint import DENSITY, SLOPE, joint_moments
from .mixture import GIVEN, NOISE, SCORE, Tails, constants, load_curve, new_scratch, node_moments, place_nodes
from .projection import accumulate, feature_map, fold, pair, project, residual_sum, unfold

NO_WEIGHTS = frozen(np.empty((2, 0)))
_STRIDE = 16  # lanes in one pass of a vectorised loop


class Expectation(NamedTuple):
    log_likelihood: float
    nu_slope: float
    noise_weight: float  # Σ E[u]
    totals: Array  # (pairs, features): Σ E[u y yᵀ] · features
    score_totals: Array  # (pairs,): Σ E[u y yᵀ], under the scores' weight


class Record(NamedTuple):
    """Each curve's own terms."""

    log_density: Array
    slope: Array  # in ν; under GIVEN, in the log of both weights together
    moments: Array  # (pairs, curves): E[u y yᵀ]
    swept: Array  # (pairs, curves): under JOINT, what ``joint_moments`` leaves, such as −V⁻¹


@kernel
def new_record(n_curves: int, d: int) -> Record:
    shape = (pair(d, d) + 1, n_curves)
    return Record(np.empty(n_curves), np.empty(n_curves), np.empty(shape), np.empty(shape))


NO_RECORD = Record(np.empty(0), np.empty(0), np.empty((0, 0)), np.empty((0, 0)))


@kernel
def expectation_kernel(
    packed_fields: Fields,
    counts: Array,
    nu: float,
    tails: Tails,
    weights: Array,
    record_fields: Fields,
    first_block: int | np.int64,
    last_block: int,
    coefficients: Array,
    noise_variance: float,
) -> tuple[float, float, float, Array, Array]:
    """The fields of an :class:`Expectation`, which Numba is slow to hand back whole, summed over
    the blocks from the first up to the last.

    ``coefficients`` has the mean, the loadings and then any effects. ``weights`` (2, curves) holds the noise and
    score weights under GIVEN. Unless it is empty, the record is filled in.
    """
    packed, record = Packed(*packed_fields), Record(*record_fields)
    d = coefficients.shape[1] - 1 - len(packed.covariates)
    mapping = feature_map(packed.left, packed.right, coefficients, noise_variance)
    table = constants(packed.distinct_sizes, noise_variance, nu, tails)
    pairs, features = pair(coefficients.shape[1], 0), packed.features
    inner, moments = np.empty((len(mapping), LANES)), np.zeros((pairs, LANES))
    score_moments = moments if tails is None else np.zeros((pairs, LANES))
    work, terms = np.empty((d + 3, LANES)), np.zeros((2, LANES))
    totals, score_totals = np.zeros((pairs, mapping.shape[1])), np.zeros(pairs)
    log_likelihood = nu_slope = noise_weight = 0.0
    for block in range(first_block, last_block):
        first, lanes = block * LANES, LANES
        while lanes and counts[first + lanes - 1] == 0 and not len(record.slope):  # the last block is seldom full
            lanes -= 1
        lanes += -lanes % _STRIDE
        sizes, times = packed.sizes[first : first + lanes], counts[first : first + lanes]
        project(features, block, lanes, mapping, inner)
        fold(inner, packed.covariates, first, d)
        if tails is None:
            joint_moments(inner, sizes, nu, d, work, moments, terms)
        else:
            _each_curve(inner, sizes, nu, d, tails, weights, first, moments, score_moments, terms)
            unfold(score_moments, packed.covariates, first, d)
        unfold(moments, packed.covariates, first, d)
        density = 0.0
        for lane in range(lanes):
            code = packed.size_codes[first + lane]
            terms[DENSITY, lane] += table[DENSITY, code]
            terms[SLOPE, lane] += table[SLOPE, code]
            density += times[lane] * terms[DENSITY, lane]
            nu_slope += times[lane] * terms[SLOPE, lane]
            noise_weight += times[lane] * moments[0, lane]
        log_likelihood += density
        for lane in range(min(lanes, len(record.slope) - first)):
            record.log_density[first + lane] = terms[DENSITY, lane]
            record.slope[first + lane] = terms[SLOPE, lane]
            for row in range(pairs):
                record.moments[row, first + lane] = moments[row, lane]
                record.swept[row, first + lane] = inner[row, lane]
        for row in range(pairs):
            total = 0.0
            for lane in range(lanes):
                total += times[lane] * score_moments[row, lane]
            score_totals[row] += total
            for lane in range(lanes):
                moments[row, lane] *= times[lane]
        accumulate(features, block, lanes, moments, totals)
    return log_likelihood, nu_slope, noise_weight, totals, score_totals


@helper
def _each_curve(
    inner: Array,
    sizes: Array,
    nu: float,
    d: int,
    tails: Tails,
    weights: Array,
    first: int,
    moments: Array,
    score_moments: Array,
    terms: Array,
) -> None:
    scratch = new_scratch(d)
    for lane in range(len(sizes)):
        if sizes[lane] > 0:
            residual = load_curve(inner, lane, sizes[lane], scratch)
            noise, score = (weights[NOISE, first + lane], weights[SCORE, first + lane]) if weights.size else (1.0, 1.0)
            count, terms[DENSITY, lane] = place_nodes(residual, sizes[lane], nu, tails, noise, score, scratch)
            terms[SLOPE, lane] = node_moments(count, scratch, lane, moments, score_moments)


@kernel
def gradient_kernel(
    packed: Packed, totals: Array, n_observations: float, coefficients: Array, noise_variance: float
) -> tuple[Array, float]:
    """The log-likelihood's gradient in the coefficients and in log σ²."""
    residual, slope = residual_sum(packed.left, packed.right, totals, coefficients)
    return slope / noise_variance, 0.5 * (residual / noise_variance - n_observations)


class Pullback(NamedTuple):
    log_density: Array  # of each curve
    coefficients: Array  # this and the rest are slopes
    noise_variance: float
    nu: float
    weights: Array


@kernel
def density_and_pullback(
    packed: Packed, tails: Tails, coefficients: Array, variance: float, nu: float, weights: Array, cotangent: Array
) -> Pullback:
    """Each curve's log density, and the gradient of their sum weighted by ``cotangent``."""
    n, d = len(cotangent), coefficients.shape[1] - 1 - len(packed.covariates)
    counts, n_observations = np.zeros(len(packed.sizes)), 0.0
    for i in range(n):
        counts[i] = cotangent[i]
        n_observations += cotangent[i] * packed.sizes[i]
    record = new_record(n, coefficients.shape[1] - 1)
    first, last = np.int64(0), len(packed.features)  # for a literal 0, Numba would compile the kernel again
    found = expectation_kernel(packed[:], counts, nu, tails, weights, record[:], first, last, coefficients, variance)
    sums = Expectation(*found)
    slope, variance_slope = gradient_kernel(packed, sums.totals, n_observations, coefficients, variance)
    weight_slopes = np.zeros(weights.shape)
    for i in range(n if tails == GIVEN else 0):
        by_score = 0.5 * d  # in the log of the score weight
        for a in range(1, d + 1):
            by_score -= 0.5 * record.moments[pair(a, a), i] * weights[SCORE, i] / weights[NOISE, i]
        weight_slopes[NOISE, i] = cotangent[i] * (record.slope[i] - by_score) / weights[NOISE, i]
        weight_slopes[SCORE, i] = cotangent[i] * by_score / weights[SCORE, i]
    nu_slope = 0.0 if tails == GIVEN else sums.nu_slope
    return Pullback(record.log_density, slope, variance_slope / variance, nu_slope, weight_slopes)
