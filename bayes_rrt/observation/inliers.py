"""A mixture of inliers and gross errors, and the search for which is which. kernels/inliers.py has the steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..core.tails import median_factor, tails_on_a_grid
from ..kernels.inliers import Assessed, inliers_kernel
from ..kernels.mixture import JOINT, SEPARATE, Tails
from .noise import Noise
from .rows import Rows

GROSS_SPREAD = 2.0  # gross errors are Cauchy about the pilot mean, at this many times the values' robust spread


class InlierModel(NamedTuple):
    """The t distribution that the training curves' inliers do follow, whatever ν the fit was given."""

    parameters: Parameters
    rate: float  # of gross errors

    @classmethod
    def of(cls, statistics: Statistics, parameters: Parameters, tails: Tails, rate: float) -> InlierModel:
        sample = statistics.subsample
        if not sample.included.all():
            sample = sample.subset(np.flatnonzero(sample.included))
        found = latents(sample, parameters, JOINT)
        if tails == SEPARATE:
            scores = median_factor(found.score_distance, found.rank)
            parameters = parameters.rescaled(scores, median_factor(found.residual_distance, found.residual_df))
            found = latents(sample, parameters, JOINT)
        nu, factor = tails_on_a_grid(found.distance, found.sizes)
        return cls(parameters.rescaled(factor, factor)._replace(nu=nu), rate)

    def search(self, rows: Rows, noise: Noise, thorough: bool = True) -> Assessed:
        """Errors and variances come back on the standardised scale."""
        size, sds = len(rows.values), noise.sds(rows, self.parameters.noise_variance)
        log_gross = math.log(self.rate / (1 - self.rate)) + log_gross_density(rows.values) + np.log(sds)
        found = Assessed(np.ones(size, bool), *np.zeros((5, size)), ambiguous=np.zeros(size, bool))  # type: ignore[misc]
        columns = np.ascontiguousarray(np.column_stack(rows.whitened(self.parameters.columns, sds)))
        inliers_kernel(rows.counts, columns, log_gross, rows.curves.offsets, self.parameters.nu, thorough, found)
        return found._replace(error=found.error * sds, variance=found.variance * sds**2)

    def inliers(self, rows: Rows, noise: Noise) -> Array:
        return self.search(rows, noise, thorough=False).inlier


def log_gross_density(values: Array) -> Array:
    """Of standardised values."""
    return -math.log(math.pi * GROSS_SPREAD) - np.log1p((values / GROSS_SPREAD) ** 2)
