"""σ²(t), and σ² beyond known errors, by the profile likelihood.

For given weights on the points, EM finds the rest. So a quasi-Newton search over the few numbers behind the
weights has an exact gradient. The smoothness of σ²(t) comes from its approximate marginal likelihood.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._support import Array, linalg, optimize
from ..core.latents import latents
from ..core.likelihood import curve_moments
from ..core.problem import Problem
from ..core.rows import Rows
from ..data.curves import curve_of_rows
from ..kernels.mixture import JOINT
from ..kernels.small_matrices import times_by_curve
from .solver import Objective, Solution, solve

_FLOOR = 1e-4  # of the noise variance, were it constant
_SHAPE_SDS = np.geomspace(0.01, 2.0, 40)
_REACH = 25.0  # of a log variance, which keeps a trial step finite


class _Profile:
    """A point is log σ², then the shape. Each evaluation moves ``problem`` and ``solution`` there."""

    def __init__(self, problem: Problem, objective: Objective, solution: Solution) -> None:
        assert problem.space.noise is not None
        self.problem, self.solution, self.noise = problem, solution, problem.space.noise
        self.objective = replace(objective.smoothed_like(solution).nearby(), noise_fixed=True)
        self.rows, self.curve = Rows.of(problem.fitted, problem.space), curve_of_rows(problem.fitted)
        self.positions, self.errors = problem.space.positions(self.rows.times), problem.fitted.errors
        self.counted = problem.statistics.counted[self.curve]
        self.design = self.noise.basis.sparse_design(self.positions)
        self.modes = np.column_stack([np.ones(self.noise.basis.size), self.noise.modes])

    def move(self, point: Array) -> None:
        space, before = self.problem.space, self.solution.parameters
        level = math.log(self.noise.typical)
        variance = math.exp(np.clip(point[0], level - _REACH, level + _REACH))
        noise = replace(self.noise, variance=variance, shape=point[1:].clip(-_REACH, _REACH))
        self.noise = noise.centred(self.positions, self.errors)
        self.problem = self.problem.with_points(self.noise, self.problem.sound)
        self.objective = replace(self.objective, statistics=self.problem.statistics)
        self.solution = solve(self.objective, before._replace(noise_variance=self.noise.typical / space.scale**2))

    def _terms(self) -> tuple[Array, Array]:
        """Each observation's columns, and how its log variance moves with log σ²(t)."""
        parameters, noise = self.solution.parameters, self.noise
        relative = noise.relative(self.positions, self.errors)
        columns = self.rows.columns(parameters, np.sqrt(parameters.noise_variance * relative))
        columns[:, 0] *= -1
        return columns, (noise.at(self.positions) - noise.floor) / (relative * noise.typical)

    def gradient(self) -> Array:
        (columns, shares), parameters = self._terms(), self.solution.parameters
        moments = curve_moments(self.problem.statistics, parameters, self.objective.law)
        slopes = 0.5 * self.counted * (np.sum(columns * times_by_curve(moments, self.curve, columns), axis=1) - 1)
        # What the likelihood does not explain of the slope in the typical σ² is due to a penalty tied to it.
        slopes += (self.objective.value_and_gradient(parameters)[1][-1] - slopes.sum()) / len(slopes)
        return self.modes.T @ (self.design.T @ (slopes * shares))

    def information(self) -> Array:
        columns, shares = self._terms()
        loadings = columns[:, 1:].copy()
        scatter = latents(self.problem.statistics, self.solution.parameters, JOINT).score_scatter
        leverage = np.sum(loadings * times_by_curve(scatter, self.curve, loadings), axis=1)
        weights = 0.5 * self.counted * (shares * (1 - leverage)) ** 2
        return self.modes.T @ (self.design.T @ self.design.multiply(weights[:, None])).toarray() @ self.modes


def fit_noise(problem: Problem, objective: Objective, solution: Solution, precision: float) -> tuple[Problem, Solution]:
    """To within ``precision`` standard errors."""
    profile, fitted = (
        _Profile(problem, objective, solution),
        solution.parameters.noise_variance * problem.space.scale**2,
    )
    noise = profile.noise
    if len(noise.shape) and not noise.floor:
        profile.noise = replace(noise, floor=_FLOOR * fitted * noise.share)
    # EM has scaled all the variances alike, but known errors stay as they are.
    variance = max(noise.variance + fitted - noise.typical, 0.1 * noise.variance)
    point = np.append(math.log(variance if noise.has_errors else fitted * noise.share), noise.shape)
    profile.move(point)
    for remaining in reversed(range(4)):
        information, before = profile.information(), profile.noise.shape_sd
        if len(noise.shape):
            shape_sd = _likeliest_sd(information, information @ point + profile.gradient())
            values = np.linalg.eigvalsh(information[1:, 1:]).clip(0)
            profile.noise = replace(
                profile.noise, shape_sd=shape_sd, df=float(np.sum(values / (values + shape_sd**-2)))
            )
        settled = not remaining or abs(math.log(profile.noise.shape_sd / before)) < 0.2
        point = _climb(profile, point, information, precision if settled else 0.5)
        if settled:
            break
    return profile.problem, profile.solution


def _likeliest_sd(information: Array, pull: Array) -> float:
    """Under a quadratic likelihood with this curvature and this slope at zero, and with the level free."""
    along_level = information[1:, 0] / max(information[0, 0], 1e-300)
    values, vectors = np.linalg.eigh(information[1:, 1:] - np.outer(along_level, information[0, 1:]))
    pull, variances = vectors.T @ (pull[1:] - along_level * pull[0]), _SHAPE_SDS[:, None] ** 2
    spread = 1 + variances * values.clip(0)
    return float(_SHAPE_SDS[np.argmax(np.sum(variances * pull**2 / spread - np.log(spread), axis=1))])


def _climb(profile: _Profile, start: Array, information: Array, precision: float) -> Array:
    stiffness = np.append(0.0, np.full(len(start) - 1, profile.noise.shape_sd**-2))
    root = linalg.cholesky(information + np.diag(stiffness) + np.eye(len(start)))
    steps = linalg.solve_triangular(root, np.eye(len(start)))

    def loss(whitened: Array) -> tuple[float, Array]:
        point = start + steps @ whitened
        profile.move(point)
        value = profile.solution.trace[-1] - 0.5 * stiffness @ point**2
        return -value, -steps.T @ (profile.gradient() - stiffness * point)

    options = {"maxfun": 60, "gtol": precision, "ftol": 1e-13}
    best = start + steps @ optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options).x
    profile.move(best)
    return best
