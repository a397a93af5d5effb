"""A fit that resists outliers inside the component space too.

1. *Start.* Keep the 60% of curves nearest a mean-only t fit, and fit the components to them.
2. *Concentrate.* Swap in the 60% whose score and residual distances are least extreme, until the set settles.
3. *Reweight.* Fit the Normal model to the kept curves, correct it for the trimming, and set aside the curves
   whose score or residual distance is a discovery at a false-discovery rate of 10%. Repeat until it settles.
4. *Readmit.* Once, take back the curves whose local false-discovery rate is above 10%, and refit.

The cut-off of step 3 adapts: next to nothing is trimmed from clean data, while many outliers pull it in, so
that they cannot creep back one by one. The step begins from too small a scale and so stops at the tightest
solution. Step 4 recovers the efficiency that this costs. Nothing is random.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, special
from ..core.calibration import log_tail, median_factor
from ..core.latents import Latents, latents
from ..core.mixture import JOINT
from ..core.parameters import Parameters
from ..core.problem import Problem
from ..core.settings import working_nu
from ..errors import DataError
from .sequence import Options, Search, search
from .solver import Objective, solve

CORE = 0.6
DISCOVERY_RATE = 0.1
MIN_CURVES = 10


class Trimming(NamedTuple):
    kept: Array
    levels: tuple[float, float]  # a score or residual p-value below its level sets a curve aside
    factors: tuple[float, float]  # consistency corrections of the eigenvalues and of σ²
    at_limit: bool = False  # more curves failed than may be set aside


def reweighted_search(problem: Problem, objective: Objective, options: Options) -> tuple[Search, Trimming]:
    """The Normal fits to the kept curves, not yet corrected, and the trimming that goes with them."""
    n = objective.statistics.n_curves
    if n < MIN_CURVES:
        raise DataError(f"reweight=True needs at least {MIN_CURVES} curves to trim, not {n}. Use the plain fit.")
    settings = problem.settings
    heavy = replace(settings, nu=working_nu(settings) if working_nu(settings) < math.inf else 1.0)
    # Cross-validation is kept for the last choice; the start only needs a plausible d.
    quick = "bic" if settings.n_components == "cv" else settings.n_components
    rough = replace(objective, tol=max(objective.tol, 1e-5))

    def fits(base: Objective, kept: Array, **changes: Any) -> Search:
        return search(replace(problem, settings=replace(heavy, **changes)), base.counting(kept), options)

    location = fits(rough, np.ones(n), n_components=0).stages[0].solution.parameters
    start = latents(objective.statistics, location, JOINT)
    core = _least(start.distance / start.sizes)
    found = fits(rough, core, n_components=quick)
    final = replace(objective, law=JOINT)
    tried: set[int] = set()
    while found.chosen not in tried:
        tried.add(found.chosen)
        solution = found.stages[found.chosen].solution
        tuned = rough.with_strengths(solution.strengths)
        parameters, core = _concentrate(tuned, solution.parameters, core)
        trimming = _reweight(replace(tuned, law=JOINT), parameters, core)
        found = fits(final, trimming.kept, nu=math.inf, n_components=settings.n_components)
    return found, trimming


def _least(extremeness: Array) -> Array:
    return extremeness <= np.sort(extremeness)[math.ceil(CORE * len(extremeness)) - 1]


def _least_of_each_kind(extremeness: Array, long: Array) -> Array:
    """Curves too short to have residuals face one test fewer. Left to compete, they would crowd out the long
    ones, and σ² would shrink toward the few that remained."""
    if min(long.sum(), (~long).sum()) < MIN_CURVES:
        return _least(extremeness)
    chosen = np.empty(len(long), bool)
    for kind in (long, ~long):
        chosen[kind] = _least(extremeness[kind])
    return chosen


def _parts(curves: Latents) -> tuple[Array, Array]:
    """Distances and their degrees of freedom, (2, curves): the scores', then the residuals'."""
    distances = np.stack([curves.score_distance, curves.residual_distance])
    return distances, np.stack([curves.rank, curves.sizes - curves.rank])


def _core_log_p(objective: Objective, parameters: Parameters, core: Array) -> Array:
    """Both parts' log p-values, on the scale at which the core would be the whole clean sample."""
    distances, degrees = _parts(latents(objective.statistics, parameters, JOINT))
    factors = [[median_factor(part[core], count[core])] for part, count in zip(distances, degrees, strict=True)]
    return log_tail(distances / factors, degrees)


