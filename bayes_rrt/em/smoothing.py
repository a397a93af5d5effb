"""Smoothing by marginal likelihood, and the degrees of freedom that a penalty leaves.

Given the scores and weights, each function is a penalised regression, whose *modes* are independent. There the
marginal likelihood of α is a sum over modes. Maximising it in turn with EM reaches the fixed point of Fellner
and Schall's update in a few rounds. The mean has one α, and the components share another.

In a t model the loadings' learned penalty scales as 1/σ². A fixed one would gain from shrinking the scale that
the scatter parameters share. With few curves the mean's scales too, or the mean would run through one of them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._support import Array, linalg
from ..core.basis import Basis
from ..core.likelihood import Moments, expectation, mean_information, pair_positions
from ..core.parameters import Parameters
from ..core.penalty import to_axes
from ..core.settings import learns_smoothing, working_nu
from ..kernels.expectation import Expectation
from ..kernels.mixture import JOINT
from ..observation.problem import Problem
from .solver import Objective, Scaling, Solution, solve

_FACTORS = np.exp(np.linspace(-4, 4, 65))  # by which one round may move α
_STARTING_MODES = 8  # supple enough not to flatten a function before it has formed
_ROUNDS = 30
_ALIKE = 1e-9
_MOST_USED = 0.25  # degrees of freedom for each observation, up to which σ² is as good as known


class Modes(NamedTuple):
    """(1 + d, penalised modes), the smoothest first."""

    spectrum: Array  # a mode's roughness for each unit of information about it
    roughness: Array  # what the mode adds to the function's ∫f''²
    straight: Array  # (1 + d,): the α that would leave only a line, were the times spread evenly

    def free(self, alphas: Array) -> Array:
        """How many of each function's modes the penalty leaves free."""
        return (1 / (1 + 2 * alphas[:, None] * self.spectrum)).sum(axis=1)


class _Regressions(NamedTuple):
    axes: Parameters
    sums: Expectation  # the E step at the axes, from which a climb can go on
    information: Array  # (1 + d, p, p)
    functions: Array  # (p, 1 + d)


def penalty_scaling(problem: Problem) -> Scaling:
    if not (has_smoothing_to_learn(problem) and problem.outcomes.noisy.any()):
        return Scaling()
    points = float(np.median(problem.statistics.sizes))
    # Fitting one curve exactly gains m·log(1/σ), and costs ν·log(1/σ) for each other curve.
    tempted = 2 * points > problem.statistics.n_included * working_nu(problem.settings)
    return Scaling(mean=tempted and points < 1.5 * problem.space.basis.size, loadings=True)


def has_smoothing_to_learn(problem: Problem) -> bool:
    return learns_smoothing(problem.settings) and problem.space.basis.size > problem.space.basis.n_unpenalised


def find_modes(basis: Basis, objective: Objective, parameters: Parameters) -> Modes:
    """As if the scores were known, which is how degrees of freedom are counted."""
    found = _regressions(objective, parameters, learned=False)
    spectra, roughness = [], []
    for block, rows in zip(basis.blocks, basis.slices, strict=True):
        if block.size > block.n_unpenalised:
            own = _modes(block, found.information[:, rows, rows], found.functions[rows])
            relative = objective.penalty.relative[rows.start, np.minimum(np.arange(len(own.spectrum)), 1), None]
            spectra.append(relative * own.spectrum)
            roughness.append(relative * own.roughness)
    return Modes(np.hstack(spectra), np.hstack(roughness), _straight(found.information))


def _regressions(objective: Objective, parameters: Parameters, learned: bool = True) -> _Regressions:
    """The information carries each curve's weight, which makes all that is built on it robust."""
    axes = parameters._replace(coefficients=to_axes(objective.penalty, parameters.coefficients))
    statistics, integrated = objective.statistics, learned and axes.n_components > 0
    on_mean = None
    if integrated and objective.tails is JOINT and statistics.subsample is statistics:  # one E step serves twice
        found = Moments.of(statistics, axes)
        sums, on_mean = found.sums, found.mean_information()
    else:
        sums = expectation(statistics, axes, objective.tails)
        if integrated:
            on_mean = mean_information(statistics, axes)
    diagonal = pair_positions(axes.n_components + 1).diagonal()
    information = statistics.grams(sums.totals[diagonal]) / parameters.noise_variance
    if on_mean is not None:
        information[0] = on_mean
    functions = axes.coefficients.copy()
    functions[:, 0] += objective.penalty.pilot
    return _Regressions(axes, sums, information, functions)


