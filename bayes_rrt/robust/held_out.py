"""How far typical curves lie from a fit that they had no part in.

A flexible fit lies closer to the curves that made it than to any other, so new curves need nulls of their own.
"""

from dataclasses import replace

import numpy as np

from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..em.resampling import over_folds
from ..em.solver import Collapse, Objective, solve
from ..outliers.reference import FittedReference, Nulls
from ..outliers.scatter import typical_scatter

_MANY = 300  # curves for each function, beyond which a fit does not favour its own
_FOLDS = 5


def held_out_nulls(
    objective: Objective, maximum: Parameters, reference: FittedReference, statistics: Statistics
) -> Nulls:
    """By cross-validation. Folds are dealt out by distance, so the order of the curves is of no account."""
    nearby = objective.roughly(1e-3).nearby()
    if statistics.n_included >= _MANY * (maximum.n_components + 1):
        return reference.nulls
    distances, members = reference.measure(statistics), np.flatnonzero(statistics.included)
    order = members[np.argsort(distances.values[:, members].sum(axis=0))]
    folds = [order[first::_FOLDS] for first in range(_FOLDS)]

    def refit(rest: Objective) -> FittedReference:
        try:
            without = solve(rest, maximum).parameters._replace(nu=reference.parameters.nu)
        except Collapse:
            return reference
        typical = replace(statistics, counts=rest.statistics.counts).including(statistics.included)
        return reference._replace(parameters=without, scatter=typical_scatter(typical, without, reference.gram))

    for fold, other in zip(folds, over_folds([refit] * _FOLDS, nearby, folds, n_jobs=1), strict=True):
        distances.values[:, fold], distances.degrees[:, fold] = other.measure(statistics.subset(fold))
    return Nulls.fit(distances, statistics)
