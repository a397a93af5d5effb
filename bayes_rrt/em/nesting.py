"""The fit to curves within subjects, which starts from a fit to the same curves as if they were independent.

That fit is consistent for the span of the components, so the span, the knots and the smoothing stay. The mean, the
effects, σ² and the scatter of the scores at both levels are then taken from the nested likelihood of core/nested.py.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._support import Array, matrix_function, optimize
from ..core.clusters import ClusteredDesign, Clusters
from ..core.likelihood import Moments
from ..core.nested import Nested, Products, Roots, roots_of
from ..core.parameters import Parameters
from ..core.penalty import free_coordinates
from ..core.statistics import Statistics
from .leverage import regression_covariance, regression_information, regression_stiffness, regressors
from .solver import Objective

_STEPS_A_ROUND = 12  # of L-BFGS, before its scaling is renewed
_ROUGH_WEIGHTS = 1e-3  # within a climb, where their error enters the likelihood only as its square
_STEP = 0.05  # for differences of the gradient, in standard errors


def functions_of(parameters: Parameters) -> Array:
    """The mean and the effects, (p, 1 + q), flattened."""
    return np.delete(parameters.columns, np.s_[1 : parameters.n_components + 1], axis=1).ravel()


def _with_functions(parameters: Parameters, functions: Array) -> Parameters:
    columns, functions = parameters.columns.copy(), functions.reshape(len(parameters.coefficients), -1)
    columns[:, 0], columns[:, parameters.n_components + 1 :] = functions[:, 0], functions[:, 1:]
    return parameters.with_columns(columns, parameters.noise_variance)


@dataclass(frozen=True, eq=False)
class Regression:
    """The mean and the effects as a regression on subjects, at one value of all the parameters."""

    statistics: Statistics
    parameters: Parameters
    with_basis: Array
    found: Nested

    @classmethod
    def of(
        cls, statistics: Statistics, parameters: Parameters, roots: Roots, near: Self | None = None, tol: float = 1e-4
    ) -> Self:
        assert statistics.subjects is not None
        inner, with_basis = Products.of(statistics, parameters)
        clusters, start = (near.found.clusters, near.found.weights) if near else (Clusters(statistics.subjects), None)
        found = Nested.of(inner, statistics.sizes, clusters, statistics.included, parameters.nu, roots, start, tol)
        return cls(statistics, parameters, with_basis, found)

    @cached_property
    def counts(self) -> Array:
        """Of each subject, which the bootstrap may draw more than once."""
        totals = self.found.clusters.sums(self.statistics.counts[: self.statistics.n_curves])
        return totals / self.found.clusters.sums(self.statistics.included * 1.0).clip(1)

    @cached_property
    def _weights(self) -> Array:
        return self.found.weights.curves * self.statistics.included

    @property
    def mean_gradients(self) -> Array:
        """(curves, p)."""
        return self._weights[:, None] * np.einsum("ija,ia->ij", self.with_basis, self.found.scores)

    @property
    def gradients(self) -> Array:
        """(subjects, p, 1 + q)."""
        return self.found.clusters.sums(self.mean_gradients[:, :, None] * regressors(self.statistics)[:, None])

    @cached_property
    def information(self) -> Array:
        """With the weights held: what the curves would tell if the subjects' parts were known, less what those hide."""
        found, statistics, coefficients = self.found, self.statistics, self.parameters.coefficients.copy()
        coefficients[:, 1:] = coefficients[:, 1:] @ found.within
        own = Moments.of(statistics, self.parameters._replace(coefficients=coefficients, nu=math.inf))
        through = self.with_basis[..., 1:] @ (np.eye(len(found.within)) + found.within @ found.own.maps[..., 1:])
        factors = self._weights[:, None] * regressors(statistics)
        crossed = np.stack([found.clusters.sums(column[:, None, None] * through) for column in factors.T], axis=2)
        root = found.between @ np.linalg.cholesky(found.subjects.covariance) * np.sqrt(self.counts)[:, None, None]
        hidden = crossed.reshape(len(root), len(coefficients) * factors.shape[1], len(found.within)) @ root
        return regression_information(statistics, own, self._weights) - np.tensordot(hidden, hidden, ([0, 2], [0, 2]))

    def axes(self, objective: Objective) -> Array:
        """Columns are steps of one standard error in the functions, were the weights known."""
        covariance = regression_covariance(objective, self.parameters, self.information)
        values, vectors = np.linalg.eigh(covariance.reshape(self.information.shape))
        rank = free_coordinates(objective.penalty.edges, np.append(False, objective.penalty.constant)).shape[1]
        return vectors[:, -rank:] * np.sqrt(values[-rank:].clip(0))

    def inverse_curvature(self, objective: Objective) -> Array:
        """The weights move with the functions, so it comes from differences of the gradient."""
        axes, functions = self.axes(objective), functions_of(self.parameters)

        def gradient(step: Array) -> Array:
            moved = _with_functions(self.parameters, functions + step)
            return Regression.of(self.statistics, moved, (self.found.between, self.found.within), self).gradients.sum(0)

        if self.parameters.nu == math.inf:
            return axes @ axes.T
        changes = np.array([(gradient(-step) - gradient(step)).ravel() for step in _STEP * axes.T]) / (2 * _STEP)
        curvature = changes @ axes + axes.T @ regression_stiffness(objective, self.parameters) @ axes
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        axes = axes @ vectors / np.sqrt(np.abs(values).clip(1e-3))
        return axes @ axes.T


