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
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.jit import kernel
from ..core.likelihood import expectation_kernel, gradient_kernel
from ..core.parameters import Parameters
from ..core.penalty import penalty_and_gradient
from ..core.small_matrices import product
from ..core.statistics import Packed
from ..em.solver import Objective
from .prior import ScaledPrior

# A point is the (p, 1 + d) raw coefficients by row, then these four.
LOG_SD, LOG_NU, LOG_TAU = -4, -3, -2


class Geometry(NamedTuple):
    origin: Array  # point = origin + whitening @ x; rows of zeros hold what is fixed
    whitening: Array
    frame: Array  # (p, p), orthogonal
    information: Array  # (p, 2): about each mode of the mean and of a loading
    reference: Array  # (p, 2): information plus prior precision, at the start
    nu: float  # when it is not free


@kernel
def _precision(point: Array, prior: ScaledPrior) -> tuple[Array, Array]:
    """Each mode's prior precision, and the part of it that is due to roughness: both (p, 2)."""
    rough, whole = np.empty((len(prior.roughness), 2)), np.empty((len(prior.roughness), 2))
    for group in range(2):
        stiffness = math.exp(-2 * point[LOG_TAU + group]) if prior.free_tau else prior.stiffness[group]
        base = prior.precision[group]
        if group == 1 and prior.tied_variance > 0:
            base *= prior.tied_variance * math.exp(-2 * point[LOG_SD])
        for j in range(len(rough)):
            rough[j, group] = stiffness * prior.roughness[j]
            whole[j, group] = base + rough[j, group]
    return whole, rough


@kernel
def _squeeze(geometry: Geometry, precision: Array, j: int, group: int) -> float:
    return math.sqrt(geometry.reference[j, group] / (geometry.information[j, group] + precision[j, group]))


@kernel
def unpack(x: Array, geometry: Geometry, prior: ScaledPrior) -> tuple[Array, Array, Array]:
    """The point, the coefficients in the modes, and the coefficients."""
    point, p = geometry.origin.copy(), len(geometry.frame)
    for row in range(len(point)):
        shift = 0.0
        for column in range(len(x)):
            shift += geometry.whitening[row, column] * x[column]
        point[row] += shift
    columns = (len(point) - 4) // p
    raw = point[:-4].copy().reshape(p, columns)
    for a in range(1, columns - 1):  # the last diagonal entry may cross zero, as its Jacobian is 1
        raw[a - 1, a] = math.exp(raw[a - 1, a])
    modal, precision = product(geometry.frame, raw), _precision(point, prior)[0]
    for j in range(p):
        modal[j, 0] = raw[j, 0]
        for a in range(columns if prior.free_tau else 0):
            modal[j, a] *= _squeeze(geometry, precision, j, min(a, 1))
    coefficients = product(prior.modes, modal)
    for j in range(p):
        coefficients[j, 0] += prior.center[j]
    return point, modal, coefficients


@kernel
def log_posterior(
    x: Array, geometry: Geometry, prior: ScaledPrior, data: tuple[Packed, Array, float, int, Array]
) -> tuple[float, Array]:
    """Up to a constant, with its gradient in x."""
    packed, counts, n_observations, law, no_weights = data
    point, modal, coefficients = unpack(x, geometry, prior)
    p, columns = modal.shape
    variance, nu = math.exp(2 * point[LOG_SD]), math.exp(point[LOG_NU]) if prior.free_nu else geometry.nu
    value, nu_slope, _, totals, _ = expectation_kernel(
        packed,
        counts,
        (0, len(packed.features)),
        coefficients,
        variance,
        nu,
        law,
        no_weights,
        np.empty((0, 0)),
    )
    pull, variance_slope = gradient_kernel(packed, totals, n_observations, coefficients, variance)
    cost, push = penalty_and_gradient(prior.extra, coefficients)
    for j in range(p):
        for a in range(columns):
            pull[j, a] -= push[j, a]

    slope = np.zeros(len(point))
    value += point[LOG_SD] - 0.5 * variance / prior.noise_sd**2 - cost
    slope[LOG_SD] = 2 * variance_slope + 1 - variance / prior.noise_sd**2
    if prior.free_nu:
        value += prior.nu_law[0] * point[LOG_NU] - prior.nu_law[1] * nu
        slope[LOG_NU] = nu * nu_slope + prior.nu_law[0] - prior.nu_law[1] * nu
    for group in range(min(columns, 2) if prior.free_tau else 0):
        standard = (point[LOG_TAU + group] - prior.tau_law[0]) / prior.tau_law[1]
        value -= 0.5 * standard**2
        slope[LOG_TAU + group] = -standard / prior.tau_law[1]

    pull = product(prior.modes.T.copy(), pull)
    precision, rough = _precision(point, prior)
    for j in range(p):
        for a in range(columns):
            group = min(a, 1)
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
            if group == 1 and prior.tied_variance > 0:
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


