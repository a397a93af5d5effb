"""Whether χ² laws stand for these curves, and if not, which law each part of the distance gets."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._support import Array, special
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import PART, Statistics
from ..kernels.mixture import JOINT
from .calibration import log_tail, median_factor
from .laws import Law, fit_law, share_a_scale
from .parts import LEADING, MINOR, RESIDUAL, Parts, split

_GROSS = math.log(1e-3)  # the log p-value of a curve that has no say in other tests
_UNEVEN = 0.35  # variance of the log of the curves' noise variances, as in a t law with ν = 6.7
_HANDFUL = 200.0  # over the number of curves, the further log-likelihood that a heavy tail must gain
_SLACK = 2.0  # how much more than the residuals the scores may spread beyond χ²
_FEW = 4  # curves for each pair of functions, below which a fit favours them too much for χ² to stand
_FEW_RESIDUALS = 8  # likewise, for each spline coefficient


def normal_stands(statistics: Statistics, parameters: Parameters, *, rough: bool = False) -> bool:
    """Whether χ² laws will do. Only the residuals can reject them: large scores alone may be outliers.

    A ``rough`` fit, to the core alone, widens every law by itself. Only overwhelming evidence counts then.
    """
    found = latents(statistics, parameters, JOINT)
    few_curves = statistics.n_counted < _FEW * (parameters.n_components + 1) ** 2
    if few_curves or found.spare.sum() < _FEW_RESIDUALS * parameters.coefficients.size:
        return False
    distances, degrees = split(found, n_leading=parameters.n_components)
    # An extreme score magnifies the error of its component, which then passes for a residual.
    ordinary = log_tail(distances[LEADING], degrees[LEADING]) > math.log(0.01)
    parts = Parts(distances, degrees * (statistics.counted & (ordinary | rough)))
    # In a short curve, an outlier can be mild by chance, and many of them look like a tail.
    precedence = _clear(statistics.counted) * (1 + 3 / found.spare.mean()) * (10 if rough else 1)
    law = fit_law(parts.distances[RESIDUAL], parts.degrees[RESIDUAL], precedence=precedence)
    return not law.is_wider and (rough or not _whole_curves_vary(parts, law))


def small_sample_scale(n_curves: float) -> float:
    """By how much a trimmed fit to so few curves may understate the spread of the leading scores."""
    return 1 + (40 / n_curves) ** 2


def _clear(counted: Array) -> float:
    """The gain in log-likelihood that rejects χ². With thousands of curves, a trifle would reach a fixed one."""
    return max(3.0, 0.002 * min(counted.sum(), PART))


def _whole_curves_vary(parts: Parts, residual_law: Law) -> bool:
    scores, rank = parts.distances[:RESIDUAL].sum(axis=0), parts.degrees[:RESIDUAL].sum(axis=0)
    residual = residual_law.log_tail(parts.distances[RESIDUAL], parts.degrees[RESIDUAL])
    score = log_tail(scores / median_factor(scores, rank), rank)
    usable = (rank > 0) & (parts.degrees[RESIDUAL] > 0) & (np.minimum(score, residual) > _GROSS)
    return share_a_scale(score[usable], residual[usable])


def choose_laws(parts: Parts, counted: Array, insist: bool, uneven: bool = False) -> tuple[tuple[Law, ...], bool]:
    """Also whether the curves are uneven."""
    distances, degrees = parts.distances, parts.degrees * counted
    spare, excess, doubt = degrees[RESIDUAL], math.inf, 0.0
    residual = fit_law(distances[RESIDUAL], spare)
    if spare.any():
        usual = np.median(spare[spare > 0])
        excess = max(residual.excess(usual), 0.0)
        doubt = special.zeta(2, usual / 2) * math.sqrt(2 / np.count_nonzero(spare))  # its standard error
    uneven = uneven or _UNEVEN < excess < math.inf
    if uneven:
        residual = fit_law(distances[RESIDUAL], spare, uneven=True)
    shared = uneven or _whole_curves_vary(Parts(distances, degrees), residual)
    # A curve of the wrong shape has meaningless scores.
    degrees = degrees * (residual.log_tail(distances[RESIDUAL], spare) > _GROSS)
    # Curves that differ in scale show it in their residuals too. Scores that spread further still are outliers.
    for_scores = partial(fit_law, most_excess=_SLACK * (excess + doubt), uneven=uneven)
    # Among few curves, a handful of outliers can pass for both a shared scale and a heavy tail.
    precedence = 0.0 if insist else _HANDFUL / counted.sum() + (0.0 if shared else _clear(counted))
    # The fit has set this scale near 1. A much larger one would only cover for a crowd of outliers.
    most_scale = math.inf if uneven else 0.25 + small_sample_scale(counted.sum())
    leading = for_scores(distances[LEADING], degrees[LEADING], precedence=precedence, most_scale=most_scale)
    return (leading, for_scores(distances[MINOR], degrees[MINOR]), residual), uneven
