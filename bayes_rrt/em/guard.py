"""Curves that an automatic fit leaves out, because a t model cannot bound their influence.

It rewards fitting a noise-free curve without bound: that gains m·log(1/σ) as σ falls, while an ordinary curve pays only
ν·log(1/σ). So a few flat curves would take over the fit, or collapse it. And one wild value would drag an estimated ν
to its floor, where any quiet curve does the same.
"""

from __future__ import annotations

import numpy as np

from .._support import Array, special
from ..core.latents import latents
from ..core.parameters import Parameters
from ..data.curves import Curves
from ..kernels.mixture import JOINT
from ..observation.problem import Problem

_TOO_QUIET = 0.05  # of other curves' residual variance
_ROUNDING = 1e-9  # a standardised variance below which all curves are as good as exact
_CHANCE = 1e-3  # of taking any ordinary curve for such a one


def wild_values(curves: Curves) -> Array:
    """Observations too far out even for Cauchy curves, such as 1e20 for a missing value. A pile counts once."""
    distinct = np.unique(curves.values)
    middle = np.median(distinct)
    return np.abs(curves.values - middle) > np.median(np.abs(distinct - middle)) * len(curves) / _CHANCE


def flat_curves(curves: Curves, direct: Array) -> Array:
    """Constant curves, unless rounded or piled values make them likely by chance. Only ``direct`` rows can tie."""
    ties = np.append(curves.values[1:] == curves.values[:-1], False) & direct
    ties[curves.offsets[1:] - 1] = False
    tied, steps = np.add.reduceat(ties, curves.offsets[:-1], dtype=np.int64), curves.n_obs - 1
    flat = (tied == steps) & (steps > 0)
    tie_rate = (tied[~flat].sum() + 1) / (steps[~flat].sum() + 1)
    return flat & (steps * np.log(tie_rate) < np.log(10 * _CHANCE / len(curves)))


def exactly_fitted(problem: Problem, parameters: Parameters) -> Array:
    """A group far quieter than the median curve, with a wide gap between it and all the rest.

    Where noise grows with the level, low curves are quiet too, but they shade into the others. No curve is marked
    if the functions have enough coefficients to have bent to pass through the whole group.
    """
    statistics, found = problem.statistics, latents(problem.statistics, parameters, JOINT)
    has_noise = np.logical_or.reduceat(problem.direct, problem.curves.offsets[:-1])
    tested = statistics.included & (found.residual_df > 0) & has_noise
    exact = np.zeros(statistics.n_curves, bool)
    squares, residual_df = parameters.noise_variance * found.residual_distance[tested], found.residual_df[tested]
    if tested.any() and (usual := np.median(squares / residual_df)) > _ROUNDING:
        at_most = squares / (2 * special.gammaincinv(residual_df / 2, _CHANCE / len(residual_df)))  # of their variances
        rising = np.sort(at_most)
        below_a_gap = rising[:-1] < _TOO_QUIET * np.minimum(rising[1:], usual)
        exact[tested] = at_most <= rising[:-1][below_a_gap].max(initial=-1.0)
    return exact & (found.residual_df[exact].sum() > parameters.coefficients.size)
