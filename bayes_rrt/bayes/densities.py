"""The coordinates and the data that the compiled posteriors take. kernels/posterior.py describes the coordinates."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .._support import Array, linalg, special
from ..core.basis import Basis
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.penalty import free_coordinates
from ..data.ragged import outcome_codes, sizes_of
from ..em.solver import Objective
from ..kernels.count_posterior import Counts
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..kernels.posterior import LOG_SD, N_SCALARS, Geometry, ScaledPrior, prior_precision, unpack
from ..kernels.row_posterior import Depths, Design, Observations, Variances
from ..observation.points import Divisions
from ..observation.problem import Problem
from ..observation.rows import Rows
from .prior import starting_log_tau

_STEP = 0.01  # posterior standard deviations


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


def whitened(geometry: Geometry, density: Density, n_further: int = 0) -> Geometry:
    """Newton's method to the nearest mode, ending with unit curvature there. Any further coordinates stay at 0."""
    size = geometry.whitening.shape[1]
    axes = np.eye(size, size + n_further)
    step, floor = 1e-5, 1e-2  # the first pass is in raw coordinates; later ones in standard errors
    for iteration in range(20):
        value, gradient = density(0 * axes[0], geometry)
        differences = [density(-shift, geometry)[1] - density(shift, geometry)[1] for shift in step * axes]
        gradient, curvature = gradient[:size], np.array(differences)[:, :size] / (2 * step)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = (vectors / np.sqrt(np.abs(values).clip(floor))) @ vectors.T
        move = root @ (root @ gradient)
        for _ in range(30):
            if density(move @ axes, geometry)[0] >= value:
                break
            move /= 2
        origin = geometry.origin + geometry.whitening @ move
        geometry = geometry._replace(origin=origin, whitening=geometry.whitening @ root)
        step, floor = 1e-2, 0.25
        if iteration and gradient @ move < 0.01:
            break
    return geometry


def _widened(geometry: Geometry, expected: Callable[[Array], Array], step: float, free: Array) -> Geometry:
    """With entries before the scalars: some that follow ``expected(x)`` linearly, and then the ``free`` ones."""
    place, size = len(geometry.origin) - N_SCALARS, geometry.whitening.shape[1]
    centers = expected(np.zeros(size))
    shears = np.column_stack([expected(x) - centers for x in step * np.eye(size)]) / step
    steps, added = np.pad(geometry.whitening, [(0, 0), (0, len(free))]), linalg.block_diag(shears, np.eye(len(free)))
    origin = np.insert(geometry.origin, place, np.append(centers, free))
    return geometry._replace(origin=origin, whitening=np.insert(steps, place, added, axis=0))


class Measurement(NamedTuple):
    data: Observations
    noise: Variances
    depths: Depths
    geometry: Geometry  # with the depths and the noise's shape, and the reported σ in the place of the kernels'

    @classmethod
    def of(cls, problem: Problem, start: Parameters, geometry: Geometry, prior: ScaledPrior) -> Self | None:
        """None for a kind of noise that only the PyMC graph knows."""
        space, rows = problem.space, problem.recorded_rows()
        order = np.argsort(rows.positions, kind="stable")
        if (form := problem.noise.compiled(space, problem.modelled, order)) is None:
            return None
        divisions = problem.points.divisions(problem.rows(), problem.noise, problem.inlier_model(start))
        data, (noise, shape) = _observations(rows, order, space.basis, divisions, problem.statistics.included), form
        kept = np.isin(range(len(order)), order[data.inliers])
        hidden, ways, _ = problem.readings.beyond_limits(problem.working, kept)
        sds = problem.noise.sds(rows, start.noise_variance)[hidden]

        def expected(x: Array) -> Array:
            own = problem.at(parameters := start.with_columns(unpack(x, geometry, prior)[2], start.noise_variance))
            departures, loadings = rows.whitened(parameters.columns, np.ones(1))
            misses = departures - np.sum(
                loadings * latents(own.statistics, parameters, JOINT).scores[rows.curve], axis=1
            )
            values = problem.readings.expected(own.working, rows.curves.values - space.scale * misses)
            depths = ways * (values - rows.curves.values)[hidden] / space.scale / sds
            return -special.ndtri_exp(-depths.clip(0.1, 30.0))

        wider = _widened(geometry, expected, _STEP * math.sqrt(start.noise_variance), shape)
        wider.origin[LOG_SD] += 0.5 * math.log(problem.noise.share)
        # The fewer exact values pin a curve down, the more its depths share.
        own, curve, counts = np.unique(rows.curve[hidden], return_inverse=True, return_counts=True)
        couplings = (np.sqrt(1 + counts**3 / problem.curves.n_obs[own] ** 2) - 1) / counts
        return cls(data, noise, Depths(np.argsort(order)[hidden], ways * sds, curve, couplings[curve]), wider)


