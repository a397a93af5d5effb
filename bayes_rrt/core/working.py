"""Working observations, which are all that the solver knows of the data."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._support import Array
from ..data.curves import Curves


class Working(NamedTuple):
    """Row j of a curve with weight u is Normal about its trajectory, with the variance σ² / (u · precision).

    It adds its count to the curve's number of observations. An exact Normal value is its own working observation, with
    a precision and a count of 1, and needs none of the arrays.
    """

    curves: Curves  # their times, covariates and working values
    precisions: Any = None
    counts: Any = None
    # The log probability of what was recorded, given the rest of the curve. It is NaN for an exact value.
    log_scores: Any = None
    constants: Array | float = 0.0  # (curves,): what each log density lacks
    anchors: Any = None  # (2, curves): a further count and sum of squares, which no function can fit

    origin: Any = None  # the parameters at which these were made
    weights: Any = None  # (curves,): u, at those
    theta_slopes: Any = None  # of each row's log score, in the log of a negative binomial's θ

    def at_rows(self, rows: Array, curves: Curves) -> Working:
        """``curves`` are those that have only these rows."""
        precisions, counts, log_scores = (None if column is None else column[rows] for column in self[1:4])
        return self._replace(curves=curves, precisions=precisions, counts=counts, log_scores=log_scores)
