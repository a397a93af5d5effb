"""What the residuals show of missed structure, unequal noise and skew."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._display import either
from .._support import Array, special
from ..core.parameters import Parameters
from ..core.settings import is_automatic, is_smoothed
from ..em.misfit import Dependence, missed_shapes, serial_correlation
from ..errors import Finding
from ..observation.problem import Problem
from ..observation.rows import Residuals, residuals
from .functions import transform_cure

_CLEAR = 3.0  # standard errors
_MISSED, _BADLY_MISSED = 0.05, 0.3  # shares of the residual variance
_CORRELATED = 0.1
_UNEQUAL = 1.5  # the ratio of noise sds that matters
_SKEWED = 0.15
_COPIED = 0.3  # the design effect less 1, at which a 95% interval covers under 92%


class Scatter(NamedTuple):
    """The exact values of typical curves, on the model's scale. Those that a limit may have cut off are left out."""

    curve: Array
    time: Array
    level: Array  # what the rest of the curve predicts
    residual: Array  # scaled so that each has the noise's own variance


def scatter(problem: Problem, found: Residuals, typical: Array) -> Scatter:
    sample, space = problem.row_sample, problem.space
    level = sample.rows.curves.values - space.scale * found.held_out * sample.noise_sds
    low, high = problem.family.unhindered(problem.modelled)
    reach = 2 * space.scale * np.sqrt(found.noise_variance / (1 - found.leverage))
    clear = problem.direct[sample.places] & (low + reach < level) & (level < high - reach)
    rows, times = typical[sample.chosen][sample.curve] & clear, space.start + space.width * sample.rows.positions
    columns = (sample.curve, times, level, space.scale * found.residual / np.sqrt(1 - found.leverage))
    if problem.held_out is not None:
        rows = typical[sample.chosen][sample.curve]
        columns = (*columns[:3], problem.held_out.randomised()[sample.places])
    return Scatter(*(column[rows] for column in columns))


def residual_findings(problem: Problem, parameters: Parameters, typical: Array) -> Iterator[Finding]:
    """``typical`` marks the curves to judge by, so that outliers are not blamed on the model."""
    sample = problem.row_sample
    found, included = residuals(sample, parameters), typical[sample.chosen]
    if included.sum() < 2:
        return
    points = scatter(problem, found, typical)
    by_time, by_level = _spread(points, points.time), _spread(points, points.level)
    if by_time and problem.settings.noise == "constant":
        low, high = (problem.space.describe(time) for time in (by_time.calm_at, by_time.noisy_at))
        yield Finding(
            "noise changes with time",
            f"The noise sd is {by_time.ratio:.1f} times as large near time {high} as near time {low}, so intervals "
            "are too narrow at the one and too wide at the other.",
            "Set noise='varying'. Transform the values instead, with transform=, if the noise follows their level.",
        )
    if by_level and (by_level.noisy_at > by_level.calm_at or not by_time):  # noise seldom falls because of the level
        noisy, calm = problem.transform.inverse([by_level.noisy_at, by_level.calm_at])
        grows = noisy > calm or not problem.transform._is_identity or problem.extent[1][0] < 0
        yield Finding(
            "noise changes with level",
            f"The noise sd is {by_level.ratio:.1f} times as large at values near {noisy:.4g} as near "
            f"{calm:.4g}, so curves at that level look more outlying than they are.",
            transform_cure(problem) if grows else "Fit the values on a scale that evens it out, such as transform=2.",
        )
    if problem.transform._is_identity and problem.extent[1][0] > 0:
        yield from _skew(problem, included, _SKEWED * (2 if by_level else 1))  # such noise gives some skew by itself


