"""Climb from a start to a maximum of the penalised log-likelihood, for one d, ν and penalty."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._display import either
from .._support import Array, linalg, optimize
from ..core.likelihood import e_step_of, expectation, pair_positions, value_and_gradient
from ..core.parameters import Parameters
from ..core.penalty import free_coordinates, stiffness, to_axes
from ..core.statistics import Statistics
from ..errors import DataError
from ..kernels.expectation import Expectation
from ..kernels.jit import Fields
from ..kernels.maximisation import Rules, maximisation, skyline_of
from ..kernels.mixture import JOINT, Tails
from ..kernels.penalty import Penalty, effect_penalty, penalty_and_gradient

_COLLAPSED = 1e-11  # σ² over the squared spread of the curves; below it the statistics are mostly rounding
_DIFFERENCES = np.array([[-1.0, 1.0, 0.0], [1.0, -2.0, 1.0]])  # the first and the second


class Collapse(DataError):
    """σ² is heading for zero, where the likelihood has no maximum."""

    last: Parameters  # the iterate before


class Scaling(NamedTuple):
    """Which penalties vary as 1/σ²; em/smoothing.py says why. The mean's does only if the loadings' does."""

    mean: bool = False
    loadings: bool = False


@dataclass(frozen=True, eq=False)
class Objective:
    statistics: Statistics
    tails: Tails
    penalty: Penalty
    tol: float = 1e-10  # on the log-likelihood still to be gained, for each curve
    max_iter: int = 5000
    scaling: Scaling = Scaling()
    anchor: float = 1.0  # the σ² at which a penalty that scales with it has the given α
    plain_iterations: int = 20  # extrapolating sooner could jump to another maximum than the start leads to
    noise_fixed: bool = False  # whether σ² stays where it starts
    effects_follow: bool = False  # whether the effects take the mean's α, having none of their own
    prior: Statistics | None = None  # further curves, which count in the objective but not in the log-likelihood

    def on(self, statistics: Statistics) -> Objective:
        """For other working observations of the same curves, each of which keeps its count."""
        return replace(self, statistics=replace(statistics, counts=self.statistics.counts))

    def scaled(self, parameters: Parameters) -> tuple[bool, bool]:
        """The Normal model has no loose scale, so its penalty is fixed."""
        return (self.scaling.mean, self.scaling.loadings) if parameters.nu < math.inf else (False, False)

    def penalty_at(self, parameters: Parameters) -> Penalty:
        mean_scales, loadings_scale = self.scaled(parameters)
        if not loadings_scale:
            return self.penalty
        smoothing = self.penalty.smoothing
        moved = smoothing * (self.anchor / parameters.noise_variance)
        if not mean_scales:
            moved[0] = smoothing[0]
        return Penalty(moved, *self.penalty[1:])

    def roughly(self, tol: float) -> Objective:
        return replace(self, tol=max(self.tol, tol))

    def nearby(self) -> Objective:
        """For a start that is already close to its maximum."""
        return replace(self, plain_iterations=0)

    def with_smoothing(self, smoothing: Array, anchor: float = 1.0) -> Objective:
        penalty = self.penalty._replace(smoothing=np.array(smoothing, dtype=float))
        if self.effects_follow:
            penalty = penalty._replace(effects=~penalty.constant * penalty.smoothing[0])
        return replace(self, penalty=penalty, anchor=anchor)

    def smoothed_like(self, solution: Solution) -> Objective:
        """And with its prior."""
        smoothed = self.with_smoothing(solution.smoothing, solution.parameters.noise_variance)
        return replace(smoothed, prior=solution.prior)

    def including(self, counts: Array) -> Objective:
        return replace(self, statistics=self.statistics.including(counts))

    def value_and_gradient(self, parameters: Parameters) -> tuple[float, Array]:
        value, gradient = value_and_gradient(self.statistics, parameters, self.tails)
        if self.prior is not None:
            prior_value, prior_gradient = value_and_gradient(self.prior, parameters, self.tails)
            value, gradient = value + prior_value, gradient + prior_gradient
        penalty = self.penalty_at(parameters)
        cost, slope = penalty_and_gradient(penalty, parameters.coefficients)
        if parameters.effects.size:
            effect_cost, effect_slope = effect_penalty(penalty, parameters.effects)
            cost, slope = cost + effect_cost, np.hstack([slope, effect_slope])
        gradient[:-1] -= slope.ravel()
        if any(scaled := self.scaled(parameters)):
            moving = penalty.smoothing * np.repeat(scaled, [1, parameters.n_components])
            gradient[-1] += penalty_and_gradient(penalty._replace(smoothing=moving), parameters.coefficients)[0]
        return value - cost, gradient

    def information(self, parameters: Parameters) -> Array:
        """The complete-data information about the flattened coefficients."""
        totals = expectation(self.statistics, parameters, self.tails).totals
        (p, width), grams = parameters.columns.shape, self.statistics.grams(totals)
        return grams[pair_positions(width)].transpose(2, 0, 3, 1).reshape(p * width, -1) / parameters.noise_variance

    def stiffness(self, parameters: Parameters) -> Array:
        """The penalty's second derivative in the flattened coefficients."""
        return stiffness(self.penalty.roughness, self.penalty_at(parameters).alphas)


