"""The search, repeated while it shows that the problem should change: more knots, bridges over gaps, fewer curves.

Curves are left out where a t model cannot bound their influence. A noise-free curve gains m·log(1/σ) as σ falls, while
an ordinary one pays only ν·log(1/σ), so a few flat curves would take over the fit or collapse it. And one wild value
would drag an estimated ν to its floor, where any quiet curve does the same.
"""

import math
from dataclasses import replace

import numpy as np

from .._display import listing
from .._support import Array, special
from ..core.basis import shared_basis
from ..core.knots import at_quantiles, bridged, find_gaps
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.settings import is_automatic, is_smoothed, learns_smoothing
from ..core.space import Space
from ..data.curves import Curves
from ..errors import FitWarning, warn
from ..kernels.mixture import JOINT
from ..limits import MAX_COEFFICIENTS
from ..observation.problem import Problem
from ..observation.rows import residuals
from .leverage import indispensable
from .misfit import missed_shapes, serial_correlation
from .preparation import is_determined
from .sequence import Search, search
from .solver import Collapse
from .stage import Options, Stage

MOST_KNOTS = 120
_MISSED, _BADLY_MISSED = 0.01, 0.1  # shares of the residual variance
_CORRELATED = 0.3  # of neighbouring residuals; less is usual in real noise
_GUARD_ROUNDS = 4
_TOO_QUIET = 0.05  # of other curves' residual variance
_ROUNDING = 1e-9  # a standardised variance below which all curves are as good as exact
_CHANCE = 1e-3  # of taking any ordinary curve for such a one


def adapts(problem: Problem) -> bool:
    return is_automatic(problem.settings) or _may_add_knots(problem)


def adapted_search(problem: Problem, options: Options) -> Search:
    if is_automatic(problem.settings):
        wild = np.logical_or.reduceat(wild_values(problem.points.kept(problem.modelled)), problem.fitted.offsets[:-1])
        wild &= problem.settings.nu != math.inf  # the Normal fit is the average, wild values and all
        flat = flat_curves(problem.fitted, problem.direct[problem.points.mask(problem.curves)])
        problem = without(problem, flat | wild) or problem
    found = _with_enough_knots(problem, options)
    with_bridges = _with_bridges(found)
    return found if with_bridges is None else _guarded_search(with_bridges, options)


def _with_enough_knots(problem: Problem, options: Options) -> Search:
    best = latest = _guarded_search(problem, options)
    while _may_add_knots(problem) and (knots := _more_knots(latest)):
        missed = _missed(latest)
        if missed < _MISSED:
            break
        finer = latest.problem.with_basis(shared_basis(knots, problem.settings.degree, problem.settings.periodic))
        if not (is_smoothed(problem.settings) or is_determined(finer)):
            break
        try:
            latest = _refined(latest, finer, options)
        except Collapse:
            break
        if _bic_a_point(latest) < _bic_a_point(best):
            best = latest
        elif missed < _BADLY_MISSED:  # a fast wave can defeat several doublings before one follows it
            break
    return best


def _refined(coarse: Search, finer: Problem, options: Options) -> Search:
    """Finer splines leave less noise, so the components that helped before seldom need to be found again.

    The last one must earn its place anew. If it does not, the search starts over.
    """
    settings, d = finer.settings, coarse.chosen
    resumes = is_automatic(settings) and settings.n_components in ("auto", d) and d > 1 and d - 1 in coarse.stages
    if resumes and (found := _guarded_search(finer, options, _carried(coarse.stages[d - 1], finer.space))).chosen >= d:
        return found
    return _guarded_search(finer, options)


def _carried(stage: Stage, new: Space) -> Stage:
    (parameters, smoothing), old = stage.solution[:2], stage.problem.space
    ratio = (old.scale / new.scale) ** 2
    moved = parameters.with_columns(new.converted(parameters.columns, old), parameters.noise_variance * ratio)
    return replace(stage, solution=stage.solution._replace(parameters=moved, smoothing=smoothing / ratio))


