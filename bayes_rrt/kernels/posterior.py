"""The posterior of ``latent="none"`` as one cached kernel, in coordinates where it is nearly standard Normal.

It is the density of the PyMC graph, and a test holds the two together. Skipping the graph saves compiling
it for each data set, and three changes of variable, each with its Jacobian, make the draws nearly independent:

1. *Rotation.* Prior and likelihood see only ΞΞᵀ, so Ξ is taken lower triangular in a frame aligned with the
   EM fit. The Jacobian is Π L_kk^(d − k) (Leung and Drton's identifiable factor prior).
2. *Funnel.* Under ``smoothing="auto"`` each mode is scaled by its conditional sd given τ.
3. *Whitening.* An affine map by the curvature at the mode.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .expectation import Expectation, Record, expectation_kernel, gradient_kernel
from .features import Packed
from .jit import helper, kernel
from .mixture import Tails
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
    roughness: Array  # (p, 2 + q): of each mode, under the mean's penalty, the loadings' and each effect's
    precision: Array  # (2,): 1/sd² of the mean's coefficients and of the loadings'
    stiffness: Array  # (2,): the given 1/τ²
    extra: Penalty  # what unequal α_k add to the smallest of them, and the effects' whole penalty
    effect_precision: Array  # (q,): 1/sd² of each effect's coefficients
    noise_sd: float
    anchor_variance: float  # the σ² at which the loadings have the precision above; 0 if it is the same at all
    nu_prior: tuple[float, float]  # shape and rate
    tau_prior: tuple[float, float]  # mean and sd of log τ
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
        if group == LOADINGS and prior.anchor_variance > 0:
            base *= prior.anchor_variance * math.exp(-2 * point[LOG_SD])
        for j in range(len(rough)):
            rough[j, group] = stiffness * prior.roughness[j, group]
            whole[j, group] = base + rough[j, group]
    return whole, rough


@helper
def _squeeze(geometry: Geometry, precision: Array, j: int, group: int) -> float:
    return math.sqrt(geometry.reference[j, group] / (geometry.information[j, group] + precision[j, group]))


@helper
def point_at(x: Array, geometry: Geometry) -> Array:
    point = geometry.origin.copy()
    for row in range(len(point)):
        shift = 0.0
        for column in range(geometry.whitening.shape[1]):
            shift += geometry.whitening[row, column] * x[column]
        point[row] += shift
    return point


@helper
def pull_back(slope: Array, geometry: Geometry, size: int) -> Array:
    """From the gradient in the point to that in x."""
    gradient = np.zeros(size)
    for row in range(len(slope)):
        for column in range(geometry.whitening.shape[1]):
            gradient[column] += geometry.whitening[row, column] * slope[row]
    return gradient


@kernel
def unpack(x: Array, geometry: Geometry, prior: ScaledPrior) -> tuple[Array, Array, Array]:
    point = point_at(x, geometry)
    modal, coefficients = coefficients_at(point, geometry, prior)
    return point, modal, coefficients


@helper
def coefficients_at(point: Array, geometry: Geometry, prior: ScaledPrior) -> tuple[Array, Array]:
    """The coefficients in the modes, and the coefficients with any effects after them."""
    p, q, columns = len(geometry.frame), len(prior.effect_precision), len(prior.extra.smoothing)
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
    return modal, coefficients


@helper
def _extra_cost(
    extra: Penalty, effect_precision: Array, coefficients: Array, by_coefficient: Array, slope: Array
) -> float:
    """Of unequal α_k and effects. Its gradient comes off ``by_coefficient``, and the effects' goes to ``slope``."""
    p, q, columns = len(coefficients), len(effect_precision), len(extra.smoothing)
    cost, push = penalty_and_gradient(extra, coefficients[:, :columns].copy())
    effects = coefficients[:, columns:].copy()
    effect_cost, effect_push = effect_penalty(extra, effects)
    for j in range(p):
        for a in range(columns):
            by_coefficient[j, a] -= push[j, a]
        for k in range(q):
            shrinkage = effect_precision[k] * effects[j, k]
            cost += 0.5 * shrinkage * effects[j, k]
            slope[p * columns + j * q + k] = by_coefficient[j, columns + k] - effect_push[j, k] - shrinkage
    return cost + effect_cost


