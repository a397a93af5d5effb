"""Where each climb starts. The likelihood can have several maxima, so the starts are part of the estimator."""

import math
from collections.abc import Callable

import numpy as np

from .._support import Array
from ..core.likelihood import Moments, expectation
from ..core.parameters import Parameters
from ..core.settings import working_nu
from ..observation.problem import Problem
from .solver import Objective, Solution


def first_start(problem: Problem) -> Parameters:
    """The pilot mean and scale."""
    p, q = problem.space.basis.size, len(problem.space.constant_effects)
    return Parameters(np.zeros((p, 1)), 1.0, working_nu(problem.settings), np.zeros((p, q)) if q else np.empty((0, 0)))


def last_eigenvalue(parameters: Parameters, gram: Array) -> float:
    """σ² stands in when there is no component."""
    loadings = parameters.coefficients[:, 1:]
    return np.linalg.eigvalsh(loadings.T @ gram @ loadings)[0] if loadings.size else parameters.noise_variance


def with_another_component(
    objective: Objective, before: Solution, climb: Callable[[Parameters], Solution], at_saddle: bool = False
) -> tuple[Solution, bool]:
    """The fit, and whether a constant was a saddle point. Once it is one it stays so, and need not be tried again."""
    if at_saddle and (loading := _steepest_loading(objective, before.parameters, _penalty(objective, before))).any():
        return climb(_with_loading(before.parameters, loading)), True
    # The highest maximum may be one that follows the outliers, and a constant start does not seek it out.
    last = max(last_eigenvalue(before.parameters, objective.penalty.gram), 1e-4 * before.parameters.noise_variance)
    solution = climb(_with_loading(before.parameters, np.full(len(objective.penalty.gram), math.sqrt(last / 2))))
    start = _way_off_saddle(objective, before, solution)
    return (solution, False) if start is None else (climb(start), True)


def _penalty(objective: Objective, before: Solution) -> Array:
    return before.smoothing[-1] * objective.penalty.relative[:, 1:2] * objective.penalty.roughness


def _way_off_saddle(objective: Objective, before: Solution, after: Solution) -> Parameters | None:
    """A better start, if the climb from ``before`` and a constant stalled at ``after``.

    A constant is a saddle point if no curve varies in level, or if the level is already a component. Then the new
    component gains less than fitting noise would, and less than a single step in the steepest direction.
    """
    if after.log_likelihood - before.log_likelihood > len(before.parameters.coefficients) / 2:
        return None
    penalty = _penalty(objective, before)
    loading = _steepest_loading(objective, before.parameters, penalty)
    start = _with_loading(before.parameters, loading)
    cost = loading @ penalty @ loading
    gain = expectation(objective.statistics, start, objective.tails).log_likelihood - cost - after.log_likelihood
    return start if gain > 1.0 else None


def _steepest_loading(objective: Objective, parameters: Parameters, penalty: Array) -> Array:
    """The function along which the residuals vary most, relative to what the model expects, at about its best size."""
    curves = objective.statistics.subsample
    found = Moments.of(curves, parameters)
    weights, gradients = found.weights, found.mean_gradients
    observed = gradients.T @ (gradients * (curves.counts[: curves.n_curves] / weights)[:, None])
    expected = found.mean_information(1 / weights) + 2 * penalty
    values, vectors = np.linalg.eigh(expected)
    whiten = vectors / np.sqrt(values.clip(1e-12 * values[-1]))
    ratios, directions = np.linalg.eigh(whiten.T @ observed @ whiten)
    return whiten @ directions[:, -1] * math.sqrt(max(ratios[-1] - 1, 0.0) * curves.n_included)


def _with_loading(parameters: Parameters, loading: Array) -> Parameters:
    return parameters._replace(coefficients=np.column_stack([parameters.coefficients, loading]))
