"""A fit that resists outliers inside the component space too.

1. *Start.* Keep the 60% of curves nearest a mean-only t fit, and fit the components to them.
2. *Concentrate.* Swap in the 60% whose score and residual distances are least extreme, until the set settles.
3. *Reweight.* Fit the Normal model to the kept curves, correct it for the trimming, and set aside the curves
   whose score or residual distance is a discovery at a false-discovery rate of 10%. Repeat until it settles.
4. *Readmit.* Once, take back the curves whose local false-discovery rate is above 10%, and refit.

The cut-off of step 3 adapts: next to nothing is trimmed from clean data, while many outliers pull it in, so
that they cannot creep back one by one. The step begins from too small a scale and so stops at the tightest
solution. Step 4 recovers the efficiency that this costs. Nothing is random.

The p-values are from χ² laws, unless the residuals clearly reject those. Then em/typical.py learns the laws, so
that ordinary curves of heavy-tailed data are not trimmed.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._support import Array
from ..core.basis import Basis
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.problem import Problem
from ..core.settings import working_nu
from ..core.statistics import PART
from ..errors import DataError
from ..kernels.mixture import JOINT
from ..outliers.calibration import log_tail, median_factor
from ..outliers.choice import normal_stands, small_sample_scale
from ..outliers.parts import LEADING, N_LEADING, RESIDUAL, split
from ..outliers.reference import TypicalReference
from ..outliers.rules import (
    MIN_CURVES,
    discovery_level,
    doubtful_level,
    least,
    least_of_each_kind,
    local_level,
    strict_level,
    trim,
)
from ..outliers.trimming import Inner, Trimming
from .sequence import Options, Search, finish, search
from .solver import Objective, Ties, solve
from .typical import learn_reference, normal_reference, on_axes

_FORMLESS = 2.0  # variance of the log noise variance, at which a law covers anything and trims nothing


def reweighted_search(
    problem: Problem, objective: Objective, options: Options, plain: Search | None
) -> tuple[Search, Trimming]:
    """The Normal fits to the kept curves, not yet corrected, and the trimming that goes with them.

    ``plain`` is a search over all curves, where one has been made. It saves a search over the core.
    """
    n = int(objective.statistics.n_counted)
    if n < MIN_CURVES:
        raise DataError(f"reweight=True needs at least {MIN_CURVES} curves to trim, not {n}. Use the plain fit.")
    settings, rough = problem.settings, objective.roughly(1e-5)
    nu = _heavy(working_nu(settings))
    heavy = replace(settings, nu=nu)
    normal = replace(problem, settings=replace(settings, nu=math.inf))

    def fits(kept: Array, n_components: int | str) -> Search:
        smoothing = settings.smoothing
        if n_components == 0 and isinstance(smoothing, tuple):
            smoothing = smoothing[:1]
        stage = replace(problem, settings=replace(heavy, n_components=n_components, smoothing=smoothing))
        return search(stage, rough.counting(kept), options)

    core = _nearest(rough, fits(objective.statistics.counted, 0).best.solution.parameters)
    if plain is None:  # cross-validation is kept for the last choice; the start only needs a plausible d
        given = settings.n_components
        found = fits(core, given if given == "aic" or isinstance(given, int) else "bic")
    else:
        found = plain
    final = replace(objective, law=JOINT)
    tried: set[int] = set()
    while all(abs(found.chosen - d) > d // 4 for d in tried):  # among many components, one more changes no verdict
        tried.add(found.chosen)
        solution = found.best.solution
        tuned, start = rough.smoothed_like(solution), solution.parameters
        if found is plain:
            start = solve(tuned.counting(core).roughly(1e-3), start._replace(nu=nu)).parameters
        parameters, core = _concentrate(tuned, start, core)
        trimming, _ = _reweight(replace(tuned, law=JOINT), parameters, core)
        found = search(normal, final.counting(trimming.kept), options)
    return finish(normal, final.counting(trimming.kept), found), trimming


def reference_for_plain_fit(
    basis: Basis, objective: Objective, parameters: Parameters, insist: bool
) -> TypicalReference:
    """A plain fit hides outliers in its components, so it judges curves by a reweighted one with its own d and α."""
    sample = objective.statistics.at_most(2 * PART)
    rough, nu = replace(objective.roughly(1e-5), statistics=sample, law=JOINT), _heavy(parameters.nu)
    location = parameters._replace(coefficients=parameters.coefficients[:, :1].copy(), nu=nu)
    mean_only = rough.with_strengths(rough.penalty.strengths[:1], rough.anchor).roughly(1e-3)
    core = _nearest(rough, solve(replace(mean_only, ties=Ties()), location).parameters)
    start = solve(rough.counting(core).roughly(1e-3), parameters._replace(nu=nu)).parameters
    trimming, last = _reweight(rough, *_concentrate(rough, start, core))
    if trimming.inner is None:
        last = solve(rough.counting(trimming.kept), last).parameters
    return reference_of(basis, rough, trimming, last, insist)


def reference_of(
    basis: Basis, objective: Objective, trimming: Trimming, maximum: Parameters, insist: bool
) -> TypicalReference:
    """``objective`` counts every curve; ``maximum`` is the uncorrected fit to the kept ones."""
    if (inner := trimming.inner) is not None:
        if inner.learned is not None and not insist:
            return inner.learned
        return learn_reference(objective.with_strengths(inner.strengths), inner.curves, inner.start, insist).reference
    if insist:
        return learn_reference(objective, trimming.kept, maximum, insist).reference
    if trimming.n_leading != N_LEADING:  # from a file of version 1
        return TypicalReference(trimming.corrected(maximum), n_leading=trimming.n_leading)
    parameters = trimming.corrected(on_axes(objective, maximum, trimming.kept.sum()))
    return normal_reference(basis, objective, trimming.kept, parameters)


def _heavy(nu: float) -> float:
    return nu if nu < math.inf else 1.0


def _nearest(objective: Objective, location: Parameters) -> Array:
    found = latents(objective.statistics, location, JOINT)
    return least(np.where(objective.statistics.counted, found.distance / found.sizes, np.inf))


def _core_log_p(objective: Objective, parameters: Parameters, core: Array) -> tuple[Array, Array]:
    """Each part's log p-values, on the scale at which the core would be the whole clean sample, and its degrees."""
    distances, degrees = split(latents(objective.statistics, on_axes(objective, parameters, core.sum()), JOINT))
    factors = [[median_factor(part[core], count[core])] for part, count in zip(distances, degrees, strict=True)]
    return log_tail(distances / factors, degrees), degrees