def _missed(adapted: Search) -> float:
    """The share of the residual variance that finer splines might explain."""
    sample = adapted.problem.row_sample
    found, included = residuals(sample, adapted.best.parameters), sample.statistics.included
    shapes = missed_shapes(sample, found, 4 * adapted.problem.space.basis.size, included)
    shared = sum(evidence.size for evidence in shapes if evidence.z > 3)
    # A component too fine for the knots is not found at all, and shows only within single curves.
    within = 0.0 if adapted.at_cap else serial_correlation(sample, found, included).size
    return max(shared, within if within > _CORRELATED else 0.0)


def _may_add_knots(problem: Problem) -> bool:
    settings = problem.settings
    return settings.knots == "auto" and (is_smoothed(settings) or is_automatic(settings))


def without(problem: Problem, unwanted: Array) -> Problem | None:
    """None if there is nothing to leave out, or if no clear majority would remain."""
    rest = problem.statistics.included & ~unwanted
    if rest.sum() == problem.statistics.n_included or rest.sum() < max(len(rest) / 2, 2):
        return None
    if (needed := indispensable(problem.statistics, rest)).any():
        which = listing(problem.curves.ids[needed].tolist())
        cure = "They may dominate the fit. Correct them, or fit the other groups alone."
        warn(f"The curves {which} are noise-free or wild, but a group of mean= has no others. {cure}", FitWarning)
        return without(problem, unwanted & ~needed)
    return problem.including(rest)


def _guarded_search(
    problem: Problem, options: Options, start: Stage | None = None, rounds: int = _GUARD_ROUNDS
) -> Search:
    guarded = rounds > 0 and is_automatic(problem.settings)
    try:
        found = search(problem, options, start)
    except Collapse as collapse:
        if guarded and (rest := without(problem, exactly_fitted(problem, collapse.last))):
            return _guarded_search(rest, options, rounds=rounds - 1)
        raise
    last = found.best.parameters if found.collapse is None else found.collapse.last
    if guarded and (rest := without(problem, exactly_fitted(found.problem, last))):
        return _guarded_search(rest, options, rounds=rounds - 1)
    return found


def _more_knots(adapted: Search) -> tuple[float, ...]:
    """Twice as many, or none if there can be no more."""
    problem, space = adapted.problem, adapted.problem.space
    # With more functions than half the points, the pilot mean could pass through most of them.
    room = min(MAX_COEFFICIENTS // (max(adapted.stages) + 1), len(problem.fitted.times) // 2)
    count = min(2 * len(space.basis.interior) + 1, MOST_KNOTS, max(room - space.basis.degree - 1, 0))
    knots = at_quantiles(problem.schedule.positions, count, problem.schedule.step)
    return knots if len(knots) > len(space.basis.interior) else ()


def _with_bridges(adapted: Search) -> Problem | None:
    """Over the gaps in which the penalty lets a function bow further than the observed curves spread."""
    problem, solution = adapted.problem, adapted.best.solution
    basis = problem.space.basis
    if problem.settings.knots != "auto" or not learns_smoothing(problem.settings) or basis.stiffness:
        return None
    if not len(gaps := find_gaps(problem.schedule.positions, basis.periodic)):
        return None
    # A parabola that bows by h over a length L has the roughness 64 h²/L³, and the penalty is a Normal prior on h.
    bow_variance = (gaps[:, 1] - gaps[:, 0]) ** 3 / (128 * solution.smoothing.min())
    stiffness = bow_variance / _variance_of_values(problem, solution.parameters)
    long = stiffness > 1
    return problem.with_basis(bridged(basis, gaps[long], stiffness[long])) if long.any() else None


def _variance_of_values(problem: Problem, parameters: Parameters) -> float:
    """As the fit has it, over the observed times, so that outliers have no say."""
    functions = parameters.coefficients.copy()
    functions[:, 0] += problem.space.pilot
    gram = problem.statistics.gram / problem.statistics.n_observations
    functions[:, 0] -= gram.sum(axis=0) @ functions[:, 0] / gram.sum()  # B-splines add up to 1
    return float(np.trace(functions.T @ gram @ functions)) + parameters.noise_variance


def _bic_a_point(adapted: Search) -> float:
    """For each observation, since a guard may have left curves out."""
    return adapted.best.bic / adapted.problem.fitted.n_obs[adapted.problem.statistics.included].sum()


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
