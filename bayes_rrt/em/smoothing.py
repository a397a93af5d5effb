"""Smoothing by marginal likelihood, and the degrees of freedom that a penalty leaves.

Given the scores and weights, each function is a penalised regression, whose *modes* are independent. There the
marginal likelihood of α is a sum over modes. Maximising it in turn with EM reaches the fixed point of Fellner
and Schall's update in a few rounds. The mean has one α, and the components share another.

In a t model the loadings' learned penalty is tied to 1/σ². A fixed one would gain from shrinking the scale that
the scatter parameters share. With few curves the mean's is tied too, or the mean would run through one of them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.basis import Basis
from ..core.information import Information, mean_information
from ..core.likelihood import expectation
from ..core.parameters import Parameters
from ..core.penalty import to_axes
from ..core.problem import Problem
from ..core.settings import learns_smoothing, working_nu
from ..kernels.mixture import JOINT
from ..kernels.projection import pair
from .solver import Objective, Solution, Ties, solve

_FACTORS = np.exp(np.linspace(-4, 4, 65))  # by which one round may move α
_STARTING_MODES = 8  # supple enough not to flatten a function before it has formed
_ROUNDS = 30
# A mean that bends along a component is hard to tell from chance in the scores, and marginal likelihood
# would often straighten it, leaving its band too narrow. This α lets it bend by about the curves' own spread.
_STIFFEST_MEAN = 0.02


class Modes(NamedTuple):
    """(1 + d, penalised modes), the smoothest first."""

    spectrum: Array  # a mode's roughness for each unit of information about it
    roughness: Array  # what the mode adds to the function's ∫f''²

    def free(self, alphas: Array) -> Array:
        """How many of each function's modes the penalty leaves free."""
        return np.sum(1 / (1 + 2 * alphas[:, None] * self.spectrum), axis=1)


def ties(problem: Problem) -> Ties:
    if not has_smoothing_to_learn(problem):
        return Ties()
    points = float(np.median(problem.statistics.sizes))
    # Fitting one curve exactly gains m·log(1/σ), and costs ν·log(1/σ) for each other curve.
    tempted = 2 * points > problem.statistics.n_counted * working_nu(problem.settings)
    return Ties(mean=tempted and points < 1.5 * problem.space.basis.size, loadings=True)


def has_smoothing_to_learn(problem: Problem) -> bool:
    return learns_smoothing(problem.settings) and problem.space.basis.size > problem.space.basis.n_unpenalised


def find_modes(basis: Basis, objective: Objective, parameters: Parameters, learned: bool = True) -> Modes:
    """The information carries each curve's weight, which makes all that is built on it robust."""
    axes = parameters._replace(coefficients=to_axes(objective.penalty, parameters.coefficients))
    statistics, integrated = objective.statistics, learned and axes.n_components > 0
    on_mean = None
    if integrated and objective.law is JOINT and statistics.first_part is statistics:  # one E step serves twice
        found = Information.of(statistics, axes)
        totals, on_mean = found.totals, found.on_mean()
    else:
        totals = expectation(statistics, axes, objective.law).totals
        if integrated:
            on_mean = mean_information(statistics, axes)
    diagonal = [pair(a, a) for a in range(axes.n_components + 1)]
    information = statistics.grams(totals[diagonal]) / parameters.noise_variance
    if on_mean is not None:
        information[0] = on_mean
    functions = axes.coefficients.copy()
    functions[:, 0] += objective.penalty.pilot
    return _modes(basis, information, functions)


def _modes(basis: Basis, information: Array, functions: Array) -> Modes:
    """``information`` is (k, p, p), and ``functions`` (p, k)."""
    size = np.trace(information, axis1=1, axis2=2)[:, None, None]
    balance = 1e-3 * size / np.trace(basis.roughness)  # keeps the pencil definite across a gap
    root = np.linalg.cholesky(information + balance * basis.roughness + 1e-13 * size * np.eye(basis.size))
    inverse = np.linalg.inv(root)
    shares, vectors = np.linalg.eigh(inverse @ (balance * basis.roughness) @ inverse.transpose(0, 2, 1))
    shares = shares.clip(1e-300, 1 - 1e-15)
    coordinates = (functions.T[:, None] @ root @ vectors)[:, 0]
    modes = (shares / (1 - shares), shares * coordinates**2)
    return Modes(*((field / balance[:, 0])[:, basis.n_unpenalised :] for field in modes))


