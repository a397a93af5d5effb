"""The laws of typical curves' distances, for a Normal fit to the curves that were kept.

A flexible fit lies closer to the curves that made it than to any other. So each kept curve is measured by a fit
without it, and then training curves, curves set aside and new curves all follow one law.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._support import Array, special
from ..core.basis import Basis
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.penalty import to_axes
from ..core.statistics import PART, Statistics
from ..kernels.mixture import JOINT
from ..outliers.calibration import log_tail, median_factor
from ..outliers.laws import Law, fit_law, share_a_scale
from ..outliers.level import find_level_effect
from ..outliers.parts import LEADING, MINOR, RESIDUAL, Parts, learn_emphasis, split
from ..outliers.reference import HeldOut, TypicalReference, Verdict
from .smoothing import find_modes
from .solver import Collapse, Objective, solve

_MANY = 300  # curves for each function, beyond which a fit does not favour its own
_UNEVEN = 0.35  # variance of the log of the curves' noise variances, as in a t law with ν = 6.7
_GROSS = math.log(1e-3)  # the log p-value of a curve that has no say in other tests
_HANDFUL = 200.0  # over the number of curves, the further log-likelihood that a heavy tail must gain
_SHORT = 25  # residual degrees of freedom, below which the minor scores are tested with the residuals
_SLACK = 2.0  # how much more than the residuals the scores may spread beyond χ²
_FEW = 4  # curves for each pair of functions, below which it favours them too much for χ² to stand
_FEW_RESIDUALS = 8  # likewise, for each spline coefficient


def on_axes(objective: Objective, parameters: Parameters, n_curves: float) -> Parameters:
    """Loadings in falling order, and as large as the scores of the ``n_curves`` in the fit call for.

    A penalty shrinks them, by the share 2·cost/n, and would make every curve's scores look large.
    """
    coefficients = to_axes(objective.penalty, parameters.coefficients)
    strengths, roughness, *_ = objective.penalty_at(parameters)
    costs = strengths[1:] * np.einsum("ja,jk,ka->a", coefficients[:, 1:], roughness, coefficients[:, 1:])
    return parameters._replace(coefficients=coefficients).rescaled(1 + 2 * costs / n_curves, 1.0)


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


class Learned(NamedTuple):
    reference: TypicalReference
    verdict: Verdict  # on all the curves
    uneven: bool  # they differ widely in scale


def learn_reference(objective: Objective, kept: Array, start: Parameters, insist: bool = False) -> Learned:
    """From a Normal fit to the curves ``kept``. With ``insist``, χ² has no precedence over wider laws."""
    objective = objective.roughly(1e-3).nearby()
    maximum = solve(objective.counting(kept), start._replace(nu=math.inf)).parameters
    statistics, parameters = objective.statistics, on_axes(objective, maximum, kept.sum())
    found = latents(statistics, parameters, JOINT)
    pooled = bool(np.median(found.spare) < _SHORT)
    parts, held_out = split(found), None
    members = np.flatnonzero(kept & statistics.counted)
    if len(members) < _MANY * (parameters.n_components + 1):
        _hold_out(objective, members, maximum, found.distance, parts)
        held_out = _remember(statistics, found.distance, parts, members)
    reference = TypicalReference(parameters, fitted=True, held_out=held_out, pooled=pooled)
    tested = reference.as_tested(parts, found.scores)
    laws, uneven = _laws(tested, statistics.counted, insist)
    if uneven:
        ordinary = laws[RESIDUAL].log_tail(tested.distances[RESIDUAL], tested.degrees[RESIDUAL]) > _GROSS
        reference = reference._replace(level=find_level_effect(tested, found.scores, statistics.counted & ordinary))
    if reference.level is not None:
        tested = reference.as_tested(parts, found.scores)
        laws, _ = _laws(tested, statistics.counted, insist, uneven=True)
    reference = reference._replace(laws=laws)
    verdict = reference.verdict(tested)
    return Learned(reference._replace(emphasis=learn_emphasis(verdict.log_p_by_part)), verdict, uneven)


def normal_reference(basis: Basis, objective: Objective, kept: Array, parameters: Parameters) -> TypicalReference:
    """χ² laws, for a fit too stiff to need folds. New curves get an allowance for lying a little further out."""
    statistics, d = objective.statistics, parameters.n_components
    n = float(np.sum(kept & statistics.counted))
    if n >= _MANY * (d + 1):
        return TypicalReference(parameters)
    found = latents(statistics, parameters, JOINT)
    free = basis.size * (d + 1)
    if objective.penalty.strengths.any() and basis.size > basis.n_unpenalised:
        modes = find_modes(basis, objective.counting(kept), parameters, learned=False)
        free = basis.n_unpenalised * (d + 1) + modes.free(objective.penalty.strengths).sum()
    used = np.array([(d + 1) / n, (d + 1) / n, max(free - d * (d + 1), 0) / max(found.spare[kept].sum(), 1)]).clip(
        0, 0.5
    )
    scales, (distances, degrees) = (1 + used) / (1 - used), split(found)
    own = _remember(statistics, found.distance, Parts(distances * scales[:, None], degrees), np.arange(len(kept)))
    return TypicalReference(parameters, tuple(Law(scale) for scale in scales.tolist()), False, own)


def _remember(statistics: Statistics, own: Array, parts: Parts, members: Array) -> HeldOut:
    marks = statistics.sums_of_squares()
    rising = members[np.argsort(marks[members], kind="stable")]
    return HeldOut(marks[rising], own[rising], Parts(*(field[:, rising] for field in parts)))


def _hold_out(objective: Objective, members: Array, maximum: Parameters, own: Array, parts: Parts) -> None:
    """Overwrite the members' parts. Folds are dealt out by distance, so the order of the curves is of no account."""
    n_folds = min(5 if len(members) >= 100 else 10, len(members))
    order = members[np.argsort(own[members], kind="stable")]
    for fold in (order[first::n_folds] for first in range(n_folds)):
        rest = np.zeros(len(own))
        rest[np.setdiff1d(members, fold)] = 1.0
        try:
            without = solve(objective.counting(rest), maximum).parameters
        except Collapse:
            continue
        found = latents(objective.statistics.subset(fold), on_axes(objective, without, rest.sum()), JOINT)
        parts.distances[:, fold], parts.degrees[:, fold] = split(found)


def _laws(parts: Parts, counted: Array, insist: bool, uneven: bool = False) -> tuple[tuple[Law, ...], bool]:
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