def _concentrate(objective: Objective, parameters: Parameters, core: Array) -> tuple[Parameters, Array]:
    long = objective.statistics.sizes > parameters.n_components
    for _ in range(10):
        previous, core = core, _least_of_each_kind(-_core_log_p(objective, parameters, core).min(axis=0), long)
        parameters = solve(objective.counting(core), parameters).parameters
        if (previous != core).sum() <= 0.02 * len(core):
            break
    return parameters, core


def _discovery_level(log_p: Array) -> float:
    """Benjamini and Hochberg's threshold; its first step where nothing is found."""
    steps = DISCOVERY_RATE * np.arange(1, len(log_p) + 1) / len(log_p)
    return float(steps[np.flatnonzero(np.sort(log_p) <= np.log(steps)).max(initial=0)])


def _local_level(log_p: Array) -> float:
    """Where the p-values stop being ten times as dense as those of clean curves would be."""
    p_values, step = np.append(0.0, np.sort(np.exp(log_p))), DISCOVERY_RATE / len(log_p)
    return float(p_values[np.argmax(step * np.arange(len(p_values)) - p_values)] + step)


def _correction(level: float, degrees: Array) -> float:
    """How much the mean of χ² exceeds that of χ² cut off at this upper tail."""
    distinct, counts = np.unique(degrees[degrees > 0], return_counts=True)
    if not len(distinct):
        return 1.0
    below = special.gammainc(distinct / 2 + 1, special.gammainccinv(distinct / 2, level))
    return float((1 - level) * (counts @ distinct) / (counts @ (distinct * below)))


def _trim(log_p: Array, degrees: Array, rule: Callable[[Array], float]) -> Trimming:
    residual = rule(log_p[1])
    # A curve of the wrong shape has meaningless scores, which must not tighten the test of the others'.
    levels = (rule(log_p[0, (log_p[1] > math.log(residual)) | _least(-log_p[1])]), residual)
    margin = (log_p - np.log(levels)[:, None]).min(axis=0)
    kept = (margin > 0) | _least_of_each_kind(-margin, degrees[1] > 0)
    factors = (_correction(levels[0], degrees[0, kept]), _correction(levels[1], degrees[1, kept]))
    return Trimming(kept, levels, factors, at_limit=bool((kept & (margin <= 0)).any()))


def _reweight(objective: Objective, parameters: Parameters, core: Array) -> Trimming:
    log_p = _core_log_p(objective, parameters, core)
    parameters = parameters._replace(nu=math.inf)
    degrees = _parts(latents(objective.statistics, parameters, JOINT))[1]
    seen: set[bytes] = set()
    for _ in range(50):
        trimming = _trim(log_p, degrees, _discovery_level)
        if trimming.kept.tobytes() in seen:
            break
        seen.add(trimming.kept.tobytes())
        parameters = solve(objective.counting(trimming.kept), parameters).parameters
        distances, degrees = _parts(latents(objective.statistics, parameters.rescaled(*trimming.factors), JOINT))
        # A curve that had no part in the fit lies further from it, and would otherwise stay out for that alone.
        size, d = trimming.kept.sum(), parameters.n_components
        log_p = log_tail(distances * np.where(trimming.kept, 1.0, max(size - d - 1, 1) / (size + d + 1)), degrees)
    return _trim(log_p, degrees, _local_level)