class Solution(NamedTuple):
    parameters: Parameters
    smoothing: Array  # α at these parameters
    log_likelihood: float
    trace: list[float]  # the penalised log-likelihood at the start and after each iteration
    converged: bool
    n_iter: int
    df: float = math.nan  # counted only for a stage of the search
    prior: Statistics | None = None  # the objective's


class _State(NamedTuple):
    columns: Array
    variance: float
    sums: Fields  # of an Expectation
    value: float
    log_likelihood: float


class _Steps:
    """EM's moves for one objective. They pass bare arrays, since a step can take as little as 20 µs."""

    def __init__(self, objective: Objective, start: Parameters) -> None:
        self.objective, self.start, self.statistics = objective, start, objective.statistics
        counts = (self.statistics.n_included, self.statistics.n_observations)
        if (prior := objective.prior) is not None:
            counts = (counts[0] + prior.n_included, counts[1] + prior.n_observations)
        joint, scaling = objective.tails is JOINT, objective.scaled(start)
        rules = Rules(*counts, start.nu, joint, *scaling, objective.anchor, objective.noise_fixed)
        packed, penalty = self.statistics.packed, objective.penalty
        keys = (array.tobytes() for array in (packed.left, packed.right, penalty.edges, penalty.constant))
        skyline = skyline_of(*keys, start.columns.shape[1])
        self.m_step = partial(maximisation, packed.left, packed.right, penalty[:], rules[:], skyline)
        self.e_step = e_step_of(self.statistics, start.nu, objective.tails)

    def first(self, sums: Expectation | None) -> _State:
        columns, cost, penalty = self.start.columns, 0.0, self.objective.penalty_at(self.start)
        if np.count_nonzero(penalty.smoothing) or np.count_nonzero(penalty.effects):
            whole = columns.copy()
            whole[:, 0] += penalty.pilot
            cost = float(np.sum(penalty.alphas * whole * (penalty.roughness @ whole)))
        if sums is None:
            return self.evaluate(columns, self.start.noise_variance, cost)
        return _State(columns, self.start.noise_variance, sums[:], sums.log_likelihood - cost, sums.log_likelihood)

    def evaluate(self, columns: Array, variance: float, cost: float) -> _State:
        sums = self.e_step(columns, variance)
        log_likelihood = sums[0] + self.statistics.log_jacobian
        if self.objective.prior is not None:
            more = expectation(self.objective.prior, self.start.with_columns(columns, variance), self.objective.tails)
            sums, cost = tuple(map(operator.add, sums, more)), cost - more.log_likelihood
        return _State(columns, variance, sums, log_likelihood - cost, log_likelihood)

    def advance(self, state: _State) -> _State:
        columns, variance, cost = self.m_step(*state[:3])
        if not variance > _COLLAPSED:
            d, larger = self.start.n_components, self.start.nu < math.inf and "use a larger nu"
            collapse = Collapse(
                f"The noise variance collapses to zero with {d} components: too many curves "
                "are fitted exactly, so the likelihood has no maximum. This happens with constant, copied or "
                "noise-free curves, and with more components or knots than the points can support. "
                + either(
                    "remove constant and copied curves", d > 0 and "use fewer components", "use fewer knots", larger
                )
            )
            collapse.last = self.start.with_columns(*state[:2])
            raise collapse
        return self.evaluate(columns, variance, cost)

    def extrapolate(self, states: list[_State]) -> _State:
        """A SQUAREM step (Varadhan and Roland) from three successive iterates, kept only if it gains."""
        shape, flat = states[0].columns.shape, np.empty((3, states[0].columns.size + 1))
        for row, state in enumerate(states):
            flat[row, :-1], flat[row, -1] = state.columns.ravel(), math.log(state.variance)
        step, bend = _DIFFERENCES @ flat
        length = min(math.sqrt((step @ step) / max(bend @ bend, 1e-300)), 1e3)
        while length > 1.5:
            point = flat[0] + 2 * length * step + length**2 * bend
            trial = self.evaluate(point[:-1].reshape(shape), math.exp(min(max(point[-1], -600), 600)), 0.0)
            if math.isfinite(trial.value):
                columns, variance, cost = self.m_step(*trial[:3])
                if variance > _COLLAPSED and (trial := self.evaluate(columns, variance, cost)).value >= states[2].value:
                    return trial
            length /= 4
        return states[2]


