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
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.problem import Problem
from ..core.settings import working_nu
from ..errors import DataError
from ..kernels.mixture import JOINT
from ..outliers.calibration import log_tail, median_factor
from ..outliers.rules import MIN_CURVES, discovery_level, least, least_of_each_kind, local_level, parts, trim
from ..outliers.trimming import Trimming
from .sequence import Options, Search, finish, search
from .solver import Objective, solve


def reweighted_search(problem: Problem, objective: Objective, options: Options) -> tuple[Search, Trimming]:
    """The Normal fits to the kept curves, not yet corrected, and the trimming that goes with them."""
    n = objective.statistics.n_curves
    if n < MIN_CURVES:
        raise DataError(f"reweight=True needs at least {MIN_CURVES} curves to trim, not {n}. Use the plain fit.")
    settings = problem.settings
    heavy = replace(settings, nu=working_nu(settings) if working_nu(settings) < math.inf else 1.0)
    # Cross-validation is kept for the last choice; the start only needs a plausible d.
    quick = settings.n_components if settings.n_components == "aic" or isinstance(settings.n_components, int) else "bic"
    rough = objective.roughly(1e-5)

    def fits(base: Objective, kept: Array, **changes: Any) -> Search:
        return search(replace(problem, settings=replace(heavy, **changes)), base.counting(kept), options)

    location = fits(rough, np.ones(n), n_components=0).stages[0].solution.parameters
    start = latents(objective.statistics, location, JOINT)
    core = least(start.distance / start.sizes)
    found = fits(rough, core, n_components=quick)
    final = replace(objective, law=JOINT)
    tried: set[int] = set()
    while found.chosen not in tried:
        tried.add(found.chosen)
        solution = found.stages[found.chosen].solution
        tuned = rough.smoothed_like(solution)
        parameters, core = _concentrate(tuned, solution.parameters, core)
        trimming = _reweight(replace(tuned, law=JOINT), parameters, core)
        found = fits(final, trimming.kept, nu=math.inf, n_components=settings.n_components)
    normal = replace(problem, settings=replace(settings, nu=math.inf))
    return finish(normal, final.counting(trimming.kept), found), trimming


def _core_log_p(objective: Objective, parameters: Parameters, core: Array) -> Array:
    """Both parts' log p-values, on the scale at which the core would be the whole clean sample."""
    distances, degrees = parts(latents(objective.statistics, parameters, JOINT))
    factors = [[median_factor(part[core], count[core])] for part, count in zip(distances, degrees, strict=True)]
    return log_tail(distances / factors, degrees)


def _concentrate(objective: Objective, parameters: Parameters, core: Array) -> tuple[Parameters, Array]:
    long = objective.statistics.sizes > parameters.n_components
    for _ in range(10):
        previous, core = core, least_of_each_kind(-_core_log_p(objective, parameters, core).min(axis=0), long)
        parameters = solve(objective.counting(core), parameters).parameters
        if (previous != core).sum() <= 0.02 * len(core):
            break
    return parameters, core


def _reweight(objective: Objective, parameters: Parameters, core: Array) -> Trimming:
    log_p = _core_log_p(objective, parameters, core)
    parameters = parameters._replace(nu=math.inf)
    degrees = parts(latents(objective.statistics, parameters, JOINT))[1]
    seen: set[bytes] = set()
    for _ in range(50):
        trimming = trim(log_p, degrees, discovery_level)
        if trimming.kept.tobytes() in seen:
            break
        seen.add(trimming.kept.tobytes())
        parameters = solve(objective.counting(trimming.kept), parameters).parameters
        distances, degrees = parts(latents(objective.statistics, parameters.rescaled(*trimming.factors), JOINT))
        # A curve that had no part in the fit lies further from it, and would otherwise stay out for that alone.
        size, d = trimming.kept.sum(), parameters.n_components
        log_p = log_tail(distances * np.where(trimming.kept, 1.0, max(size - d - 1, 1) / (size + d + 1)), degrees)
    return trim(log_p, degrees, local_level)
