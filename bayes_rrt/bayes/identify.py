"""From the sampler's draws to identified quantities with the user's labels and units."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._support import Array
from ..core.latents import latents, weight_shape
from ..core.parameters import Draws, Parameters, principal_axes
from ..core.problem import Problem
from ..core.settings import weight_law
from ..kernels.latents import Randomness
from ..version import __version__
from .sampling import Run, Sample
from .stacks import GRID_SIZE, curve_coordinate, time_coordinate


def central_parameters(problem: Problem, draws: Draws) -> Parameters:
    """The mean of the means; the orthonormal set nearest the mean components; medians of the rest."""
    basis, loadings = problem.space.basis, draws.coefficients[..., 1:]
    norms = np.linalg.norm(basis.gram_root @ loadings, axis=1, keepdims=True)
    left, _, right = np.linalg.svd(basis.gram_root @ (loadings / norms).mean(axis=0), full_matrices=False)
    loadings = np.linalg.solve(basis.gram_root, left @ right) * np.sqrt(np.median(norms**2, axis=0))
    coefficients = np.column_stack([draws.coefficients[..., 0].mean(axis=0), loadings])
    return Parameters(coefficients, float(np.median(draws.noise_variance)), float(np.median(draws.nu)))


def identified(problem: Problem, sample: Sample, start: Parameters) -> Sample:
    """Rotate each draw to its principal axes, in falling order, signed like the EM fit ``start``."""
    basis, draws = problem.space.basis, sample.parameters
    reference = start.coefficients[:, 1:]
    for _ in range(3):
        reference = central_parameters(problem, draws.aligned(basis, reference)).coefficients[:, 1:]
    # The sign rule, applied afresh, could fall the other way for a component that is nearly balanced.
    reference = reference * np.where(np.diag(reference.T @ basis.gram @ start.coefficients[:, 1:]) < 0, -1.0, 1.0)
    scores = sample.scores
    if scores is not None:
        scores = scores @ principal_axes(basis, draws.coefficients[..., 1:], reference).rotation
    return sample._replace(parameters=draws.aligned(basis, reference), scores=scores)


def labelled_tree(problem: Problem, sample: Sample, run: Run, curve_draws: int) -> Any:
    """The DataTree behind ``idata``. ``curve_draws`` of each chain's draws keep their per-curve values."""
    import xarray as xr

    space, draws, settings = problem.space, sample.parameters, problem.settings
    design, loadings = space.design(space.grid(GRID_SIZE)), draws.coefficients[..., 1:]
    norms = np.linalg.norm(space.basis.gram_root @ loadings, axis=1)
    d = norms.shape[1]
    shared: dict[str, tuple[tuple[str, ...], Array]] = {
        "mean": (("time",), space.values(design, draws.coefficients[..., 0])),
        "components": (("time", "component"), design @ (loadings / norms[:, None]) / math.sqrt(space.width)),
        "eigenvalues": (("component",), norms**2 * space.eigenvalue_unit),
        "noise_variance": ((), draws.noise_variance * space.scale**2),
    }
    if settings.nu == "auto":
        shared["nu"] = ((), draws.nu)
    for name, tau in sample.roughness.items():
        shared[name.replace("roughness", "smoothing")] = ((), 0.5 / tau**2 / space.penalty_unit)
    labels = {
        "time": time_coordinate(space),
        "component": np.arange(d),
        "curve": curve_coordinate(problem.curves),
    }

    def dataset(variables: dict[str, tuple[tuple[str, ...], Array]], kept: Array) -> Any:
        data = {
            name: (("chain", "draw", *dims), values.reshape(run.chains, len(kept), *values.shape[1:]))
            for name, (dims, values) in variables.items()
            if d or "component" not in dims
        }
        coords = {dim: labels[dim] for dims, _ in data.values() for dim in dims[2:]}
        attrs = {"created_by": f"bayes-rrt {__version__}", "inference_library": "nutpie"}
        return xr.Dataset(data, {"chain": np.arange(run.chains), "draw": kept, **coords}, attrs)

    every = np.arange(run.draws)
    groups = {"sample_stats": dataset({k: ((), v.ravel()) for k, v in sample.statistics.items()}, every)}
    if curve_draws:
        kept = np.arange(curve_draws) * run.draws // curve_draws
        chosen = (run.draws * np.arange(run.chains)[:, None] + kept).ravel()
        density, weights, scores = _curve_draws(problem, sample, chosen, run.seed)
        scores *= norms[chosen, None] * math.sqrt(space.eigenvalue_unit)
        own = {"weight": (("curve",), weights[0]), "scores": (("curve", "component"), scores)}
        if settings.tails == "separate":
            own["score_weight"] = (("curve",), weights[1])
        groups["log_likelihood"] = dataset({"observed": (("curve",), density)}, kept)
        if curve_draws == run.draws:
            shared |= own
        else:  # one group has one draw axis
            groups["curve_posterior"] = dataset(own, kept)
    return xr.DataTree.from_dict({"posterior": dataset(shared, every), **groups})


def _curve_draws(problem: Problem, sample: Sample, chosen: Array, seed: int) -> tuple[Array, Array, Array]:
    """Marginal log densities, and exact conditional draws of whatever NUTS did not draw itself."""
    statistics, law, draws = problem.statistics, weight_law(problem.settings), sample.parameters
    n, d, rng = statistics.n_curves, draws.coefficients.shape[2] - 1, np.random.default_rng([seed, 1])
    density, scores = np.empty((len(chosen), n)), np.empty((len(chosen), n, d))
    weights = np.empty((1 + (problem.settings.tails == "separate"), len(chosen), n))
    counted = statistics.counted  # of the other curves, NUTS has seen only the prior
    for row, index in enumerate(chosen):
        parameters = draws.one(index)
        shape = weight_shape(statistics.sizes, parameters.nu, law)
        gamma = rng.standard_gamma(shape) / shape if parameters.nu < math.inf else np.ones(n)
        random = Randomness(rng.random(n), gamma, rng.standard_normal((n, d)))
        drawn = latents(statistics, parameters, law, randomness=random)
        density[row] = drawn.log_density
        weights[:, row], scores[row] = (drawn.noise_weight, drawn.score_weight)[: len(weights)], drawn.scores
        if sample.weights is not None:
            given = random._replace(gamma=np.ones(n))
            drawn = latents(statistics, parameters, law, randomness=given, weights=sample.weights[index])
            weights[:, row, counted] = sample.weights[index, : len(weights)][:, counted]
            scores[row, counted] = drawn.scores[counted]
        if sample.scores is not None:
            scores[row, counted] = sample.scores[index, counted]
    density -= statistics.sizes * math.log(problem.space.scale)
    return density, weights, scores