def solve(objective: Objective, start: Parameters, sums: Expectation | None = None) -> Solution:
    """``sums`` is the E step at ``start``, for a caller that has it."""
    if not objective.penalty.is_uniform:
        return _solve_unequal(objective, start)
    steps = _Steps(objective, start)
    states = [steps.first(sums)]
    trace, converged = [states[0].value], False
    tolerance = objective.tol * objective.statistics.n_included
    slowest = 0.0  # extrapolation hides the slow mode from the next few gains, so remember its rate
    while not converged and len(trace) <= objective.max_iter:
        if len(states) == 3 and len(trace) > objective.plain_iterations:
            states = [steps.extrapolate(states)]
        else:
            states = [*states[-2:], steps.advance(states[-1])]
        trace.append(states[-1].value)
        if len(states) == 3:
            gain, before = states[2].value - states[1].value, states[1].value - states[0].value
            rate = min(gain / before, 0.999) if before > 0 else 0.999
            slowest = max(slowest, rate) if len(trace) > objective.plain_iterations else rate
            converged = gain < tolerance * (1 - slowest)  # Aitken's estimate of what remains
    last = start.with_columns(*states[-1][:2])
    smoothing, log_likelihood = objective.penalty_at(last).smoothing, states[-1].log_likelihood
    return Solution(last, smoothing, log_likelihood, trace, converged, len(trace) - 1, prior=objective.prior)


def _solve_unequal(objective: Objective, start: Parameters) -> Solution:
    """Unequal α_k belong to principal axes, which no quadratic M step can follow. So EM runs with the
    smallest of them, and quasi-Newton steps, scaled by the information, do the rest."""
    smoothing = objective.penalty.smoothing
    common = objective.with_smoothing(np.append(smoothing[0], np.full(len(smoothing) - 1, smoothing[1:].min())))
    first = solve(common, start)
    best, n_iter = first.parameters, first.n_iter
    trace = [objective.value_and_gradient(best)[0]]
    tolerance = max(objective.tol * objective.statistics.n_included, 1e-9)
    converged = False
    while not converged and n_iter < objective.max_iter:  # each round renews the scaling
        best = best._replace(coefficients=to_axes(objective.penalty, best.coefficients))
        whiten = whitening(objective, best)
        if objective.noise_fixed:
            whiten[-1] = 0.0

        def loss(point: Array, origin: Parameters = best, whiten: Array = whiten) -> tuple[float, Array]:
            value, gradient = objective.value_and_gradient(origin.at(origin.flat() + whiten @ point))
            return -value, -whiten.T @ gradient

        options = {"maxiter": 100, "ftol": 1e-15, "gtol": 1e-7, "maxcor": 30}
        result = optimize.minimize(loss, np.zeros(whiten.shape[1]), jac=True, method="L-BFGS-B", options=options)
        best, n_iter = best.at(best.flat() + whiten @ result.x), n_iter + max(result.nit, 1)
        converged = -result.fun - trace[-1] < tolerance
        trace.append(-result.fun)
    log_likelihood = expectation(objective.statistics, best, objective.tails).log_likelihood
    return Solution(best, smoothing, log_likelihood, trace, converged, n_iter)


def whitening(objective: Objective, parameters: Parameters) -> Array:
    """Columns are steps of about one complete-data standard error, in the flat coordinates."""
    matrix = objective.information(parameters) + objective.stiffness(parameters)
    free = None
    if objective.penalty.constant.any():
        shapes = np.zeros(parameters.coefficients.shape[1], bool)
        free = free_coordinates(objective.penalty.edges, np.append(shapes, objective.penalty.constant))
        matrix = free.T @ matrix @ free
    matrix[np.diag_indices_from(matrix)] += 1e-12 * (np.diag(matrix) + np.median(np.diag(matrix)))
    root = linalg.cholesky(linalg.block_diag(matrix, objective.statistics.n_observations / 2))
    steps = linalg.solve_triangular(root, np.eye(len(root)))
    return steps if free is None else linalg.block_diag(free, 1.0) @ steps