def _observations(rows: Rows, order: Array, basis: Basis, divisions: Divisions, included: Array) -> Observations:
    sizes = np.bincount(divisions.division, minlength=len(divisions.curve))
    chosen = np.flatnonzero(included[divisions.curve])
    chosen = chosen[np.argsort(-sizes[chosen], kind="stable")]
    starts, sizes = (np.cumsum(sizes) - sizes)[chosen], sizes[chosen]
    ranks = [divisions.rows[starts[: np.count_nonzero(sizes > k)] + k] for k in range(sizes[0])]
    distinct, codes = np.unique(sizes, return_inverse=True)
    # Unsigned indices spare the kernels a test for negative ones.
    return Observations(
        values=rows.values[order],
        design=Design.of(*basis.live(rows.positions[order])),
        covariates=np.ascontiguousarray(rows.covariates[order].T),
        inliers=np.argsort(order)[np.concatenate(ranks)].astype(np.uintp),
        offsets=np.cumsum([0, *map(len, ranks)]).astype(np.uintp),
        curve=np.unique(divisions.curve[chosen], return_inverse=True)[1],
        log_gross=divisions.log_gross[chosen],
        sizes=sizes.astype(float),
        size_codes=codes,
        distinct_sizes=distinct.astype(float),
    )


def counts_of(problem: Problem, start: Parameters, geometry: Geometry, prior: ScaledPrior) -> tuple[Counts, Geometry]:
    """``problem`` has the working observations at ``start``. The whitened ``geometry`` gains the scores' centres."""
    curves, space, outcomes, rows = problem.curves, problem.space, problem.outcomes, problem.recorded_rows()

    def expected(x: Array) -> Latents:
        parameters = start.with_columns(unpack(x, geometry, prior)[2], start.noise_variance)
        return latents(problem.statistics, parameters, JOINT)

    center, included = expected(np.zeros(geometry.whitening.shape[1])), problem.statistics.included
    roots = np.linalg.cholesky(center.score_scatter / center.score_weight[:, None, None])
    roots[~included], order = np.eye(start.n_components), np.argsort(rows.positions, kind="stable")
    pilot, used = problem.modelled.values - space.scale * rows.values, order[included[rows.curve[order]]]
    has_theta = np.array([own.family.n_parameters for own in problem.outcomes])
    values = np.column_stack([curves.values, sizes_of(curves), *outcomes.on_the_link(pilot, space.scale, curves)])
    thetas = (np.cumsum(has_theta) * has_theta - 1)[outcome_codes(curves)]
    by_row = (
        np.ascontiguousarray(own[used]) for own in (values, problem.readings.kinds, thetas, rows.curve, rows.covariates)
    )
    data = Counts(Design.of(*space.basis.live(rows.positions[used])), roots, *by_row)
    return data, _widened(geometry, lambda x: (expected(x).scores * included[:, None]).ravel(), _STEP, np.empty(0))
