"""Whether t tails suit the curves: where they put the mean, and whether the data contradict ν.

A t fit gives most weight to the quietest curves, and hardly lowers that of a curve with an extreme score. So skewness,
dropout and outliers within the components all move it away from the estimate that ``reweight=True`` gives. One step of
generalised least squares approximates that estimate. Both are sums over the same curves, so the standard error of their
difference, as in Hausman's test, is far below that of either.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from .._support import Array, special
from ..core.clusters import ClusteredDesign
from ..core.latents import latents
from ..core.likelihood import Moments, value_and_gradient
from ..core.nested import roots_of
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..data.ragged import outcome_codes
from ..em.leverage import regression_covariance, regression_information, regression_stiffness, regressors
from ..em.nesting import Regression, functions_of
from ..em.solver import Objective
from ..errors import Finding
from ..kernels.mixture import JOINT
from ..observation.problem import Problem
from ..robust.estimate import Estimate

_MOST_WEIGHT = 2.0  # of a curve that is not kept, in root mean squares of the kept curves' influences
_QUANTILES = np.linspace(0.05, 0.95, 7)  # of the observed times; beyond them, few curves decide
_CHANCE = 0.04  # of a finding for clean curves, by Bonferroni's bound
_NOTABLE, _OUTSIDE = 1.0, 2.0  # in the fit's standard errors; the second is outside its interval
_MATERIAL = 0.1  # of the curves' spread; with many curves, any difference is outside the mean's band
_CLEAR = 3.0  # standard errors
_ENOUGH = 30  # curves
_NARROW, _BADLY_NARROW = 1.08, 1.12  # a 95% band that is too narrow by these factors covers 93% and 92%
_NARROW_COMPONENTS = 1.3  # beyond chance for curves of any length


class NormalStep(NamedTuple):
    """Over the flattened (p, 1 + q) coefficients of the mean and the effects."""

    step: Array
    normal: Array  # (curves, coefficients): each curve's influence on the Normal estimate
    robust: Array  # and on the fit
    kept: Array
    share: float  # of the fit's curves that these are

    @classmethod
    def of(cls, objective: Objective, parameters: Parameters, statistics: Statistics, kept: Array) -> Self:
        """``statistics`` may be a subsample of the objective's. The Normal estimate is from the ``kept`` ones."""
        nu, share = parameters.nu, statistics.n_included / objective.statistics.n_included
        found, design = Moments.of(statistics, parameters), regressors(statistics)
        own = Moments.of(statistics, parameters, objective.tails) if objective.tails else found
        whole = np.column_stack([parameters.coefficients[:, 0] + objective.penalty.pilot, *parameters.effects.T])
        pull, weights = regression_stiffness(objective, parameters) @ whole.ravel(), found.weights
        shares = 1 - nu * weights / (nu + statistics.sizes)  # s/(ν + s), for the curvature in Theorem 2
        covariances, influences = [], []
        for gradients, factor in (
            (found.mean_gradients * (kept / weights)[:, None], kept / weights),
            (own.mean_gradients, 1 - 2 * shares / statistics.sizes.clip(2)),
        ):
            covariance = regression_covariance(objective, parameters, regression_information(statistics, found, factor))
            terms = (gradients[:, :, None] * design[:, None]).reshape(len(design), -1)[statistics.included]
            covariances.append(covariance.reshape(len(pull), -1))
            influences.append(terms @ covariances[-1])
        step = influences[0].sum(axis=0) - covariances[0] @ pull
        # A subsample's own luck moves both estimates alike, and shows in the fit's gradient.
        gradient = value_and_gradient(objective.statistics, parameters, objective.tails)[1][:-1]
        gradient = np.delete(gradient.reshape(len(whole), -1), np.s_[1 : parameters.n_components + 1], axis=1)
        step -= influences[1].sum(axis=0) - share * covariances[1] @ gradient.ravel()
        return cls(step, influences[0], influences[1], kept[statistics.included], share)

    @classmethod
    def of_subjects(cls, objective: Objective, parameters: Parameters, share: Array, kept: Array) -> Self:
        """With a row for each subject, in the place of each curve."""
        statistics, roots = objective.statistics, roots_of(share)
        normal = Regression.of(statistics.including(kept), parameters._replace(nu=math.inf), roots)
        robust = Regression.of(statistics, parameters, roots)
        inflation = ClusteredDesign.of(statistics, share).inflation
        covariances = [axes @ axes.T for axes in (normal.axes(objective), robust.axes(objective))]
        whole = functions_of(parameters) + np.kron(objective.penalty.pilot, np.eye(1, inflation.shape[1])[0])
        slope = normal.gradients.sum(axis=0).ravel() - regression_stiffness(objective, parameters) @ whole
        first, second = (
            (own.gradients @ inflation).reshape(len(inflation), -1)[robust.counts > 0] @ covariance
            for own, covariance in zip((normal, robust), covariances, strict=True)
        )
        return cls(covariances[0] @ slope, first, second, normal.counts[robust.counts > 0] > 0, 1.0)

    def along(self, functionals: Array) -> tuple[Array, Array, Array]:
        """For each row of ``functionals``: the step, its standard error, and the standard error of the fit.

        Outliers that moved the fit would also swell the first error, so their share in it is bounded.
        """
        normal, robust = self.normal @ functionals.T, self.robust @ functionals.T
        bound = _MOST_WEIGHT * np.sqrt(np.mean(robust[self.kept] ** 2, axis=0))
        robust = np.where(self.kept[:, None], robust, robust.clip(-bound, bound))
        normal[self.kept] -= normal[self.kept].mean(axis=0)
        errors = [np.sqrt(len(terms)) * terms.std(axis=0).clip(1e-300) for terms in (normal - robust, robust)]
        return functionals @ self.step, errors[0], errors[1] * np.sqrt(self.share)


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


def contradicted_nu(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    """Credible bands rely on ν. If it is right, the variance of an estimating equation equals its slope."""
    if problem.settings.nu == "auto":
        return
    part, nu = estimate.trimming.included(problem.statistics).subsample, estimate.parameters.nu
    found = latents(part, estimate.parameters, JOINT)
    m, s, weight = (column[part.included] for column in (found.sizes, found.distance, found.noise_weight))
    damping, contribution = 1 / (nu + s), weight * s / m
    of_mean = _narrowness(weight * contribution, weight - 2 * contribution * damping)
    fourth = contribution**2 * m / (m + 2)
    of_components = math.sqrt(np.mean(fourth) / np.mean(1 - 2 * fourth / (nu + m))) / np.mean(contribution)
    cure = "Use nu='auto' without reweighting, or the bands of model.fit, which do not assume that nu is right."
    if of_mean > _NARROW:
        evidence = f"The curves' tails contradict nu = {nu:g}, and the mean's credible band should be about "
        yield Finding("tails contradict nu", f"{evidence}{of_mean - 1:.0%} wider.", cure, of_mean > _BADLY_NARROW)
    elif of_components > _NARROW_COMPONENTS and len(m) >= _ENOUGH:
        evidence = f"The curves' tails are heavier than nu = {nu:g} allows, so the components' bands are too narrow."
        yield Finding("tails contradict nu", evidence, cure)


def _narrowness(variances: Array, slopes: Array) -> float:
    """The true sd over the posterior's, or 1 unless they clearly differ."""
    gaps = variances - slopes
    if slopes.mean() <= 0 or gaps.mean() < _CLEAR * gaps.std() / math.sqrt(len(gaps)):
        return 1.0
    return math.sqrt(variances.mean() / slopes.mean())
