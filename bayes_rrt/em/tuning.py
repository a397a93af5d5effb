"""One stage of a fit: a given d, with ν and the smoothing estimated where the user left them open."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._support import Array, linalg, optimize
from ..core.parameters import Parameters
from ..core.penalty import to_axes
from ..core.problem import Problem
from ..core.settings import given_strengths
from ..kernels.penalty import with_pilot
from .solver import Objective, Solution, solve

NU_RANGE = (0.25, 1000.0)  # beyond the upper end, the Normal model is taken


def solve_stage(problem: Problem, objective: Objective, start: Parameters, strengths: Array | None) -> Solution:
    """``strengths`` are an earlier stage's, where an automatic search for them begins."""
    settings, d = problem.settings, start.n_components
    if settings.smoothing == "auto":
        solution = _search_smoothing(problem, objective, start, strengths)
    else:
        given = given_strengths(settings, d) * problem.space.penalty_unit
        solution = solve(objective.with_strengths(given), start)
    if settings.nu == "auto":
        solution = _search_nu(objective.with_strengths(solution.strengths), solution)
        if settings.smoothing == "auto":  # the two searches barely interact, so one more round settles both
            again = _search_smoothing(problem, objective, solution.parameters, solution.strengths)
            again = again._replace(n_iter=solution.n_iter + again.n_iter)
            solution = _search_nu(objective.with_strengths(again.strengths), again)
    return solution


def _search_nu(objective: Objective, start: Solution) -> Solution:
    """Maximise the profile likelihood over log ν."""
    tried = [start]

    def loss(log_nu: float) -> float:
        best = max(tried, key=lambda solution: solution.trace[-1])
        tried.append(solve(objective, best.parameters._replace(nu=math.exp(log_nu))))
        return -tried[-1].trace[-1]

    optimize.minimize_scalar(loss, bounds=np.log(NU_RANGE), method="bounded", options={"xatol": 1e-4})
    loss(math.inf)
    best = max(tried, key=lambda solution: solution.trace[-1])
    return best._replace(n_iter=sum(solution.n_iter for solution in tried))


def _spectra(objective: Objective, parameters: Parameters) -> list[Array]:
    """For each function, the roughness of its independent modes for each unit of information about them.

    The information carries each curve's weight, which makes all that is built on it robust.
    """
    columns = parameters.n_components + 1
    axes = parameters._replace(coefficients=to_axes(objective.penalty, parameters.coefficients))
    information = objective.information(axes)
    roughness = objective.penalty.roughness
    spectra = []
    for a in range(columns):
        block = information[a::columns, a::columns]
        balance = 1e-3 * np.trace(block) / np.trace(roughness)  # keeps the pencil definite across a gap
        metric = block + balance * roughness + 1e-13 * np.trace(block) * np.eye(len(block))
        shares = linalg.eigh(balance * roughness, metric, eigvals_only=True).clip(0, 1 - 1e-15)
        spectra.append(shares / (1 - shares) / balance)
    return spectra


def _free_modes(spectrum: Array, strength: float) -> float:
    return float(np.sum(1 / (1 + 2 * strength * spectrum)))


def degrees_of_freedom(problem: Problem, objective: Objective, solution: Solution) -> float:
    """The paper's count, with each function's p replaced by the trace of its smoother matrix."""
    basis, d = problem.space.basis, solution.parameters.n_components
    free = [float(basis.size)] * (d + 1)
    if solution.strengths.any() and basis.size > basis.n_unpenalised:
        spectra, fixed = _spectra(objective, solution.parameters), basis.n_unpenalised
        free = [fixed + _free_modes(s[fixed:], a) for s, a in zip(spectra, solution.strengths, strict=True)]
    # Component k loses k degrees to orthogonality, but always costs its eigenvalue.
    shapes = free[0] + sum(max(count - k, 1.0) for k, count in enumerate(free[1:]))
    return shapes + 1 + (problem.settings.nu == "auto")


def _search_smoothing(problem: Problem, objective: Objective, start: Parameters, earlier: Array | None) -> Solution:
    """One α for the mean and one for the components, by the Fellner-Schall fixed point of the marginal
    likelihood: each α is the number of free penalised modes over twice their roughness."""
    d, fixed = start.n_components, problem.space.basis.n_unpenalised
    groups = [[0], list(range(1, d + 1))] if d else [[0]]
    if problem.space.basis.size <= fixed:
        return solve(objective.with_strengths(np.zeros(d + 1)), start)
    spectra = _spectra(objective, start)
    strengths = np.empty(d + 1)
    for group in groups:
        if earlier is not None and len(earlier) > group[0] > 0:
            strengths[group] = earlier[group[0]]
        else:  # about eight free modes: supple enough not to flatten a function before it has formed
            strengths[group] = 0.5 / spectra[group[0]][min(fixed + 7, len(spectra[0]) - 1)]
    rough = replace(objective, tol=max(objective.tol, 1e-7))
    parameters, n_iter, settled = start, 0, False
    for _ in range(200):
        solution = solve(rough.with_strengths(strengths), parameters)
        parameters, n_iter = solution.parameters, n_iter + solution.n_iter
        spectra = _spectra(objective, parameters)
        whole = with_pilot(objective.penalty, parameters.coefficients)
        roughness = np.einsum("ja,jk,ka->a", whole, objective.penalty.roughness, whole)
        change = 0.0
        for group in groups:
            modes = np.concatenate([spectra[a][fixed:] for a in group])
            free = _free_modes(modes, strengths[group[0]])
            stiffest = 50 / max(modes.min(), 1e-300)  # by then the smoothest mode is 99% flattened
            # The components' penalty also shrinks the scale that a t model's scatter parameters share, by
            # the fraction cost / (nν). Unchecked, that scale and α would chase each other to 0 and ∞.
            cost = min(free, objective.statistics.n_counted * parameters.nu / 3) if group[0] else free
            strengths[group] = min(cost / max(2 * roughness[group].sum(), 1e-300), stiffest)
            change = max(change, abs(_free_modes(modes, strengths[group[0]]) - free))
        if (settled := change < 0.005) or n_iter >= objective.max_iter:
            break
    final = solve(objective.with_strengths(strengths), parameters)
    return final._replace(n_iter=n_iter + final.n_iter, converged=final.converged and settled)