def _concentrate(objective: Objective, parameters: Parameters, core: Array) -> tuple[Parameters, Array]:
    statistics = objective.statistics
    long, by_rank = statistics.sizes > parameters.n_components, not normal_stands(statistics, parameters, rough=True)
    if by_rank:
        objective = objective.roughly(1e-3).nearby()
    for _ in range(10):
        log_p, degrees = _core_log_p(objective, parameters, core)
        if by_rank:  # or the part that spreads furthest beyond χ² would decide alone
            log_p = np.where(degrees > 0, np.argsort(np.argsort(log_p)) / len(core), 1.0)
        previous, core = core, least_of_each_kind(np.where(statistics.counted, -log_p.min(axis=0), np.inf), long)
        parameters = solve(objective.counting(core), parameters).parameters
        if (previous != core).sum() <= 0.02 * len(core):
            break
    return parameters, core


def _reweight(objective: Objective, parameters: Parameters, core: Array) -> tuple[Trimming, Parameters]:
    """Also the last Normal fit on the way."""
    if normal_stands(objective.statistics, parameters, rough=True):
        trimming, parameters = _under_chi_square(objective, parameters, core)
        if normal_stands(objective.statistics, trimming.corrected(parameters)):
            return trimming, parameters
        core = trimming.kept
    return _under_learned_laws(objective, parameters, core)


def _under_chi_square(objective: Objective, parameters: Parameters, core: Array) -> tuple[Trimming, Parameters]:
    log_p, degrees = _core_log_p(objective, parameters, core)
    parameters = parameters._replace(nu=math.inf)
    seen: set[bytes] = set()
    for _ in range(50):
        trimming = trim(log_p, degrees, discovery_level)
        if trimming.kept.tobytes() in seen:
            break
        seen.add(trimming.kept.tobytes())
        parameters = solve(objective.counting(trimming.kept), parameters).parameters
        corrected = trimming.corrected(on_axes(objective, parameters, trimming.kept.sum()))
        distances, degrees = split(latents(objective.statistics, corrected, JOINT))
        # A curve that had no part in the fit lies further from it, and would otherwise stay out for that alone.
        size, d = trimming.kept.sum(), parameters.n_components
        log_p = log_tail(distances * np.where(trimming.kept, 1.0, max(size - d - 1, 1) / (size + d + 1)), degrees)
    return trim(log_p, degrees, local_level), parameters


def _under_learned_laws(objective: Objective, parameters: Parameters, core: Array) -> tuple[Trimming, Parameters]:
    """Learned laws adapt to the scale at once, so a few rounds do.

    They measure from a fit to the *inner* curves, which pass a fixed, strict cut-off: a doubtful curve that was let
    back in would bend a component toward itself. A law learned around the core is too wide to make that cut, so
    the leading scores are held to χ² there, unless the curves are uneven.
    """
    inner = core
    for rule in (strict_level, doubtful_level):
        reference, (parts, log_p, _), uneven = learn_reference(objective, inner, parameters)
        if not uneven:
            scale = 1.0 if rule is strict_level else small_sample_scale(objective.statistics.n_counted)
            held = log_tail(parts.distances[LEADING] / scale, parts.degrees[LEADING])
            log_p[LEADING] = np.minimum(log_p[LEADING], held)
        inner, parameters = trim(log_p, parts.degrees, rule).kept, reference.parameters
    reference, (parts, log_p, _), _ = learn_reference(objective, inner, parameters)
    trimming = trim(log_p, parts.degrees, discovery_level)
    formless = reference.laws[RESIDUAL].excess(max(np.median(parts.degrees[RESIDUAL]), 1.0)) > _FORMLESS
    source = Inner(inner, parameters, objective.penalty.strengths, reference)
    return replace(trimming, inner=source, at_limit=trimming.at_limit or formless), reference.parameters
