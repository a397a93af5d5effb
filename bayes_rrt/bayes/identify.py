"""From the sampler's draws, whose loadings may rotate freely, to identified ones."""

from __future__ import annotations

import numpy as np

from ..core.parameters import Draws, Parameters, principal_axes
from ..observation.problem import Problem
from .draws import Sample


def central_parameters(problem: Problem, draws: Draws) -> Parameters:
    """The mean of the means; the orthonormal set nearest the mean components; medians of the rest."""
    basis, loadings = problem.space.basis, draws.coefficients[..., 1:]
    norms = np.linalg.norm(basis.gram_root @ loadings, axis=1, keepdims=True)
    left, _, right = np.linalg.svd(basis.gram_root @ (loadings / norms).mean(axis=0), full_matrices=False)
    loadings = np.linalg.solve(basis.gram_root, left @ right) * np.sqrt(np.median(norms**2, axis=0))
    coefficients = np.column_stack([draws.coefficients[..., 0].mean(axis=0), loadings])
    center = Parameters(coefficients, float(np.median(draws.noise_variance)), float(np.median(draws.nu)))
    return center._replace(effects=draws.effects.mean(axis=0)) if draws.effects.size else center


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