def starting_geometry(objective: Objective, start: Parameters, strengths: Array, prior: ScaledPrior) -> Geometry:
    """Centred on ``start``, with steps of 1 in the raw coordinates."""
    (p, columns), modes = start.coefficients.shape, prior.modes
    information = objective.information(start)
    blocks = [modes.T @ information[a::columns, a::columns] @ modes for a in (0, min(1, columns - 1))]
    loadings = modes.T @ start.coefficients[:, 1:]
    loadings = loadings @ np.linalg.eigh(loadings.T @ blocks[1] @ loadings)[1][:, ::-1]
    frame = np.ascontiguousarray(np.linalg.qr(blocks[1] @ loadings, mode="complete")[0])
    triangle = np.tril(frame.T @ loadings)
    triangle *= np.where(np.diag(triangle) < 0, -1.0, 1.0)
    for k in range(columns - 2):
        triangle[k, k] = math.log(max(triangle[k, k], 1e-2 * math.sqrt(start.noise_variance)))
    raw = np.column_stack([modes.T @ (start.coefficients[:, 0] - prior.center), triangle])
    middle, spread = prior.tau_law
    log_tau = (-0.5 * np.log(2 * strengths[[0, -1]].clip(1e-300))).clip(middle - spread, middle + 3 * spread)
    scalars = [0.5 * math.log(start.noise_variance), math.log(min(start.nu, 50.0)), *log_tau]
    origin = np.append(raw, scalars)
    free = np.column_stack([np.ones(p, bool), np.tri(p, columns - 1, dtype=bool)])
    free = np.append(free, [True, prior.free_nu, prior.free_tau, prior.free_tau and columns > 1])
    diagonal = np.column_stack([np.diag(block) for block in blocks])
    reference = diagonal + _precision(origin, prior)[0]
    return Geometry(origin, np.ascontiguousarray(np.eye(len(origin))[:, free]), frame, diagonal, reference, start.nu)


def whitened(geometry: Geometry, density: Callable[[Array, Geometry], tuple[float, Array]]) -> Geometry:
    """Newton's method to the nearest mode, ending with unit curvature there."""
    size = geometry.whitening.shape[1]
    step, floor = 1e-5, 1e-2  # the first pass is in raw coordinates; later ones in standard errors
    for iteration in range(20):
        value, gradient = density(np.zeros(size), geometry)
        differences = [density(-shift, geometry)[1] - density(shift, geometry)[1] for shift in step * np.eye(size)]
        curvature = np.array(differences) / (2 * step)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = (vectors / np.sqrt(np.abs(values).clip(floor))) @ vectors.T
        move = root @ (root @ gradient)
        for _ in range(30):
            if density(move, geometry)[0] >= value:
                break
            move /= 2
        origin = geometry.origin + geometry.whitening @ move
        geometry = geometry._replace(origin=origin, whitening=geometry.whitening @ root)
        step, floor = 1e-2, 0.25
        if iteration and gradient @ move < 0.01:
            break
    return geometry
