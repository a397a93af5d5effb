"""The Normal fit to the curves that a t fit finds typical. It resists outliers inside the component space too."""

from __future__ import annotations

import math
from dataclasses import replace

from ..core.settings import working_nu
from ..em.joining import joint_search
from ..em.sequence import Options, Search, finish, search
from ..em.solver import Objective
from ..errors import DataError
from ..kernels.mixture import JOINT
from ..observation.imputation import for_result
from ..observation.problem import Problem
from ..outliers.reference import MIN_CURVES
from .trimming import Trimming, trim


def reweighted_search(
    problem: Problem, objective: Objective, options: Options, robust: Search | None
) -> tuple[Search, Trimming]:
    """The Normal fits to the kept curves, not yet corrected, and the trimming that goes with them.

    ``robust`` is a search over all curves with heavy tails, where one has been made.
    """
    n, settings = int(objective.statistics.n_included), problem.settings
    if n < MIN_CURVES:
        raise DataError(f"reweight=True needs at least {MIN_CURVES} curves to trim, not {n}. Use reweight=False.")
    if robust is None:  # cross-validation is kept for the last choice; this fit only needs a plausible d
        nu, given = working_nu(settings), settings.n_components
        wanted = given if given == "aic" or isinstance(given, int) else "bic"
        heavy = replace(settings, nu=nu if nu < math.inf else 1.0, n_components=wanted)
        robust = search(replace(problem, settings=heavy), objective.roughly(1e-5), options)
    problem = for_result(problem, robust.best.solution.parameters)
    trimming = trim(problem, *robust.best.solution[:2])
    normal = replace(problem.refreshed(censoring=problem.censoring.anchored()), settings=replace(settings, nu=math.inf))
    kept = replace(objective, tails=JOINT, statistics=trimming.included(normal.statistics))
    return finish(normal, kept, joint_search(normal, kept, options)), trimming