def nested_sandwich(objective: Objective, parameters: Parameters, share: Array) -> tuple[Array, Array]:
    """The inverse curvature and the covariance of the flattened mean and effects, with subjects as the units."""
    regression = Regression.of(objective.statistics, parameters, roots_of(share))
    gradients = regression.gradients @ ClusteredDesign.of(objective.statistics, share).inflation
    gradients, inverse = gradients.reshape(len(gradients), -1), regression.inverse_curvature(objective)
    return inverse, inverse @ (gradients.T @ gradients + regression_stiffness(objective, parameters)) @ inverse


def fit_levels(objective: Objective, start: Parameters) -> tuple[Parameters, Array, bool]:
    """With the subjects' share Ψ, and whether it converged. The loadings keep their rotation as nearly as they can."""
    d, statistics = start.n_components, objective.statistics
    current = Regression.of(statistics, start, roots_of(np.eye(d) / 2), tol=_ROUGH_WEIGHTS)
    tolerance, converged = max(objective.tol, 1e-7) * statistics.n_included, False
    stiffness = regression_stiffness(objective, start)
    for _ in range(-(-objective.max_iter // _STEPS_A_ROUND)):
        current, gain, converged = _climbed(objective, stiffness, current, tolerance)
        if converged := converged or gain < tolerance:
            break
    between, within = (root @ root.T for root in (current.found.between, current.found.within))
    root = matrix_function(between + within, lambda values: values.clip(1e-12) ** 0.5)
    inverse = matrix_function(between + within, lambda values: values.clip(1e-12) ** -0.5)
    coefficients = current.parameters.coefficients.copy()
    coefficients[:, 1:] = coefficients[:, 1:] @ root
    return current.parameters._replace(coefficients=coefficients), inverse @ between @ inverse, converged


def _climbed(
    objective: Objective, stiffness: Array, start: Regression, tolerance: float
) -> tuple[Regression, float, bool]:
    """One round of L-BFGS, in steps of about a standard error; its gain; and whether next to none is left.

    The scatter within subjects is measured against σ², since a t model hardly fixes the scale that they share.
    """
    statistics, found, d = start.statistics, start.found, start.parameters.n_components
    counts, nu, sizes = statistics.counts[: statistics.n_curves], start.parameters.nu, statistics.sizes
    axes, pilot = start.axes(objective), np.outer(objective.penalty.pilot, np.eye(1, regressors(statistics).shape[1]))
    between = np.tensordot(start.counts, found.subjects.rest[:, 1:, 1:], 1)
    within = np.tensordot(counts * found.weights.curves, found.own.rest[:, 1:, 1:], 1)
    scalings = matrix_function(2 * np.stack([between, within]), lambda values: values.clip(1.0) ** -0.5)
    variance_step = (not objective.noise_fixed) * (counts @ (sizes / (1 + sizes / nu)) / 2) ** -0.5
    latest, values = start, []

    def loss(point: Array) -> tuple[float, Array]:
        nonlocal latest
        steps, log_factor = point[axes.shape[1] : -1].reshape(2, d, d), variance_step * point[-1]
        functions, stretch = functions_of(start.parameters) + axes @ point[: axes.shape[1]], math.exp(log_factor / 2)
        parameters = _with_functions(start.parameters, functions).rescaled(1.0, stretch**2)
        roots = found.between + scalings[0] @ steps[0], stretch * (found.within + scalings[1] @ steps[1])
        latest = Regression.of(statistics, parameters, roots, latest, _ROUGH_WEIGHTS)
        own, whole = latest.found, functions + pilot.ravel()
        moments = own.moments * own.weights.curves[:, None, None]
        at_zero = np.zeros_like(own.totals)
        at_zero[:, 0, 0] = 1.0
        slopes = [
            axes.T @ (np.tensordot(start.counts, latest.gradients, 1).ravel() - stiffness @ whole),
            scalings[0] @ np.tensordot(start.counts, own.subjects.root_slopes(at_zero), 1),
            scalings[1] @ np.tensordot(counts, own.own.root_slopes(moments), 1) * stretch,
            variance_step * counts @ (np.einsum("iab,iab->i", own.own.rest, moments) - sizes) / 2,
        ]
        value = start.counts @ own.profile - (statistics.n_observations * log_factor + whole @ stiffness @ whole) / 2
        values.append(value)
        return -value, -np.concatenate(list(map(np.ravel, slopes)))

    size, least = axes.shape[1] + 2 * d * d + 1, math.sqrt(tolerance)
    options = {"maxiter": _STEPS_A_ROUND, "ftol": 0.0, "gtol": least / 3}
    result = optimize.minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
    if values[-1] != -result.fun:
        loss(result.x)
    return latest, values[-1] - values[0], bool(np.abs(result.jac).max() <= least / 3)