def _modes(basis: Basis, information: Array, functions: Array) -> Modes:
    """``information`` is (k, p, p), and ``functions`` (p, k)."""
    sizes = np.trace(information, axis1=1, axis2=2)
    shapes = information[1:] / sizes[1:, None, None]
    if len(shapes) > 1 and np.abs(shapes - shapes[0]).max() < _ALIKE * shapes[0].max():
        # Where all curves have the same times, the loadings' matrices are multiples of one, and share its modes.
        which = np.minimum(np.arange(len(sizes)), 1)
        spectrum, weights, axes = (field[which] for field in _pencils(basis, information[:2]))
        spectrum[1:] *= sizes[1] / sizes[1:, None]
    else:
        spectrum, weights, axes = _pencils(basis, information)
    roughness = weights * (functions.T[:, None] @ axes)[:, 0] ** 2
    return Modes(spectrum[:, basis.n_unpenalised :], roughness[:, basis.n_unpenalised :], _straight(information))


def _straight(information: Array) -> Array:
    """The smoothest bend of a function on [0, 1] has a roughness of 500, and this α flattens it by 98%."""
    return 0.1 * np.trace(information, axis1=1, axis2=2)


def _pencils(basis: Basis, information: Array) -> tuple[Array, Array, Array]:
    """Each mode's spectrum, the roughness of its unit coordinate, and the map from coefficients to coordinates."""
    size = np.trace(information, axis1=1, axis2=2)[:, None, None]
    balance = 1e-3 * size / np.trace(basis.roughness)  # keeps the pencil definite across a gap
    rough = balance * basis.roughness
    total = information + rough + 1e-13 * size * np.eye(basis.size)
    try:
        root = np.linalg.cholesky(total)
    except np.linalg.LinAlgError:  # with as many components as points, σ² can fall until the information is rounding
        root = np.linalg.cholesky(total + 2 * np.abs(np.linalg.eigvalsh(total)[:, :1, None]) * np.eye(basis.size))
    inverse = np.array([linalg.lapack.dtrtri(own, lower=True)[0] for own in root])
    shares, vectors = np.linalg.eigh(inverse @ rough @ inverse.transpose(0, 2, 1))
    shares = shares.clip(1e-16, 1 - 1e-15)  # anything beyond is rounding error
    return shares / (1 - shares) / balance[:, 0], shares / balance[:, 0], root @ vectors


def learn_smoothing(
    basis: Basis, objective: Objective, start: Parameters, earlier: Array | None, *, formed: bool = False
) -> tuple[Solution, Modes]:
    """``earlier`` are the smoothing parameters of another fit; ``formed`` says that ``start`` is that fit."""
    d = start.n_components
    groups = [slice(0, 1), slice(1, None)] if d else [slice(0, 1)]
    found, n_iter = _regressions(objective, start), 0
    smoothing = earlier if formed and earlier is not None else _first_smoothing(basis, found, earlier)
    for _ in range(_ROUNDS):
        solution = solve(objective.with_smoothing(smoothing, found.axes.noise_variance), found.axes, found.sums)
        n_iter, objective = n_iter + solution.n_iter, objective.nearby()
        found = _regressions(objective, solution.parameters)
        modes = _modes(basis, found.information, found.functions)
        alphas, smoothing = solution.smoothing, solution.smoothing.copy()
        modes = modes._replace(roughness=modes.roughness * _discount(basis, objective, modes.free(alphas)))
        for group in groups:
            smoothing[group] = _likeliest(modes, group, alphas[group][0])
        stiffest = _stiffest_mean(basis, found.axes)
        smoothing[0] = min(smoothing[0], stiffest)
        free = modes.free(alphas)
        settled = (np.abs(modes.free(smoothing) - free) < 0.05 + 0.01 * free).all() and alphas[0] < 1.25 * stiffest
        if (settled and not _leaps(alphas, smoothing)) or n_iter >= objective.max_iter:
            break
    return solution._replace(n_iter=n_iter), modes


def _discount(basis: Basis, objective: Objective, free: Array) -> float:
    """Of the evidence for roughness, where the functions' degrees of freedom are many beside the observations.

    The marginal likelihood takes σ² as known. With few observations, supple functions lower it, which asks for suppler
    ones still, until they pass through most points.
    """
    by_function = basis.n_unpenalised + free
    used = by_function.sum() + np.where(objective.penalty.constant, 1.0, by_function[0]).sum()
    return min(_MOST_USED * objective.statistics.n_observations / used, 1.0) ** 2


