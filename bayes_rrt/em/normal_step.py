"""How far the Normal estimate of the mean and the effects lies from a t fit's, without fitting it.

It is one step of generalised least squares, with the fit's own covariance. Both estimates are sums over the same
curves, so the standard error of their difference, as in Hausman's test, is far below that of either.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.clusters import ClusteredDesign
from ..core.likelihood import Moments, value_and_gradient
from ..core.nested import roots_of
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from .leverage import regression_covariance, regression_information, regression_stiffness, regressors
from .nesting import Regression, functions_of
from .solver import Objective

_MOST_WEIGHT = 2.0  # of a curve that is not kept, in root mean squares of the kept curves' influences


class NormalStep(NamedTuple):
    """Over the flattened (p, 1 + q) coefficients of the mean and the effects."""

    step: Array
    normal: Array  # (curves, coefficients): each curve's influence on the Normal estimate
    robust: Array  # and on the fit
    kept: Array
    share: float  # of the fit's curves that these are

    @classmethod
    def of(cls, objective: Objective, parameters: Parameters, statistics: Statistics, kept: Array) -> NormalStep:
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
    def of_subjects(cls, objective: Objective, parameters: Parameters, share: Array, kept: Array) -> NormalStep:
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
