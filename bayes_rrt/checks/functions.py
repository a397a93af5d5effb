"""Whether the mean lies among the curves, and whether components were left out."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._display import either, plural
from .._support import special
from ..core.likelihood import Moments
from ..core.parameters import Parameters
from ..core.settings import criterion, is_automatic
from ..data.censored import LEFT, RIGHT
from ..errors import Finding
from ..observation.problem import Problem
from ..robust.estimate import Estimate
from ..robust.trimming import NoTrimming
from .values import is_positive

_STRAYS = 0.1  # of the range of the values
_ONE_SIDED = 0.75  # of the curves; the mean is then outside their quartiles
_NEGATIVE = 0.025  # of the values; a 95% interval then reaches zero
_CLEAR = 3.0  # standard errors


def stray_mean(problem: Problem, parameters: Parameters) -> Iterator[Finding]:
    """Beyond the observed times it is only a finding: a wider domain asks for extrapolation."""
    space, settings, ((first, last), (low, high)) = problem.space, problem.settings, problem.extent
    positions, design = space.basis.checkpoints
    times, mean = space.start + space.width * positions, space.values(design, parameters.coefficients[:, 0])
    sides = () if problem.curves.censored is None else problem.curves.censored
    above, below = (-math.inf if side in sides else 0.0 for side in (RIGHT, LEFT))  # a mean may lie beyond a limit
    excess = np.maximum(above + mean - high, below + low - mean) - _STRAYS * (high - low)
    if excess.max() <= 0:
        return
    observed = space.basis.periodic | ((first <= times) & (times <= last + 1e-9 * space.width))
    serious = bool((excess[observed] > 0).any())
    worst = np.argmax(excess * observed if serious else excess)
    reached, low, high = problem.transform.inverse([mean[worst], low, high])
    yield Finding(
        "stray mean",
        f"The mean reaches {reached:.4g} at time {space.describe(times[worst])}, but the values lie between "
        f"{low:.4g} and {high:.4g}.",
        either(
            not (is_automatic(settings) and settings.knots == "auto") and "leave knots and smoothing automatic",
            settings.degree == 1 and "use degree=3, which can be smoothed",
            parameters.n_components > 0 and "use fewer components",
            "leave out the times that few curves reach" if serious else "use a narrower domain",
        ),
        serious,
    )


def transform_cure(problem: Problem) -> str:
    least = problem.curves.values.min()
    if problem.settings.transform == "auto" or not problem.transform._is_identity:
        return "Try another transform=, and compare the fits by their BIC and their predictions."
    if least < 0:
        return (
            "Set transform='auto' on positive values: the original ones if these are already transformed, and "
            "otherwise these plus a constant."
        )
    named = "logarithm of the values with transform='log'" if least > 0 else "root of the values with transform='sqrt'"
    return f"Fit the {named}, or let transform='auto' choose."


def negative_range(problem: Problem, parameters: Parameters) -> Iterator[Finding]:
    if not (problem.transform._is_identity and is_positive(problem.curves)):
        return
    space, positions = problem.space, problem.row_sample.rows.positions
    design = problem.row_sample.rows.design
    variance = np.sum((design @ parameters.coefficients[:, 1:]) ** 2, axis=1)
    variance += parameters.noise_variance * problem.noise.relative(positions, None)
    share = np.mean(special.ndtr(-space.values(design, parameters.coefficients[:, 0]) / (space.scale * variance**0.5)))
    if share > _NEGATIVE:
        evidence = f"No value is negative, but the model expects {share:.0%} to be, so intervals will reach below zero."
        yield Finding("impossible values", evidence, transform_cure(problem))


def mean_off_centre(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    """A t fit weights quiet curves most. Where low curves are the quiet ones, its mean sinks to them.

    The Normal fit to all curves is their average, which is right however skewed they are.
    """
    parameters, curves = estimate.parameters, problem.statistics.subsample
    is_average = parameters.nu == math.inf and isinstance(estimate.trimming, NoTrimming)
    if is_average or not parameters.n_components:
        return
    scores, scatter = Moments.of(curves, parameters).first_scores[:, curves.included]
    above = scores > 0
    if not problem.censoring.is_exact:  # a curve that is censored throughout may lie on either side
        above = special.ndtr(scores / np.sqrt(scatter))
    share = max(above.mean(), 1 - above.mean())
    if share <= max(_ONE_SIDED, 0.5 + _CLEAR * 0.5 / math.sqrt(len(scores))):
        return
    yield Finding(
        "mean off centre",
        f"The mean is not among the typical curves: {share:.0%} of them lie to one side of it. A robust fit follows "
        "the curves with least noise, and these lie at one end, as when noise grows with the level.",
        f"{transform_cure(problem)} For the curves' ordinary average, "
        + ("use nu=math.inf." if parameters.nu < math.inf else "fit the Normal model without reweighting."),
        serious=True,
    )


def components_left_out(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    """Those that the likelihood asks for, but that do not predict."""
    settings, d = problem.settings, estimate.parameters.n_components
    if settings.n_components != "auto" or criterion(settings, problem.censoring.is_exact) != "prediction":
        return
    bic = estimate.selection["bic"]
    if (preferred := int(np.argmin(bic))) > d and bic[d] - bic[preferred] > 10:  # "very strong", by Kass and Raftery
        yield Finding(
            "components left out",
            f"The fit has {plural(d, 'component')}. BIC prefers {preferred}, but the others do not clearly help to "
            "predict a curve's points. They may follow a few curves, or noise that changes with time.",
            f"Compare with n_components={preferred}, and read the selection table.",
            serious=d == 0,
        )
