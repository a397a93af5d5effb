"""Section 4 of the paper: influence functions and the sandwich covariance M⁻¹AM⁻¹.

Theorem 2 gives the mean's block under spherical symmetry (:func:`theorem_2_covariance`). :func:`sandwich`
differentiates all the estimating equations instead, so it also covers the components, skewed data, penalties
and separate tails.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._support import Array, linalg, matrix_function
from ..core.clusters import Clusters
from ..core.latents import latents
from ..core.likelihood import Moments, missing_information
from ..core.parameters import Draws, Parameters
from ..core.statistics import PART
from ..errors import FitWarning, warn
from ..kernels.mixture import JOINT
from ..observation.problem import Problem
from .leverage import missing_meat
from .nesting import functions_of, nested_sandwich
from .solver import Objective, whitening

_STEP = 0.01  # for differences of the analytic gradient, in standard errors
_FEW_PARAMETERS = 100  # up to here, and for few curves, differences are as quick as the closed form


class Sandwich(NamedTuple):
    """Both in the coordinates of ``Parameters.flat``."""

    inverse: Array  # of the objective's curvature, with rotations of Ξ held fixed
    covariance: Array


def sandwich(problem: Problem, objective: Objective, parameters: Parameters) -> Sandwich:
    axes = _curvature_axes(problem, objective, parameters)
    meat = axes[:-1].T @ objective.stiffness(parameters) @ axes[:-1]  # allows for smoothing bias, as Wahba's bands do
    meat += axes.T @ missing_meat(objective, parameters) @ axes
    parts: Iterable[Array] = (
        Moments.of(part, parameters, objective.tails).gradients @ axes for part in objective.statistics.parts()
    )
    if (subjects := objective.statistics.subjects) is not None:
        count = max(len(np.unique(subjects[objective.statistics.included])), 2)
        parts = [Clusters(subjects).sums(np.vstack(list(parts))) * (count / (count - 1)) ** 0.5]
    meat += sum(contributions.T @ contributions for contributions in parts)
    return Sandwich(axes @ axes.T, axes @ meat @ axes.T)


def with_nested_functions(plain: Sandwich, objective: Objective, parameters: Parameters, share: Array) -> Sandwich:
    """With subjects, the mean and the effects come from the nested likelihood, and so does their covariance."""
    places = np.arange(parameters.columns.size).reshape(parameters.columns.shape)
    own, matrices = functions_of(parameters.with_columns(places, 1.0)), np.array(plain)
    matrices[:, own] = matrices[:, :, own] = 0.0
    matrices[:, own[:, None], own] = nested_sandwich(objective, parameters, share)
    return Sandwich(*matrices)


def _curvature_axes(problem: Problem, objective: Objective, parameters: Parameters) -> Array:
    """Columns W with WᵀHW = I, spanning every direction but the rotations of Ξ."""
    steps = whitening(objective, parameters)[:, : -1 if objective.noise_fixed else None]
    turns = []
    for a, b in combinations(range(1, parameters.n_components + 1), 2):
        turn = np.zeros_like(parameters.columns)
        turn[:, a], turn[:, b] = parameters.coefficients[:, b], -parameters.coefficients[:, a]
        turns.append(np.append(turn, 0.0))
    if turns:
        # The steps are triangular, unless σ² is fixed or some effects are constant.
        along = linalg.solve_triangular(steps, np.transpose(turns)) if len(steps) == steps.shape[1] else None
        along = np.linalg.lstsq(steps, np.transpose(turns))[0] if along is None else along
        steps = steps @ np.linalg.qr(along, mode="complete")[0][:, len(turns) :]

    curvature = _curvature(problem, objective, parameters, steps)
    curvature = (curvature + curvature.T) / 2
    with suppress(np.linalg.LinAlgError):
        return linalg.solve_triangular(np.linalg.cholesky(curvature), steps.T, lower=True).T
    values, vectors = np.linalg.eigh(curvature)
    if values[0] <= 0:
        evidence = "The likelihood is flat or not at a maximum in some direction, so sandwich intervals are unreliable."
        cure = "Use fewer components or knots, or method='bootstrap'."
        warn(f"{evidence} {cure}", FitWarning)
    return steps @ vectors / np.sqrt(np.abs(values).clip(1e-14))


def _curvature(problem: Problem, objective: Objective, parameters: Parameters, steps: Array) -> Array:
    """Minus the second derivatives along ``steps``, in closed form or from differences of the gradient."""
    flat, problem = parameters.flat(), (nearest := problem).at(parameters)

    def gradient(point: Parameters) -> Array:
        moved = problem.at(point)
        return (objective if moved is problem else objective.on(moved.statistics)).value_and_gradient(point)[1]

    # To renew working observations is slow, so those take differences on one side only.
    centre = None if problem is nearest else gradient(parameters)

    def change(step: Array) -> Array:
        if centre is not None:
            return (centre - gradient(parameters.at(flat + _STEP * step))) / _STEP
        back, forth = (gradient(parameters.at(flat + way * _STEP * step)) for way in (-1, 1))
        return (back - forth) / (2 * _STEP)

    # The closed form holds the working observations where they are.
    has_closed_form = objective.tails is JOINT and problem is nearest and objective.penalty.is_uniform
    if not has_closed_form or (len(flat) <= _FEW_PARAMETERS and objective.statistics.n_curves <= PART):
        return np.array([change(step) for step in steps.T]) @ steps
    matrix, error = np.empty((len(flat), len(flat))), (2 / objective.statistics.n_observations) ** 0.5
    matrix[:-1, :-1] = objective.information(parameters) - missing_information(objective.statistics, parameters)
    matrix[:-1, :-1] += objective.stiffness(parameters)
    matrix[-1] = matrix[:, -1] = change(error * np.eye(1, len(flat), len(flat) - 1)[0]) / error
    return steps.T @ matrix @ steps


def theorem_2_covariance(objective: Objective, parameters: Parameters) -> Array:
    """The paper's M₁₁⁻¹AM₁₁⁻¹ / n for θ, with each curve's own m."""
    p, columns = parameters.coefficients.shape
    stiffness = 2 * objective.penalty_at(parameters).alphas[:, :1] * objective.penalty.roughness
    bread, meat = stiffness.copy(), stiffness.copy()
    for part in objective.statistics.parts():
        found, s = Moments.of(part, parameters), latents(part, parameters, JOINT).distance
        bread += found.mean_information(1 - 2 * s / (part.sizes * (parameters.nu + s)))  # the paper's −g/weight
        terms = found.mean_gradients
        meat += terms.T @ (part.counts[: part.n_curves, None] * terms)
    inverse = np.linalg.pinv(bread, hermitian=True)
    covariance = np.zeros((p * columns + 1,) * 2)
    covariance[:-1:columns, :-1:columns] = inverse @ meat @ inverse
    return covariance


def symmetric_root(covariance: Array) -> Array:
    return matrix_function(covariance, lambda values: np.sqrt(values.clip(0)))


def normal_draws(parameters: Parameters, covariance: Array) -> Draws:
    """A fixed set of draws whose mean and covariance are exactly the estimate and ``covariance``."""
    size = len(covariance)
    normal = np.random.default_rng(0).standard_normal((max(2000, 2 * size), size))
    normal = linalg.solve_triangular(np.linalg.cholesky(normal.T @ normal / len(normal)), normal.T, lower=True).T
    flat = parameters.flat() + np.vstack([normal, -normal]) @ symmetric_root(covariance)
    columns = flat[:, :-1].reshape(len(flat), *parameters.columns.shape)
    coefficients, effects = np.split(columns, [parameters.n_components + 1], axis=2)
    return Draws(coefficients, np.exp(flat[:, -1].clip(-600, 600)), np.full(len(flat), parameters.nu), effects)
