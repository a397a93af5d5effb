"""Whether the curves differ in timing, as growth spurts and heartbeats do.

A curve shifted by δ is μ + δμ′ + δ²μ″/2 + …, so its coefficient of μ″/2 is the square of that of μ′. The scores
then lie along a parabola, and an ellipsoid cannot hold its ends.
"""

import math

import numpy as np

from .._support import Array, median
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.space import Space
from ..core.statistics import Statistics
from ..kernels.mixture import JOINT

_GRID = np.linspace(0, 1, 201)
_CORRELATED = 0.5
_CLEAR = 3.0  # standard errors
_GROSS = 6.0  # median deviations, or four standard deviations
_SLACK = 3.0  # the factor by which the parabola may be flatter or steeper than a pure shift's


def spread_in_timing(space: Space, statistics: Statistics, parameters: Parameters) -> float:
    """The sd of the curves' shifts, as a share of the domain; 0 unless they clearly differ in timing."""
    if parameters.n_components < 2 or statistics.n_included < _CLEAR**2:
        return 0.0
    scores = latents(statistics, parameters, JOINT).scores[statistics.included]
    functions = np.column_stack([space.pilot + parameters.coefficients[:, 0], parameters.coefficients[:, 1:]])
    blocks = zip(space.basis.blocks, space.basis.slices, strict=True)
    return max(_spread(block.design(_GRID) @ functions[rows], scores) for block, rows in blocks)


def _spread(functions: Array, scores: Array) -> float:
    """Of one outcome, from its mean and loadings on the grid."""
    mean = functions[:, 0]
    velocity = np.gradient(mean, _GRID)
    patterns = np.column_stack([np.ones(len(_GRID)), mean, velocity, np.gradient(velocity, _GRID) / 2])
    by_component = np.linalg.lstsq(patterns, functions[:, 1:], rcond=None)[0]
    shifts, bends = by_component[2:] @ scores.T
    sizes = np.abs(shifts - median(shifts))
    shifts, bends = (values[sizes <= _GROSS * median(sizes)] for values in (shifts, bends))
    squares, bends = (_without_trend(values, shifts) for values in (shifts**2, bends))
    rank_correlation = np.corrcoef(squares.argsort().argsort(), bends.argsort().argsort())[0, 1]
    correlated = rank_correlation > max(_CORRELATED, _CLEAR / math.sqrt(len(shifts)))
    as_a_shift = squares @ squares / _SLACK < squares @ bends < squares @ squares * _SLACK
    return float(shifts.std()) if correlated and as_a_shift else 0.0


def _without_trend(values: Array, along: Array) -> Array:
    design = np.column_stack([np.ones(len(along)), along])
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