def learn_smoothing(
    basis: Basis, objective: Objective, start: Parameters, earlier: Array | None, *, formed: bool = False
) -> tuple[Solution, Modes]:
    """``earlier`` are the strengths of another fit; ``formed`` says that ``start`` is that fit."""
    d = start.n_components
    groups = [slice(0, 1), slice(1, None)] if d else [slice(0, 1)]
    strengths = earlier if formed and earlier is not None else _first_strengths(basis, objective, start, earlier)
    parameters, n_iter = start, 0
    for _ in range(_ROUNDS):
        solution = solve(objective.with_strengths(strengths, parameters.noise_variance), parameters)
        parameters, n_iter, objective = solution.parameters, n_iter + solution.n_iter, objective.nearby()
        modes = find_modes(basis, objective, parameters)
        alphas, strengths = solution.strengths, solution.strengths.copy()
        for group in groups:
            strengths[group] = _likeliest(
                modes.spectrum[group].ravel(), modes.roughness[group].ravel(), alphas[group][0]
            )
        strengths[0] = min(strengths[0], _STIFFEST_MEAN)
        free = modes.free(alphas)
        if (np.abs(modes.free(strengths) - free) < 0.05 + 0.01 * free).all() or n_iter >= objective.max_iter:
            break
    return solution._replace(n_iter=n_iter), modes


def learn_effect_smoothing(
    basis: Basis, objective: Objective, solution: Solution, owners: Array
) -> tuple[Solution, Array, float]:
    """The fit, an α for each term, and the degrees of freedom that those add to what the mean's α would leave."""
    objective = replace(objective.smoothed_like(solution).nearby(), effects_follow=False)
    first, varying = objective.penalty.effects, ~objective.penalty.constant
    for _ in range(_ROUNDS):
        alphas, information = objective.penalty.effects, mean_information(objective.statistics, solution.parameters)
        modes = _modes(basis, np.tile(information, (len(alphas), 1, 1)), solution.parameters.effects)
        strengths = alphas.copy()
        for term in np.unique(owners[varying]):
            own = owners == term
            likeliest = _likeliest(modes.spectrum[own].ravel(), modes.roughness[own].ravel(), alphas[own][0])
            strengths[own] = min(likeliest, _STIFFEST_MEAN)
        if (np.abs(modes.free(strengths) - modes.free(alphas)) < 0.1).all():
            break
        objective = replace(objective, penalty=objective.penalty._replace(effects=strengths))
        solution = solve(objective.smoothed_like(solution), solution.parameters)
    alphas = objective.penalty.effects
    return solution, alphas, float(np.sum(modes.free(alphas) - modes.free(first)))


def _first_strengths(basis: Basis, objective: Objective, start: Parameters, earlier: Array | None) -> Array:
    spectrum = find_modes(basis, objective, start).spectrum
    informed = int(np.sum(spectrum[0] < 1e12 * spectrum[0, 0]))  # with few distinct times, some modes have no data
    supple = 0.5 / spectrum[:, max(min(_STARTING_MODES, informed - 2), 0)]
    strengths = np.append(supple[0], np.full(start.n_components, supple[1:2]))
    strengths[0] = min(strengths[0], _STIFFEST_MEAN)
    if earlier is not None:
        strengths[0] = min(strengths[0], earlier[0])
        strengths[1:] = np.minimum(strengths[1:], earlier[1:].min(initial=np.inf))
    return strengths


def _likeliest(spectrum: Array, roughness: Array, alpha: float) -> float:
    squares = roughness * (1 + 2 * alpha * spectrum) ** 2 / spectrum  # unpenalised, in standard errors
    informed = alpha * spectrum < 1e6  # the rest are flat, and undoing their shrinkage would magnify rounding
    stiffest = 50 / spectrum.min()  # by then the smoothest mode is 99% flattened
    candidates = np.minimum(alpha * _FACTORS, stiffest)
    if not informed.any():
        return candidates[0]
    odds = 2 * candidates[:, None] * spectrum[informed]
    shrinkage = odds / (1 + odds)
    return candidates[np.argmax(np.sum(np.log(shrinkage) - squares[informed] * shrinkage, axis=1))]
