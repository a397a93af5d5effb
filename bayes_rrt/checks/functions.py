"""Whether the mean lies among the values, and whether components were left out."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._display import either, plural
from .._support import Array, special
from ..core.parameters import Parameters
from ..core.settings import criterion, is_automatic
from ..data.ragged import take
from ..em.preparation import prepare
from ..em.stage import Options
from ..errors import BayesRRTWarning, DataError, Finding, silenced
from ..observation.problem import Problem
from ..robust.estimate import Estimate, estimate
from .design import is_positive

_STRAYS = 0.1  # of the range of the values
_MANY = 0.09  # of the curves, set aside
_NEGATIVE = 0.025  # of the values; a 95% interval then reaches zero


def stray_mean(problem: Problem, parameters: Parameters) -> Iterator[Finding]:
    """Beyond the observed times it is only a finding: a wider domain asks for extrapolation."""
    space, settings, ((first, last), (low, high)) = problem.space, problem.settings, problem.extent
    positions, design = space.basis.checkpoints
    times, mean = space.start + space.width * positions, space.values(design, parameters.coefficients[:, 0])
    least, most = problem.family.possible(problem.points.kept(problem.modelled))
    excess = np.maximum(mean - most, least - mean) - _STRAYS * (high - low)
    if excess.max() <= 0:
        return
    observed = space.basis.periodic | ((first <= times) & (times <= last + 1e-9 * space.width))
    serious = bool((excess[observed] > 0).any())
    worst = np.argmax(excess * observed if serious else excess)
    ends = problem.modelled.offsets[1:] - 1
    early = problem.modelled.values[ends[(problem.curves.times[ends] < times[worst]) & problem.direct[ends]]]
    near_the_edge = np.abs(early - mean[worst].clip(low, high)) < (high - low) / 4
    at_threshold = 2 * len(early) > len(ends) and near_the_edge.mean() > 0.75
    reached, low, high = problem.transform.inverse([mean[worst], low, high])
    when = space.describe(times[worst])
    evidence = f"The mean reaches {reached:.4g} at time {when}, but the values support only {low:.4g} to {high:.4g}."
    cure = either(
        not (is_automatic(settings) and settings.knots == "auto") and "leave knots and smoothing automatic",
        settings.degree == 1 and "use degree=3, which can be smoothed",
        parameters.n_components > 0 and "use fewer components",
        "leave out the times that few curves reach" if serious else "use a narrower domain",
    )
    if serious and at_threshold:
        evidence += " Most curves end as they near that edge, and the mean is of where they would have gone next."
        cure = "Count time back from each curve's end, or use n_components=0 for the mean of the curves still observed."
    yield Finding("stray mean", evidence, cure, serious)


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


def fewer_outliers_if_logged(problem: Problem, kept: Array) -> Iterator[Finding]:
    """Curves that grow at different rates need not look skewed at any one time, so this tries the cure."""
    if problem.settings.transform is not None or problem.curves.values.min() <= 0:
        return
    if (~kept).sum() <= max(2, _MANY * len(kept)):
        return
    curves = take(problem.curves, problem.row_sample.chosen)

    def set_aside(transform: str | None) -> float:
        prepared = prepare(replace(problem.settings, transform=transform), curves)
        return 1 - estimate(prepared, Options(tol=1e-5), reweight=True)[1].trimming.keeps(len(curves), None).mean()

    with silenced(BayesRRTWarning), suppress(DataError):
        if (before := set_aside(None)) > _MANY and (after := set_aside("log")) < before / 3:
            evidence = f"{before:.0%} of the curves look outlying, but {after:.0%} do after taking logs."
            yield Finding("skew", evidence, transform_cure(problem))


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


def components_left_out(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    """Those that the likelihood asks for, but that do not predict."""
    settings, d = problem.settings, estimate.parameters.n_components
    if settings.n_components != "auto" or criterion(settings) != "prediction":
        return
    bic, tried = estimate.selection["bic"], estimate.selection["n_components"]
    if (preferred := int(tried[bic.argmin()])) > d and estimate.chosen("bic") - bic.min() > 10:  # by Kass and Raftery
        yield Finding(
            "components left out",
            f"The fit has {plural(d, 'component')}. BIC prefers {preferred}, but the others do not clearly help to "
            "predict a curve's points. They may follow a few curves, or noise that changes with time.",
            f"Compare with n_components={preferred}, and read the selection table.",
            serious=d == 0,
        )
