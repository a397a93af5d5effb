"""The coordinates in which NUTS samples ``latent="none"``; kernels/posterior.py says what they are."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._support import Array, linalg
from ..core.parameters import Parameters
from ..core.penalty import free_coordinates
from ..em.solver import Objective
from ..kernels.posterior import Geometry, ScaledPrior, prior_precision
from .prior import starting_log_tau


def starting_geometry(objective: Objective, start: Parameters, smoothing: Array, prior: ScaledPrior) -> Geometry:
    """Centred on ``start``, with steps of 1 in the raw coordinates."""
    (p, columns), modes = start.coefficients.shape, prior.modes
    information = objective.information(start)
    width = start.columns.shape[1]
    blocks = [modes.T @ information[a::width, a::width] @ modes for a in (0, min(1, columns - 1))]
    scalars = [0.5 * math.log(start.noise_variance), math.log(min(start.nu, 50.0)), *starting_log_tau(prior, smoothing)]
    diagonal = np.column_stack([np.diag(block) for block in blocks])
    reference = diagonal + prior_precision(np.array(scalars), prior)[0]
    loadings = modes.T @ start.coefficients[:, 1:]
    loadings = loadings @ np.linalg.eigh(loadings.T @ blocks[1] @ loadings)[1][:, ::-1]
    # The diagonal is on a log scale. If it moved a mode that the prior pins down, the posterior would be a bent ridge.
    informed = diagonal[:, 1:] / reference[:, 1:].clip(1e-300)
    frame = np.ascontiguousarray(np.linalg.qr(informed * (blocks[1] @ loadings), mode="complete")[0])
    triangle = np.tril(frame.T @ loadings)
    triangle *= np.where(np.diag(triangle) < 0, -1.0, 1.0)
    for k in range(columns - 2):
        triangle[k, k] = math.log(max(triangle[k, k], 1e-2 * math.sqrt(start.noise_variance)))
    raw = np.column_stack([modes.T @ (start.coefficients[:, 0] - prior.center), triangle])
    origin = np.concatenate([raw.ravel(), start.effects.ravel(), scalars])
    free = np.column_stack([np.ones(p, bool), np.tri(p, columns - 1, dtype=bool)])
    free_scalars = [not objective.noise_fixed, prior.free_nu, prior.free_tau, prior.free_tau and columns > 1]
    effects = [free_coordinates(prior.extra.edges, prior.extra.constant)] if start.effects.size else []
    steps = linalg.block_diag(np.eye(free.size)[:, free.ravel()], *effects, np.eye(len(scalars))[:, free_scalars])
    return Geometry(origin, np.ascontiguousarray(steps), frame, diagonal, reference, start.nu)


Density = Callable[[Array, Geometry], tuple[float, Array]]


def whitened(geometry: Geometry, density: Density) -> Geometry:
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


def holding(density: Density, further: Array) -> Density:
    """As a function of the whitened coordinates alone."""

    def held(x: Array, geometry: Geometry) -> tuple[float, Array]:
        value, gradient = density(np.append(x, further), geometry)
        return value, gradient[: len(x)]

    return held
