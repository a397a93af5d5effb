"""Single numbers with intervals: an effect over a stretch of time, the eigenvalues and σ².

By Theorem 1, one factor turns scatter parameters into variances. Outliers and penalties bend that, since they
act on σ² and on each eigenvalue differently. So each has its factor estimated apart, by matching the typical
curves' squared scores and residuals to what the model expects of them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._support import Array, pd, special
from ..core.basis import Basis
from ..core.latents import latents, squares, stratified_uniforms, variance_ratios
from ..core.parameters import Draws, Parameters
from ..core.space import Space
from ..core.statistics import Statistics
from ..data.ragged import outcome_codes
from ..errors import DataError
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..limits import check_choice, check_probability
from ..observation.problem import Problem
from ..observation.rows import residuals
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


def scatter(basis: Basis, draws: Draws | Parameters) -> Array:
    """(..., d + 1): the standardised eigenvalues, then σ²."""
    eigenvalues = np.sum((basis.gram_root @ draws.coefficients[..., 1:]) ** 2, axis=-2)
    return np.concatenate([eigenvalues, np.asarray(draws.noise_variance)[..., None]], axis=-1).clip(1e-300)


def corrections(typical: Statistics, center: Parameters, draws: Draws) -> tuple[Array, Array]:
    """The factors (d + 1,) for ``center``, and for each draw, with their own sampling error."""

    def corrected(statistics: Statistics, parameters: Parameters) -> tuple[Latents, Array]:
        return latents(statistics, parameters.rescaled(factors[:-1], factors[-1]), JOINT), statistics.included

    factors = np.ones(center.n_components + 1)
    for _ in range(8):  # a short curve's scores hold some of its noise, so the factors depend on each other
        factors = factors * variance_ratios(*corrected(typical, center))
    observed, expected = squares(*corrected(typical, center))
    normal_theory = 2 * np.append((expected[:, :-1] ** 2).sum(axis=0), expected[:, -1].sum())
    errors = np.sqrt(np.maximum(((observed - expected) ** 2).sum(axis=0), normal_theory)) / (1 + expected.sum(axis=0))
    part = typical.subsample  # enough to show how the factors move from draw to draw
    drawn = np.array([variance_ratios(*corrected(part, draws.one(i))) for i in range(draws.size)])
    normal = special.ndtri(stratified_uniforms(len(factors), draws.size)).T
    return factors, factors * drawn / np.median(drawn, axis=0) * np.exp(np.minimum(errors, 10) * normal)


def share_errors(problem: Problem, parameters: Parameters, size: int) -> Array:
    """(size, outcomes): factors with the sampling error of each outcome's σ² beside the common one, were it Normal."""
    sample, codes = problem.row_sample, outcome_codes(problem.row_sample.rows.curves)
    degrees = np.bincount(codes, (1 - residuals(sample, parameters).leverage) ** 2, len(problem.outcomes)).clip(1.0)
    degrees *= len(problem.curves.times) / len(codes)
    sds = np.sqrt((2 / degrees - 2 / degrees.sum()).clip(0))
    return np.exp(sds * special.ndtri(stratified_uniforms(len(sds), size)).T[::-1])


def interval(estimate: Array, draws: Array, level: float, df: float | None, floor: Array | None) -> pd.DataFrame:
    """Posterior quantiles or, with ``df``, a t interval on the log scale, no narrower than ``floor``'s draws give."""
    if df is None:
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    else:
        spread = np.maximum(np.log(draws).std(axis=0), 0.0 if floor is None else np.log(floor).std(axis=0))
        reach = np.exp(np.minimum(t_quantile(level, df) * spread, 100))
        lower, upper = estimate / reach, estimate * reach
    return pd.DataFrame({"": estimate, "_lower": lower, "_upper": upper})
