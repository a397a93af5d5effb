"""The centre and scatter of typical curves' scores.

Outliers that share a shape get a component of their own, along which they look ordinary. The functions of the fit
can stay as they are: it is enough to estimate the scores' distribution again, without those curves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array, special
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from .null import log_ratio

_CONCENTRATION_STEPS, _REWEIGHTING_STEPS = 2, 3
_CORE = 0.75
_CUT_OFF = 2.5  # standard deviations, as is usual after a high-breakdown start


class Scatter(NamedTuple):
    """Typical scores are ``centre + root @ z``, with z standard Normal."""

    centre: Array
    root: Array

    def apply(self, parameters: Parameters) -> Parameters:
        """The same functions, with typical scores standardised."""
        mean, loadings = parameters.coefficients[:, 0], parameters.coefficients[:, 1:]
        return parameters._replace(coefficients=np.column_stack([mean + loadings @ self.centre, loadings @ self.root]))

    def updated(self, found: Latents, included: Array) -> Scatter:
        """One EM step from the ``included`` curves. ``found`` must have this scatter applied.

        The fit's own scatter counts as d further curves, which keeps the estimate stable when curves are few.
        """
        n, d = included.sum(), len(self.centre)
        weights = found.noise_weight[included] / found.noise_weight[included].mean()
        shift = weights @ found.scores[included] / n
        centred = found.scores[included] - shift
        total = (centred.T * weights) @ centred + found.score_scatter[included].sum(axis=0)
        covariance = (self.root @ total @ self.root.T + d * np.eye(d)) / (n + d)
        return Scatter(self.centre + self.root @ shift, np.linalg.cholesky(covariance))


def concentrated(statistics: Statistics, parameters: Parameters, gram: Array, share: float) -> tuple[Scatter, Array]:
    """The scatter of the most concentrated ``share`` of the curves, by the C-steps of the MCD; and those curves."""
    included, loadings = statistics.included, parameters.coefficients[:, 1:]
    scatter = Scatter(np.zeros(loadings.shape[1]), np.eye(loadings.shape[1]))
    found = latents(statistics, parameters, JOINT)
    departures = (found.scores - np.median(found.scores[included], axis=0)) @ loadings.T
    extremeness = np.sum((departures @ gram) * departures, axis=1)
    for step in range(_CONCENTRATION_STEPS):
        if step:
            found = latents(statistics, scatter.apply(parameters), JOINT)
            extremeness = log_ratio(found.score_distance, found.rank)
        core = included & (extremeness <= np.quantile(extremeness[included], share))
        scatter = scatter.updated(found, core)
    return scatter, core


def typical_scatter(statistics: Statistics, parameters: Parameters, gram: Array) -> Scatter:
    """A reweighted MCD estimate."""
    scatter, _ = concentrated(statistics, parameters, gram, _CORE)
    for _ in range(_REWEIGHTING_STEPS):
        found = latents(statistics, scatter.apply(parameters), JOINT)
        roots = np.exp(log_ratio(found.score_distance, found.rank) / 3)
        median, upper = np.quantile(roots[statistics.included], [0.5, _CORE])
        limit = median + _CUT_OFF * (upper - median) / special.ndtri(_CORE)
        scatter = scatter.updated(found, statistics.included & (roots <= limit))
    return scatter
