"""Whether binary values and counts scatter as their family says, judged by each one's quantile residual."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._support import Array, special
from ..data.ragged import curve_of_rows, sizes_of
from ..errors import Finding
from ..observation.problem import Problem
from ..observation.quantile_residuals import normal_scores

_CLEAR = 3.0  # standard errors
_WIDER = 1.2  # the residuals' variance, at which a 95% interval for a new value covers under 93%
_MUCH_WIDER = 1.5  # under 89%
_MORE_ZEROS = 1.2  # times as many as expected, and at least the following share of the values more
_LEAST_EXCESS = 0.02


def count_findings(problem: Problem, typical: Array) -> Iterator[Finding]:
    """``typical`` marks the curves to judge by."""
    held_out, curves, family = problem.held_out, problem.curves, problem.family
    assert held_out is not None
    curve = curve_of_rows(curves)
    rows = typical[curve]

    def is_clear(excess: Array) -> bool:
        totals = np.bincount(curve[rows], excess[rows])
        return bool(totals.sum() > _CLEAR * np.linalg.norm(totals - totals.mean()))

    squares, zeros = held_out.mean_squares(), curves.values == 0
    expected = special.ndtr(normal_scores(family, 0 * curves.values, sizes_of(curves), *held_out[2:]))
    if (variance := squares[rows].mean()) > _WIDER and is_clear(squares - 1):
        evidence = (
            f"The quantile residuals have the variance {variance:.2f}, not 1, so the values scatter more than the "
            "family allows. Intervals for them are too narrow, and components may follow noise."
        )
        yield Finding("overdispersion", evidence, family.wider, serious=bool(variance > _MUCH_WIDER))
    seen, usual = zeros[rows].mean(), expected[rows].mean()
    if seen > max(_MORE_ZEROS * usual, usual + _LEAST_EXCESS) and is_clear(zeros - expected):
        yield Finding(
            "excess zeros",
            f"{seen:.0%} of the values are 0, where the model expects {usual:.0%}.",
            "Drop the zeros that stand for no measurement. Otherwise fit whether each value is above 0, with "
            "family='binomial'.",
        )
