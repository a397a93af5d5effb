"""What the compiled posterior of binary values and counts needs."""

from __future__ import annotations

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.parameters import Parameters
from ..data.ragged import outcome_codes, sizes_of
from ..kernels.count_posterior import Counts
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..kernels.posterior import Geometry, ScaledPrior, unpack
from ..observation.problem import Problem

_STEP = 0.01  # posterior standard deviations


def counts_of(problem: Problem, start: Parameters, geometry: Geometry, prior: ScaledPrior) -> Counts:
    """``problem`` has the working observations at ``start``, and ``geometry`` is whitened."""
    curves, space, outcomes, rows = problem.curves, problem.space, problem.outcomes, problem.recorded_rows()

    def expected(x: Array) -> Latents:
        parameters = start.with_columns(unpack(x, geometry, prior)[2], start.noise_variance)
        return latents(problem.statistics, parameters, JOINT)

    steps, included = _STEP * np.eye(geometry.whitening.shape[1]), problem.statistics.included
    center, used = expected(0 * steps[0]), included[rows.curve]
    shears = np.stack([expected(step).scores - center.scores for step in steps], axis=2) / _STEP
    roots = np.linalg.cholesky(center.score_scatter / center.score_weight[:, None, None])
    roots[~included], shears[~included] = np.eye(start.n_components), 0.0
    pilot = problem.modelled.values - space.scale * rows.values
    has_theta = np.array([own.family.n_parameters for own in problem.outcomes])
    values = np.column_stack([curves.values, sizes_of(curves), *outcomes.on_the_link(pilot, space.scale, curves)])
    thetas = (np.cumsum(has_theta) * has_theta - 1)[outcome_codes(curves)]
    by_row = (values, problem.readings.kinds, thetas, *space.basis.live(rows.positions), rows.curve)
    by_curve = (problem.statistics.covariates, center.scores * included[:, None], shears, roots)
    return Counts(*map(np.ascontiguousarray, (*(column[used] for column in by_row), *by_curve)))
