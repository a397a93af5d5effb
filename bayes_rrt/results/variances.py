"""Eigenvalues and σ² with intervals, as scatter and as the variance of typical curves.

Theorem 1 says that one factor turns the first into the second. Outliers and penalties bend that, since they
act on σ² and on each eigenvalue differently. So each has its factor estimated apart, by matching the typical
curves' squared scores and residuals to what the model expects of them.
"""

from __future__ import annotations

import numpy as np

from .._support import Array, pd, special
from ..core.basis import Basis
from ..core.latents import latents, stratified_uniforms
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from ..data.ragged import outcome_codes
from ..kernels.mixture import JOINT
from ..observation.problem import Problem
from ..observation.residuals import residuals
from .bands import t_quantile


def scatter(basis: Basis, draws: Draws | Parameters) -> Array:
    """(..., d + 1): the standardised eigenvalues, then σ²."""
    eigenvalues = np.sum((basis.gram_root @ draws.coefficients[..., 1:]) ** 2, axis=-2)
    return np.concatenate([eigenvalues, np.asarray(draws.noise_variance)[..., None]], axis=-1).clip(1e-300)


def _moments(statistics: Statistics, parameters: Parameters, factors: Array) -> tuple[Array, Array]:
    """Observed and expected squares, (included curves, d + 1), once ``factors`` are applied."""
    found = latents(statistics, parameters.rescaled(factors[:-1], factors[-1]), JOINT)
    observed = np.column_stack([found.scores**2, found.residual_distance])
    expected = np.column_stack([1 - np.einsum("iaa->ia", found.score_scatter), found.residual_df])
    included = statistics.included
    return observed[included], expected[included]


def _ratios(observed: Array, expected: Array) -> Array:
    """One imaginary typical curve keeps a ratio near 1 where the data say nothing."""
    return (1 + observed.sum(axis=0)) / (1 + expected.sum(axis=0))


def corrections(typical: Statistics, center: Parameters, draws: Draws) -> tuple[Array, Array]:
    """The factors (d + 1,) for ``center``, and for each draw, with their own sampling error."""
    factors = np.ones(center.n_components + 1)
    for _ in range(8):  # a short curve's scores hold some of its noise, so the factors depend on each other
        factors = factors * _ratios(*_moments(typical, center, factors))
    observed, expected = _moments(typical, center, factors)
    normal_theory = 2 * np.append((expected[:, :-1] ** 2).sum(axis=0), expected[:, -1].sum())
    errors = np.sqrt(np.maximum(((observed - expected) ** 2).sum(axis=0), normal_theory)) / (1 + expected.sum(axis=0))
    part = typical.subsample  # enough to show how the factors move from draw to draw
    drawn = np.array([_ratios(*_moments(part, draws.one(i), factors)) for i in range(draws.size)])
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
