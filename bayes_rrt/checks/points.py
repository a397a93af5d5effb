"""Whether single values scatter as the model says: wild points, unequal noise, overdispersion and excess zeros."""

from collections.abc import Callable, Iterator

import numpy as np

from .._support import Array, special
from ..core.latents import latents
from ..core.parameters import Parameters
from ..data.ragged import curve_of_rows, sizes_of
from ..errors import Finding
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..observation.problem import Problem
from ..observation.quantile_residuals import normal_scores

_SEVERAL = 3  # curves
_WILD = 0.002  # share of the observations
_QUIET = 0.12  # share of curves that are quieter than 97.5% of curves with the median noise would be
_CLEAR = 3.0  # standard errors
_WIDER = 1.2  # the residuals' variance, at which a 95% interval for a new value covers under 93%
_MUCH_WIDER = 1.5  # under 89%
_MORE_ZEROS = 1.2  # times as many as expected, and at least the following share of the values more
_LEAST_EXCESS = 0.02


def wild_points(problem: Problem, flagged: Callable[[], Array]) -> Iterator[Finding]:
    if problem.settings.robust_points:
        return
    rows = np.flatnonzero(flagged())
    n_curves = len(np.unique(curve_of_rows(problem.curves)[rows]))
    if n_curves >= _SEVERAL and len(rows) >= _WILD * len(problem.curves.values):
        yield Finding(
            "wild points",
            f"{len(rows):,} observations in {n_curves:,} curves lie far from what the rest of their curves predict. "
            "Each lowers the weight of its whole curve, and bends its trajectory.",
            "Read point_outliers(), and correct them or set robust_points=True.",
        )


def _is_noise_alone(found: Latents, usable: Array) -> bool:
    """Whether the scores clearly fail to grow with the noise. If they do grow, the curve's weight allows for it."""
    usable = usable & (found.rank > 0)
    if usable.sum() < 10:
        return False
    noise = np.log((found.residual_distance / found.residual_df.clip(1))[usable].clip(1e-300))
    scores = np.log((found.score_distance / found.rank.clip(1))[usable].clip(1e-300))
    (slope, _), covariance = np.polyfit(noise, scores, 1, cov=True)
    if_shared = 1 - special.zeta(2, found.residual_df[usable] / 2).mean() / noise.var()
    return bool(slope + 2.5 * np.sqrt(covariance[0, 0]) < if_shared)


def unequal_curves(problem: Problem, parameters: Parameters) -> Iterator[Finding]:
    """Told from the quiet curves, which outliers cannot mimic."""
    if problem.curves.errors is not None:
        return
    part = problem.statistics.subsample
    found = latents(part, parameters, JOINT)
    usable = part.included & (found.residual_df >= 3)
    if usable.sum() < 10:
        return
    half = found.residual_df[usable] / 2
    variances = found.residual_distance[usable] / special.gammaincinv(half, 0.5)
    low, middle, high = np.quantile(variances, [0.1, 0.5, 0.9]).clip(1e-300)
    quiet = special.gammainc(half, found.residual_distance[usable] / middle) < 0.025
    if quiet.sum() >= max(2 * _SEVERAL, _QUIET * len(quiet)) and middle > 2 * low and _is_noise_alone(found, usable):
        yield Finding(
            "noise differs by curve",
            f"The noisiest tenth of the curves have {np.sqrt(high / low):.1f} times the noise sd of the quietest "
            "tenth or more, so a mild outlier cannot be told from a noisy curve.",
            "If the points have known standard errors, give them as error=.",
        )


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
