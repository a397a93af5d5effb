"""Whether a t fit's mean and effects are those of the typical curves.

A t fit gives most weight to the quietest curves, and hardly lowers that of a curve with an extreme score. So skewness,
dropout and outliers within the components all move it away from the estimate that ``reweight=True`` gives.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._support import Array, special
from ..core.statistics import Statistics
from ..data.ragged import outcome_codes
from ..em.normal_step import NormalStep
from ..errors import Finding
from ..observation.problem import Problem
from ..robust.estimate import Estimate

_QUANTILES = np.linspace(0.05, 0.95, 7)  # of the observed times; beyond them, few curves decide
_CHANCE = 0.04  # of a finding for clean curves, by Bonferroni's bound
_NOTABLE, _OUTSIDE = 1.0, 2.0  # in the fit's standard errors; the second is outside its interval
_MATERIAL = 0.1  # of the curves' spread; with many curves, any difference is outside the mean's band


def off_centre(problem: Problem, estimate: Estimate, sample: Statistics, kept: Array) -> Iterator[Finding]:
    """``kept`` marks the typical curves of the ``sample``."""
    objective = replace(estimate.objective(problem), statistics=problem.statistics)
    parameters, terms = estimate.parameters, problem.space.terms
    if estimate.share is None:
        found = NormalStep.of(objective, parameters, sample, kept)
    else:
        found = NormalStep.of_subjects(objective, parameters, estimate.share, kept)
    rows = problem.row_sample.rows.curves
    names = ["mean", *(() if terms is None else (f"effect of {label}" for label in terms.labels))]
    columns = np.eye(len(names))
    columns[1:, 1:] = () if terms is None else terms.effects
    fitted = np.column_stack([parameters.coefficients[:, 0] + problem.space.pilot, *parameters.effects.T])
    clear = -special.stdtrit(found.kept.sum() - 1, _CHANCE / (2 * len(_QUANTILES) * len(names) * len(problem.outcomes)))
    for outcome in (own for own in problem.outcomes if own.code in outcome_codes(rows)):
        positions = problem.row_sample.rows.positions[outcome_codes(rows) == outcome.code]
        positions = np.quantile(positions, _QUANTILES, method="nearest")
        functionals, space = np.kron(problem.space.basis.design(positions), columns), outcome.space
        step, chance, error = found.along(functionals)
        sizes = np.abs(step) / error
        is_mean = np.arange(len(step)) % len(names) == 0
        matters = (sizes > _OUTSIDE) & (~is_mean | (np.abs(step) > _MATERIAL))
        if not len(differing := np.flatnonzero((np.abs(step) > clear * chance) & (sizes > _NOTABLE))):
            continue
        worst = max(differing, key=lambda k: (matters[k], not is_mean[k], sizes[k]))
        values = space.scale * (functionals[worst] @ fitted.ravel() + np.array([0.0, step[worst]]))
        ours, normal = outcome.transform.inverse(values + space.level) if is_mean[worst] else values
        time = space.describe(outcome.time_at(positions[worst // len(names)]))
        yield Finding(
            "mean off centre",
            f"The {names[worst % len(names)]} at time {time} is "
            f"{ours:.4g}, but a Normal estimate from the typical curves is {normal:.4g}, which is {sizes[worst]:.1f} "
            "standard errors away. A t fit follows the quietest curves, and curves with extreme scores.",
            "Use reweight=True.",
            bool(matters[worst]),
            outcome.label,
        )
