"""One number for an effect over a stretch of time, with its interval and its p-value."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._support import Array, special
from ..core.space import Space
from ..errors import DataError
from ..limits import check_choice, check_probability
from .bands import t_quantile

KINDS = ("average", "area", "change")


def quadrature(space: Space, kind: str, over: Any) -> tuple[Array, Array]:
    """Times, and the weights that take a function's values there to its summary."""
    check_choice(kind, "kind", KINDS)
    ends = np.array([space.start, space.stop]) if over is None else space.read_times(over)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise DataError(f"over= is a pair of times (a, b), the earlier first, not {over!r}.")
    if kind == "change":
        return ends, np.array([-1.0, 1.0])
    length, knots = ends[1] - ends[0], space.start + space.width * space.basis.breaks - ends[0]
    if space.basis.periodic:
        if length > space.width * (1 + 1e-9):
            raise DataError(f"over= is longer than the cycle, {space.domain_text}. Give at most one cycle.")
        knots %= space.width
    edges = np.unique([0.0, *knots[(knots > 0) & (knots < length)] / (length or 1.0), 1.0])
    nodes, weights = np.polynomial.legendre.leggauss(space.basis.degree + 3)  # some to spare for a transform
    half = np.diff(edges)[:, None] / 2
    times = ends[0] + length * (edges[:-1, None] + half * (nodes + 1)).ravel()
    return times, (half * weights).ravel() * (length if kind == "area" else 1.0)


def summarised(estimate: float, draws: Array, df: float | None, level: float) -> dict[str, float]:
    """With ``df``, a t interval and its test. Without, posterior quantiles and twice the smaller tail beyond zero."""
    check_probability(level, "level")
    if df is None:
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
        p_value = min(2 * (min(np.sum(draws <= 0), np.sum(draws >= 0)) + 0.5) / (len(draws) + 1), 1.0)
    else:
        error = max(draws.std(), 1e-300)
        lower, upper = estimate + np.array([-1, 1]) * t_quantile(level, df) * error
        p_value = 2 * special.stdtr(df, -abs(estimate) / error)
    return {"estimate": estimate, "lower": lower, "upper": upper, "p_value": p_value}
