"""The laws of typical curves' distances, for a Normal fit to the curves that were kept.

A flexible fit lies closer to the curves that made it than to any other. So each kept curve is measured by a fit
without it, and then training curves, curves set aside and new curves all follow one law.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.basis import Basis
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.penalty import to_axes
from ..core.statistics import Statistics
from ..kernels.mixture import JOINT
from ..outliers.choice import choose_laws
from ..outliers.laws import Law
from ..outliers.level import find_level_effect
from ..outliers.parts import RESIDUAL, Parts, learn_emphasis, split
from ..outliers.reference import HeldOut, TypicalReference, Verdict
from .smoothing import find_modes, shrinkage
from .solver import Collapse, Objective, solve

_MANY = 300  # curves for each function, beyond which a fit does not favour its own
_SHORT = 25  # residual degrees of freedom, below which the minor scores are tested with the residuals


def on_axes(objective: Objective, parameters: Parameters, n_curves: float) -> Parameters:
    """Loadings in falling order, and as large as the scores of the ``n_curves`` in the fit call for."""
    axes = parameters._replace(coefficients=to_axes(objective.penalty, parameters.coefficients))
    return axes.rescaled(shrinkage(objective, axes, n_curves), 1.0)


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
    laws, uneven = choose_laws(tested, statistics.counted, insist)
    if uneven and (level := find_level_effect(tested, found.scores, kept & statistics.counted)):
        levelled = level.remove(tested, found.scores)
        narrower, _ = choose_laws(levelled, statistics.counted, insist, uneven=True)
        usual = np.median(tested.degrees[RESIDUAL].clip(1))
        if narrower[RESIDUAL].excess(usual) < laws[RESIDUAL].excess(usual):  # or it only makes excuses for outliers
            reference, tested, laws = reference._replace(level=level), levelled, narrower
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
        modes = find_modes(basis, objective.counting(kept), parameters)
        free = basis.n_unpenalised * (d + 1) + modes.free(objective.penalty.strengths).sum()
    of_residuals = max(free - d * (d + 1), 0) / max(found.spare[kept].sum(), 1)
    used = np.clip([(d + 1) / n, (d + 1) / n, of_residuals], 0, 0.5)  # shares of the degrees of freedom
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
