"""What the compiled posterior needs where the measurement has unknowns: noise, gross errors or censored values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array, linalg
from ..core.parameters import Parameters
from ..kernels.posterior import LOG_SD, N_SCALARS, Geometry
from ..kernels.row_posterior import Depths, Variances
from ..kernels.rows import Observations
from ..observation.problem import Problem
from ..observation.rows import Rows


class Measurement(NamedTuple):
    data: Observations
    noise: Variances
    depths: Depths
    shape: Array  # of the noise, as EM found it
    depth_starts: Array

    @classmethod
    def of(cls, problem: Problem, start: Parameters) -> Measurement | None:
        """None for a kind of noise that only the PyMC graph knows."""
        space, rows = problem.space, Rows.of(problem.modelled, problem.space)
        if (form := problem.noise.compiled(space, problem.modelled)) is None:
            return None
        imputed = Rows.of(problem.imputed, space)
        divisions = problem.points.divisions(imputed, problem.noise, problem.inlier_model(start))
        included = problem.statistics.included[divisions.curve]
        sizes, counts = np.bincount(divisions.division)[included], np.bincount(divisions.curve[included])
        inliers = divisions.rows[included[divisions.division]]
        data = Observations(
            rows.values,
            *space.basis.live(rows.positions),
            np.ascontiguousarray(rows.covariates),
            inliers.astype(np.uintp),
            np.append(0, np.cumsum(sizes)),
            np.append(0, np.cumsum(counts[counts > 0])),
            divisions.log_gross[included],
        )
        sides = np.zeros(len(rows.values)) if problem.modelled.censored is None else problem.modelled.censored
        censored = np.unique(inliers[sides[inliers] != 0])
        sds = problem.noise.sds(rows, start.noise_variance)[censored]
        depths = (np.abs(imputed.values - rows.values)[censored] / sds).clip(0.1, 30.0)
        return cls(data, form[0], Depths(censored, -sides[censored] * sds), form[1], np.log(np.expm1(depths)))

    def widened(self, geometry: Geometry, noise_share: float) -> Geometry:
        """With the shape of the noise, and with the reported σ in the place of the kernels'."""
        k, rows = len(self.shape), len(geometry.origin)
        origin = np.insert(geometry.origin, rows - N_SCALARS, self.shape)
        origin[LOG_SD] += 0.5 * math.log(noise_share)
        order = np.insert(np.arange(rows), rows - N_SCALARS, rows + np.arange(k))
        return geometry._replace(origin=origin, whitening=linalg.block_diag(geometry.whitening, np.eye(k))[order])
