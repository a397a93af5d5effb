"""The posterior of ``latent="none"`` as one cached kernel, in coordinates where it is nearly standard Normal.

It is the density of the PyMC graph, and a test holds the two together. Skipping the graph saves compiling
it for each data set, and three changes of variable, each with its Jacobian, make the draws nearly independent:

1. *Rotation.* Prior and likelihood see only ΞΞᵀ, so Ξ is taken lower triangular in a frame aligned with the
   EM fit. The Jacobian is Π L_kk^(d − k) (Leung and Drton's identifiable factor prior).
2. *Funnel.* Under ``smoothing="auto"`` each mode is scaled by its conditional sd given τ.
3. *Whitening.* An affine map by the curvature at the mode.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .expectation import Expectation, Record, expectation_kernel, gradient_kernel
from .features import Packed
from .jit import helper, kernel
from .mixture import WeightLaw
from .penalty import Penalty, effect_penalty, penalty_and_gradient
from .small_matrices import product

# A point is the (p, 1 + d) raw coefficients by row, the (p, q) effects by row, then log σ, log ν and a log τ for
# each group of functions.
N_SCALARS = 4
LOG_SD, LOG_NU, LOG_TAU = -4, -3, -2
MEAN, LOADINGS = 0, 1  # the groups


class ScaledPrior(NamedTuple):
    center: Array  # (p,): prior mean of θ
    modes: Array  # (p, p), orthogonal
    roughness: Array  # (p,): of each mode
    precision: Array  # (2,): 1/sd² of the mean's coefficients and of the loadings'
    stiffness: Array  # (2,): the given 1/τ²
    extra: Penalty  # what unequal α_k add to the smallest of them, and the effects' whole penalty
    effect_precision: Array  # (q,): 1/sd² of each effect's coefficients
    noise_sd: float
    tied_variance: float  # the σ² at which the loadings have the precision above; 0 if it is the same at all
    nu_law: tuple[float, float]  # shape and rate
    tau_law: tuple[float, float]  # mean and sd of log τ
    free_nu: bool
    free_tau: bool


class Geometry(NamedTuple):
    origin: Array  # point = origin + whitening @ x; rows of zeros hold what is fixed
    whitening: Array
    frame: Array  # (p, p), orthogonal
    information: Array  # (p, 2): about each mode of the mean and of a loading
    reference: Array  # (p, 2): information plus prior precision, at the start
    nu: float  # when it is not free


class Data(NamedTuple):
    packed: Packed
    counts: Array
    n_observations: float
    weights: Array  # this and the record are empty
    record: Record


@kernel
def prior_precision(point: Array, prior: ScaledPrior) -> tuple[Array, Array]:
    """Each mode's prior precision, and the part of it that is due to roughness: both (p, 2)."""
    rough, whole = np.empty((len(prior.roughness), 2)), np.empty((len(prior.roughness), 2))
    for group in range(2):
        stiffness = math.exp(-2 * point[LOG_TAU + group]) if prior.free_tau else prior.stiffness[group]
        base = prior.precision[group]
        if group == LOADINGS and prior.tied_variance > 0:
            base *= prior.tied_variance * math.exp(-2 * point[LOG_SD])
        for j in range(len(rough)):
            rough[j, group] = stiffness * prior.roughness[j]
            whole[j, group] = base + rough[j, group]
    return whole, rough


@helper
def _squeeze(geometry: Geometry, precision: Array, j: int, group: int) -> float:
    return math.sqrt(geometry.reference[j, group] / (geometry.information[j, group] + precision[j, group]))


@kernel
def unpack(x: Array, geometry: Geometry, prior: ScaledPrior) -> tuple[Array, Array, Array]:
    """The point, the coefficients in the modes, and the coefficients with any effects after them."""
    point, p = geometry.origin.copy(), len(geometry.frame)
    for row in range(len(point)):
        shift = 0.0
        for column in range(len(x)):
            shift += geometry.whitening[row, column] * x[column]
        point[row] += shift
    q = len(prior.effect_precision)
    columns = (len(point) - N_SCALARS) // p - q
    raw = point[: p * columns].copy().reshape(p, columns)
    for a in range(1, columns - 1):  # the last diagonal entry may cross zero, as its Jacobian is 1
        raw[a - 1, a] = math.exp(raw[a - 1, a])
    modal = product(geometry.frame, raw)
    precision, _ = prior_precision(point, prior)
    for j in range(p):
        modal[j, 0] = raw[j, 0]
        for a in range(columns if prior.free_tau else 0):
            modal[j, a] *= _squeeze(geometry, precision, j, min(a, LOADINGS))
    shapes, coefficients = product(prior.modes, modal), np.empty((p, columns + q))
    for j in range(p):
        for a in range(columns + q):
            coefficients[j, a] = shapes[j, a] if a < columns else point[p * columns + j * q + a - columns]
        coefficients[j, 0] += prior.center[j]
    return point, modal, coefficients