@helper
def _scalar_priors(
    value: float, point: Array, prior: ScaledPrior, n_groups: int, nu: float, nu_slope: float, slope: Array
) -> float:
    """Add those of log ν and of each log τ to ``value`` and to ``slope``."""
    if prior.free_nu:
        value += prior.nu_prior[0] * point[LOG_NU] - prior.nu_prior[1] * nu
        slope[LOG_NU] = nu * nu_slope + prior.nu_prior[0] - prior.nu_prior[1] * nu
    for group in range(n_groups if prior.free_tau else 0):
        standard = (point[LOG_TAU + group] - prior.tau_prior[0]) / prior.tau_prior[1]
        value -= 0.5 * standard**2
        slope[LOG_TAU + group] = -standard / prior.tau_prior[1]
    return value


@helper
def _mode_priors(
    value: float, point: Array, modal: Array, geometry: Geometry, prior: ScaledPrior, by_mode: Array, slope: Array
) -> float:
    """Add the modes' Normal priors and the funnel's Jacobian. ``by_mode`` becomes the gradient before the funnel."""
    precision, rough = prior_precision(point, prior)
    for j in range(len(modal)):
        for a in range(modal.shape[1]):
            group = min(a, LOADINGS)
            value -= 0.5 * precision[j, group] * modal[j, a] ** 2
            by_mode[j, a] -= precision[j, group] * modal[j, a]
            if precision[j, group] == 0:  # a flat prior
                continue
            value += 0.5 * math.log(precision[j, group])
            change = modal[j, a] ** 2 - 1 / precision[j, group]  # −2 times the slope in this precision
            if prior.free_tau:
                squeeze = _squeeze(geometry, precision, j, group)
                value += math.log(squeeze)
                change += (by_mode[j, a] * modal[j, a] + 1) / (geometry.information[j, group] + precision[j, group])
                slope[LOG_TAU + group] += rough[j, group] * change
                by_mode[j, a] *= squeeze
            if group == LOADINGS and prior.anchor_variance > 0:
                slope[LOG_SD] += (precision[j, group] - rough[j, group]) * change
    return value


@helper
def _undo_rotation(value: float, point: Array, frame: Array, columns: int, by_mode: Array, slope: Array) -> float:
    """Take the gradient to the lower triangular loadings, and add the Jacobian of their log diagonal."""
    framed = product(frame.T.copy(), by_mode)
    for j, a in np.ndindex(len(frame), columns):
        slope[j * columns + a] = framed[j, a] if a else by_mode[j, 0]
    for a in range(1, columns - 1):
        entry = (a - 1) * columns + a
        value += (columns - a) * point[entry]
        slope[entry] = slope[entry] * math.exp(point[entry]) + columns - a
    return value


@helper
def add_priors(
    point: Array,
    modal: Array,
    coefficients: Array,
    geometry: Geometry,
    prior: ScaledPrior,
    extra: Penalty | None,
    by_coefficient: Array,
    nu_slope: float,
    slope: Array,
) -> float:
    """All but that of σ, with the Jacobians. From the likelihood's slopes, it fills the ``slope`` in the point."""
    value, nu = 0.0, math.exp(point[LOG_NU])
    if extra is not None:
        value -= _extra_cost(extra, prior.effect_precision, coefficients, by_coefficient, slope)
    value = _scalar_priors(value, point, prior, min(modal.shape[1], 2), nu, nu_slope, slope)
    by_mode = product(prior.modes.T.copy(), by_coefficient)
    value = _mode_priors(value, point, modal, geometry, prior, by_mode, slope)
    return _undo_rotation(value, point, geometry.frame, modal.shape[1], by_mode, slope)


@kernel
def log_posterior(
    x: Array, geometry: Geometry, prior: ScaledPrior, extra: Penalty | None, data: Data, tails: Tails
) -> tuple[float, Array]:
    """Up to a constant, with its gradient in x. ``extra`` is the prior's, or None if that adds nothing."""
    packed, counts, n_observations, weights, record = data
    point, modal, coefficients = unpack(x, geometry, prior)
    variance, nu = math.exp(2 * point[LOG_SD]), math.exp(point[LOG_NU]) if prior.free_nu else geometry.nu
    first, last = np.int64(0), len(packed.features)  # for a literal 0, Numba would compile the kernel again
    found = expectation_kernel(packed[:], counts, nu, tails, weights, record[:], first, last, coefficients, variance)
    sums, slope = Expectation(*found), np.zeros(len(point))
    by_coefficient, variance_slope = gradient_kernel(packed, sums.totals, n_observations, coefficients, variance)
    value = sums.log_likelihood + point[LOG_SD] - 0.5 * variance / prior.noise_sd**2
    slope[LOG_SD] = 2 * variance_slope + 1 - variance / prior.noise_sd**2
    value += add_priors(point, modal, coefficients, geometry, prior, extra, by_coefficient, sums.nu_slope, slope)
    return value, pull_back(slope, geometry, len(x))
