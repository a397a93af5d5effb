"""What the compiled posterior needs where the measurement has unknowns: noise, gross errors or censored values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array, linalg
from ..core.basis import Basis
from ..core.parameters import Parameters
from ..kernels.posterior import LOG_SD, N_SCALARS, Geometry
from ..kernels.row_posterior import Depths, Variances
from ..kernels.rows import Observations
from ..observation.divisions import Divisions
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
        space, rows = problem.space, problem.recorded_rows()
        if (form := problem.noise.compiled(space, problem.modelled)) is None:
            return None
        divisions = problem.points.divisions(problem.rows(), problem.noise, problem.inlier_model(start))
        data = _observations(rows, space.basis, divisions, problem.statistics.included)
        kept = np.isin(range(len(rows.curve)), data.inliers)
        hidden, ways, depths = problem.readings.beyond_limits(problem.working, kept)
        sds = problem.noise.sds(rows, start.noise_variance)[hidden]
        depths = (depths / space.scale / sds).clip(0.1, 30.0)
        return cls(data, form[0], Depths(hidden.astype(np.uintp), ways * sds), form[1], np.log(np.expm1(depths)))

    def widened(self, geometry: Geometry, noise_share: float) -> Geometry:
        """With the shape of the noise, and with the reported σ in the place of the kernels'."""
        k, rows = len(self.shape), len(geometry.origin)
        origin = np.insert(geometry.origin, rows - N_SCALARS, self.shape)
        origin[LOG_SD] += 0.5 * math.log(noise_share)
        order = np.insert(np.arange(rows), rows - N_SCALARS, rows + np.arange(k))
        return geometry._replace(origin=origin, whitening=linalg.block_diag(geometry.whitening, np.eye(k))[order])


def _observations(rows: Rows, basis: Basis, divisions: Divisions, included: Array) -> Observations:
    sizes = np.bincount(divisions.division, minlength=len(divisions.curve))
    chosen = np.flatnonzero(included[divisions.curve])
    chosen = chosen[np.argsort(-sizes[chosen], kind="stable")]
    starts, sizes = (np.cumsum(sizes) - sizes)[chosen], sizes[chosen]
    ranks = [divisions.rows[starts[: np.count_nonzero(sizes > k)] + k] for k in range(sizes[0])]
    (functions, heights), (distinct, codes) = basis.live(rows.positions), np.unique(sizes, return_inverse=True)
    # Unsigned indices spare the kernels a test for negative ones.
    return Observations(
        values=rows.values,
        functions=np.ascontiguousarray(functions.T, np.uintp),
        heights=np.ascontiguousarray(heights.T),
        covariates=np.ascontiguousarray(rows.covariates.T),
        inliers=np.concatenate(ranks).astype(np.uintp),
        offsets=np.cumsum([0, *map(len, ranks)]).astype(np.uintp),
        curve=np.unique(divisions.curve[chosen], return_inverse=True)[1],
        log_gross=divisions.log_gross[chosen],
        sizes=sizes.astype(float),
        size_codes=codes,
        distinct_sizes=distinct.astype(float),
    )