@helper
def _extra_cost(extra: Penalty, effect_precision: Array, coefficients: Array, pull: Array, slope: Array) -> float:
    """Of unequal α_k and of effects. Its gradient comes off ``pull``, and the effects' slope goes to ``slope``."""
    p, q, columns = len(coefficients), len(effect_precision), len(extra.strengths)
    cost, push = penalty_and_gradient(extra, coefficients[:, :columns].copy())
    effects = coefficients[:, columns:].copy()
    effect_cost, effect_push = effect_penalty(extra, effects)
    for j in range(p):
        for a in range(columns):
            pull[j, a] -= push[j, a]
        for k in range(q):
            shrinkage = effect_precision[k] * effects[j, k]
            cost += 0.5 * shrinkage * effects[j, k]
            slope[p * columns + j * q + k] = pull[j, columns + k] - effect_push[j, k] - shrinkage
    return cost + effect_cost


@kernel
def log_posterior(
    x: Array, geometry: Geometry, prior: ScaledPrior, extra: Penalty | None, data: Data, law: WeightLaw
) -> tuple[float, Array]:
    """Up to a constant, with its gradient in x. ``extra`` is the prior's, or None if that adds nothing."""
    packed, counts, n_observations, weights, record = data
    point, modal, coefficients = unpack(x, geometry, prior)
    p, columns = modal.shape
    variance, nu = math.exp(2 * point[LOG_SD]), math.exp(point[LOG_NU]) if prior.free_nu else geometry.nu
    first, last = np.int64(0), len(packed.features)  # for a literal 0, Numba would compile the kernel again
    found = expectation_kernel(packed[:], counts, first, last, coefficients, variance, nu, law, weights, record[:])
    sums = Expectation(*found)
    value, slope, cost = sums.log_likelihood, np.zeros(len(point)), 0.0
    pull, variance_slope = gradient_kernel(packed, sums.totals, n_observations, coefficients, variance)
    if extra is not None:
        cost = _extra_cost(extra, prior.effect_precision, coefficients, pull, slope)

    value += point[LOG_SD] - 0.5 * variance / prior.noise_sd**2 - cost
    slope[LOG_SD] = 2 * variance_slope + 1 - variance / prior.noise_sd**2
    if prior.free_nu:
        value += prior.nu_law[0] * point[LOG_NU] - prior.nu_law[1] * nu
        slope[LOG_NU] = nu * sums.nu_slope + prior.nu_law[0] - prior.nu_law[1] * nu
    for group in range(min(columns, 2) if prior.free_tau else 0):
        standard = (point[LOG_TAU + group] - prior.tau_law[0]) / prior.tau_law[1]
        value -= 0.5 * standard**2
        slope[LOG_TAU + group] = -standard / prior.tau_law[1]

    pull = product(prior.modes.T.copy(), pull)
    precision, rough = prior_precision(point, prior)
    for j in range(p):
        for a in range(columns):
            group = min(a, LOADINGS)
            value -= 0.5 * precision[j, group] * modal[j, a] ** 2
            pull[j, a] -= precision[j, group] * modal[j, a]
            if precision[j, group] == 0:  # a flat prior
                continue
            value += 0.5 * math.log(precision[j, group])
            change = modal[j, a] ** 2 - 1 / precision[j, group]  # −2 times the slope in this precision
            if prior.free_tau:
                squeeze = _squeeze(geometry, precision, j, group)
                value += math.log(squeeze)
                change += (pull[j, a] * modal[j, a] + 1) / (geometry.information[j, group] + precision[j, group])
                slope[LOG_TAU + group] += rough[j, group] * change
                pull[j, a] *= squeeze
            if group == LOADINGS and prior.tied_variance > 0:
                slope[LOG_SD] += (precision[j, group] - rough[j, group]) * change

    framed = product(geometry.frame.T.copy(), pull)
    for j in range(p):
        for a in range(columns):
            slope[j * columns + a] = framed[j, a] if a else pull[j, 0]
    for a in range(1, columns - 1):
        entry = (a - 1) * columns + a
        value += (columns - a) * point[entry]
        slope[entry] = slope[entry] * math.exp(point[entry]) + columns - a
    gradient = np.zeros(len(x))
    for row in range(len(point)):
        for column in range(len(x)):
            gradient[column] += geometry.whitening[row, column] * slope[row]
    return value, gradient
