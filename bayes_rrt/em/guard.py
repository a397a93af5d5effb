"""Curves with next to no noise, which an automatic fit leaves out.

A t model rewards fitting them without bound: each gains m·log(1/σ) as σ falls, while an ordinary curve pays only
ν·log(1/σ). So a few flat curves would take over the fit, or collapse it.
"""

from __future__ import annotations

import numpy as np

from .._support import Array, special
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..kernels.mixture import JOINT

_TOO_QUIET = 0.05  # of the median curve's residual variance
_ROUNDING = 1e-9  # a standardised variance below which all curves are as good as exact
_CHANCE = 1e-3  # of taking any ordinary curve for such a one


def flat_curves(curves: Curves) -> Array:
    """Constant curves, unless rounded or piled values make them likely by chance."""
    ties = np.append(curves.values[1:] == curves.values[:-1], False)
    ties[curves.offsets[1:] - 1] = False
    tied, steps = np.add.reduceat(ties, curves.offsets[:-1], dtype=np.int64), curves.n_obs - 1
    flat = (tied == steps) & (steps > 0)
    tie_rate = (tied[~flat].sum() + 1) / (steps[~flat].sum() + 1)
    return flat & (steps * np.log(tie_rate) < np.log(10 * _CHANCE / len(curves)))


def exactly_fitted(statistics: Statistics, parameters: Parameters) -> Array:
    """None, if they are so few that the functions may simply have bent to pass through them."""
    found = latents(statistics, parameters, JOINT)
    tested = statistics.counted & (found.spare > 0)
    exact = np.zeros(statistics.n_curves, bool)
    spare = found.spare[tested]
    variances = parameters.noise_variance * found.residual_distance[tested] / spare
    if tested.any() and (usual := np.median(variances)) > _ROUNDING:
        unlikely = special.gammainc(spare / 2, variances / usual * spare / 2) < _CHANCE / len(spare)
        exact[tested] = unlikely & (variances < _TOO_QUIET * usual)
    return exact & (exact.sum() > parameters.n_components + 1)