def missed_structure(problem: Problem, found: Residuals, fitted: Array, typical: Array, d: int) -> Iterator[Finding]:
    """Shapes are sought in all the ``fitted`` curves, since the residuals of only some need not sum to zero.

    ``d`` counts the components of all the outcomes.
    """
    sample, automatic = problem.row_sample, is_automatic(problem.settings) and problem.settings.knots == "auto"
    mean, components = missed_shapes(sample, found, 4 * problem.space.basis.size, fitted[sample.chosen])
    if automatic:
        cure = "Give knots= around sharp features, align the curves in time, or fit shorter stretches."
    else:
        settings = problem.settings
        given = is_smoothed(settings) and not is_automatic(settings)
        cure = either("use more knots", given and "use less smoothing", "leave knots and smoothing automatic")
    if mean.z > _CLEAR and mean.size > _MISSED:
        evidence = f"The mean misses a shape that the curves share, {mean.size:.0%} of the residual variance."
        yield Finding("mean misses structure", evidence, cure, automatic and mean.size > _BADLY_MISSED)
    serial = serial_correlation(sample, found, typical[sample.chosen])
    if components.z > _CLEAR and components.size > _MISSED:
        evidence = f"The components are too smooth: they miss {components.size:.0%} of the residual variance."
        yield Finding("components miss structure", evidence, cure, automatic and components.size > _BADLY_MISSED)
    elif problem.family.has_noise and serial.z > _CLEAR and serial.size > _CORRELATED + max(mean.size, 0.0):
        at_cap = not isinstance(problem.settings.n_components, int) and d == problem.settings.max_components
        yield Finding(
            "components miss structure",
            f"Neighbouring residuals of a curve are correlated ({serial.size:.2f}), so part of what counts as noise "
            "is smooth variation.",
            f"Use more components ({'max' if at_cap else 'n'}_components above {d}) or more knots.",
        )


def shared_noise(dependence: Dependence, names: tuple[object, ...]) -> Iterator[Finding]:
    for a, b in np.argwhere(np.triu(dependence.repeated) > _COPIED):
        yield Finding(
            "outcomes share noise",
            f"The noise of {names[a]!r} and of {names[b]!r} at one visit has a correlation of "
            f"{dependence.noise[a, b]:.2f}. The model takes them as independent, so it overstates how alike their "
            "trajectories are. Only an automatic fit's predictions allow for that.",
            "Keep one of the two, with curves.select_outcomes, or replace the other by their difference.",
        )


class _Spread(NamedTuple):
    ratio: float
    calm_at: float
    noisy_at: float


def quantile_groups(along: Array, most: int) -> Array:
    """Codes from 0 of about equally large groups. Equal values stay together."""
    edges = np.quantile(along, np.arange(1, most) / most, method="lower")
    return np.unique(np.searchsorted(edges, along), return_inverse=True)[1]


def _spread(points: Scatter, along: Array) -> _Spread | None:
    """The mean absolute residual in up to five groups, if it clearly differs among them."""
    if not len(along):
        return None
    group = quantile_groups(along, int(np.clip(len(along) // 25, 2, 5)))
    n_groups, n = group.max() + 1, points.curve.max() + 1
    sizes = np.abs(points.residual)
    sizes = np.minimum(sizes, np.quantile(sizes, 0.98))
    counts = np.bincount(group)
    spread = (np.bincount(group, sizes) / counts).clip(1e-300)
    # Each curve's contribution to the log of each group's spread.
    terms = (sizes / spread[group] - 1) / counts[group]
    contributions = np.bincount(points.curve * n_groups + group, terms, n * n_groups)
    contributions, calm, noisy = contributions.reshape(n, n_groups), spread.argmin(), spread.argmax()
    independent = np.sqrt(0.57 * (1 / counts[calm] + 1 / counts[noisy]))  # |Normal| has variance 0.57 mean²
    error = max(np.linalg.norm(contributions[:, noisy] - contributions[:, calm]), independent)
    ratio = spread[noisy] / max(spread[calm], 1e-6 * spread[noisy])
    if ratio < _UNEQUAL or np.log(ratio) < (_CLEAR + 0.5) * error:  # the half allows for choosing the pair
        return None
    return _Spread(ratio, np.median(along[group == calm]), np.median(along[group == noisy]))


def _skew(problem: Problem, included: Array, least: float) -> Iterator[Finding]:
    """About the median of each short stretch of time, since the model's own mean could be what is skewed."""
    sample, given = problem.row_sample, problem.curves.values[problem.row_sample.places]
    group = quantile_groups(sample.rows.positions, int(np.clip(len(sample.rows.positions) // 40, 1, 25)))

    def skewness(values: Array) -> float:
        medians = np.array([np.median(values[group == code]) for code in range(group.max() + 1)])
        low, high = np.quantile(values - medians[group], [0.05, 0.95])
        return float((high + low) / max(high - low, 1e-300))

    plain, logged = skewness(given), skewness(np.log(given))
    by_chance = special.ndtri(0.99) * 0.7 / np.sqrt(included.sum())  # were each curve a single Normal value
    if plain > max(least, by_chance) and abs(logged) < 0.6 * plain:
        yield Finding(
            "skew",
            f"The values are skewed upward ({plain:.2f} by their 5% and 95% points, and {logged:.2f} after taking "
            "logs), so high curves look outlying and low ones do not.",
            transform_cure(problem),
        )