def learn_effect_smoothing(
    basis: Basis, objective: Objective, solution: Solution, owners: Array
) -> tuple[Solution, Array, float]:
    """The fit, an α for each term, and the degrees of freedom that those add to what the mean's α would leave."""
    objective = replace(objective.smoothed_like(solution).nearby(), effects_follow=False)
    first, varying = objective.penalty.effects, ~objective.penalty.constant
    for _ in range(_ROUNDS):
        alphas, information = objective.penalty.effects, mean_information(objective.statistics, solution.parameters)
        modes = _modes(basis, np.tile(information, (len(alphas), 1, 1)), solution.parameters.effects)
        smoothing = alphas.copy()
        # Unlike the mean, an effect is seldom over one sd of the scores, so 1/√n of the way is within its own error.
        stiffest = _stiffest_mean(basis, solution.parameters) * math.sqrt(objective.statistics.n_included)
        for term in np.unique(owners[varying]):
            own = owners == term
            smoothing[own] = min(_likeliest(modes, own, alphas[own][0]), stiffest)
        if (np.abs(modes.free(smoothing) - modes.free(alphas)) < 0.1).all() and not _leaps(alphas, smoothing):
            break
        objective = replace(objective, penalty=objective.penalty._replace(effects=smoothing))
        solution = solve(objective.smoothed_like(solution), solution.parameters)
    alphas = objective.penalty.effects
    return solution, alphas, float(np.sum(modes.free(alphas) - modes.free(first)))


def _stiffest_mean(basis: Basis, parameters: Parameters) -> float:
    """The α at which bending the mean by one sd of any score costs as much as such a score costs one curve.

    Along a component the data say little about the mean, since the scores can make up for any shift. A stiffer
    penalty would slide the mean along the components to where it is smoothest. This one moves it about 1/n of the
    way.
    """
    loadings = parameters.coefficients[:, 1:]
    return 0.5 / max(np.linalg.eigvalsh(loadings.T @ basis.roughness @ loadings).max(initial=0.0), 1e-300)


def shrinkage(objective: Objective, axes: Parameters, n_curves: float) -> Array:
    """(d,): the variance of each score at a maximum, whose loadings are on their principal ``axes``.

    It exceeds 1, as a penalty on √λ φ also shrinks λ, by about the component's degrees of freedom over the number of
    curves. The paper's penalty, on φ alone, does not.
    """
    loadings, penalty = axes.coefficients[:, 1:], objective.penalty_at(axes)
    costs = penalty.smoothing[1:] * np.sum(penalty.relative[:, 1:2] * loadings * (penalty.roughness @ loadings), axis=0)
    return 1 + 2 * costs / n_curves


def _first_smoothing(basis: Basis, start: _Regressions, earlier: Array | None) -> Array:
    spectrum = _modes(basis, start.information[:2], start.functions[:, :2]).spectrum  # the mean, the first component
    informed = int(np.sum(spectrum[0] < 1e12 * spectrum[0, 0]))  # with few distinct times, some modes have no data
    supple = 0.5 / spectrum[:, max(min(_STARTING_MODES, informed - 2), 0)]
    smoothing = np.append(supple[0], np.full(start.axes.n_components, supple[1:2]))
    if earlier is not None:
        smoothing[0] = min(smoothing[0], earlier[0])
        smoothing[1:] = np.minimum(smoothing[1:], earlier[1:].min(initial=np.inf))
    return smoothing


def marginal_likelihoods(alphas: Array, spectrum: Array, squares: Array) -> Array:
    """Twice the log marginal likelihood of each α, up to a constant."""
    odds = 2 * alphas[:, None] * spectrum
    shrinkage = odds / (1 + odds)
    return np.log(shrinkage.clip(1e-200)).sum(axis=1) - shrinkage @ squares


def _likeliest(modes: Modes, functions: slice | Array, alpha: float) -> float:
    """The α that these functions share.

    Where all are seen at two times, or nearly so, the data cannot show a bend. The functions are then straight, since
    under a weak penalty their bands between those times would have no bounds.
    """
    spectrum, roughness = modes.spectrum[functions].ravel(), modes.roughness[functions].ravel()
    squares = roughness * (1 + 2 * alpha * spectrum) ** 2 / spectrum  # unpenalised, in standard errors
    informed = alpha * spectrum < 1e6  # the rest are flat, and undoing their shrinkage would magnify rounding
    stiffest = 50 / spectrum.min()  # by then the smoothest mode is 99% flattened
    candidates = np.minimum(alpha * _FACTORS, stiffest)
    best = candidates[marginal_likelihoods(candidates, spectrum[informed], squares[informed]).argmax()]
    return best if best < stiffest else max(best, modes.straight[functions].max())


def _leaps(before: Array, after: Array) -> bool:
    """Whether an α went straight to a line, which changes the bands but not the degrees of freedom."""
    return bool((after > 2 * _FACTORS[-1] * before).any())
