"""One stage of a fit: a given d, with ν and the smoothing estimated where the user left them open."""

import math
from dataclasses import replace

import numpy as np

from .._support import Array, optimize
from ..core.parameters import Parameters
from ..core.settings import given_smoothing, is_automatic, is_smoothed
from ..observation.problem import Problem
from .loop import follow
from .smoothing import Modes, find_modes, has_smoothing_to_learn, learn_smoothing
from .solver import Objective, Solution, solve

NU_RANGE = (0.25, 1000.0)  # beyond the upper end, the Normal model is taken
_ROUGH_TOL = 1e-4  # for each curve, or for every ten points of longer ones
_ROUGH_ITERATIONS = 600
_FOLLOWING_TOL = 1e-3  # for each curve, on what one renewal of the working observations gains


def solve_stage(
    problem: Problem, objective: Objective, start: Parameters, smoothing: Array | None = None, formed: bool = False
) -> Solution:
    """The fit and its degrees of freedom, with the working observations held.

    ``smoothing`` is an earlier stage's, where the search for it begins; ``formed`` says that ``start`` is that stage.
    An automatic fit climbs only far enough to be compared with others; :func:`polish` finishes the chosen one.
    """
    settings, basis, d = problem.settings, problem.space.basis, start.n_components
    precision, modes = 1e-4, None
    if is_automatic(settings):
        objective, precision = roughened(objective), 0.2
    if problem.space.smoothing_by_outcome is not None:
        solution = solve(with_smoothing_by_outcome(problem, objective, d), start)
    elif has_smoothing_to_learn(problem):
        solution, modes = learn_smoothing(basis, objective, start, smoothing, formed=formed)
    else:
        given = np.zeros(d + 1) if is_automatic(settings) else given_smoothing(settings, d)
        solution = solve(objective.with_smoothing(given * problem.space.penalty_unit), start)
    if settings.nu == "auto" and not formed:
        tuned = objective.smoothed_like(solution)
        solution = _search_nu(tuned.nearby() if is_automatic(settings) else tuned, solution, precision)
        if modes is not None:  # the two searches barely interact, so one more round settles both
            again, modes = learn_smoothing(basis, objective.nearby(), *solution[:2], formed=True)
            solution = again._replace(n_iter=solution.n_iter + again.n_iter)
    return solution._replace(df=degrees_of_freedom(problem, objective, solution, modes))


def followed(problem: Problem, objective: Objective, solution: Solution) -> tuple[Problem, Solution]:
    """A stage of an automatic fit, with working observations of its own and the smoothing that they ask for."""

    def climb(held: Objective, last: Solution) -> Solution:
        return solve_stage(problem, held.nearby(), *last[:2], formed=True)

    return follow(problem, roughened(objective).roughly(_FOLLOWING_TOL), solution, climb)


def roughened(objective: Objective) -> Objective:
    points = objective.statistics.n_observations / objective.statistics.n_included
    rough = objective.roughly(_ROUGH_TOL * max(points / 10, 1.0))
    return replace(rough, max_iter=min(objective.max_iter, _ROUGH_ITERATIONS))


def with_smoothing_by_outcome(problem: Problem, objective: Objective, d: int) -> Objective:
    """Several outcomes have their α in the space, each from its own fit, so the factors that they share are 1."""
    return objective.with_smoothing(np.full(d + 1, float(is_smoothed(problem.settings))), problem.noise.typical)


def polish(problem: Problem, objective: Objective, rough: Solution) -> Solution:
    objective = objective.smoothed_like(rough).nearby()
    solution = rough
    if problem.settings.nu == "auto":
        solution = _search_nu(objective.roughly(1e-8), solution, 1e-2)
    final = solve(objective.smoothed_like(solution), solution.parameters)
    return final._replace(n_iter=solution.n_iter + final.n_iter, trace=solution.trace[:-1] + final.trace)


def _search_nu(objective: Objective, start: Solution, precision: float) -> Solution:
    """Maximise the profile likelihood over log ν."""
    tried = [start]

    def loss(log_nu: float) -> float:
        best = max(tried, key=lambda solution: solution.trace[-1])
        tried.append(solve(objective, best.parameters._replace(nu=math.exp(log_nu))))
        return -tried[-1].trace[-1]

    optimize.minimize_scalar(loss, bounds=np.log(NU_RANGE), method="bounded", options={"xatol": precision})
    loss(math.inf)
    best = max(tried, key=lambda solution: solution.trace[-1])
    return best._replace(n_iter=sum(solution.n_iter for solution in tried))


def degrees_of_freedom(problem: Problem, objective: Objective, solution: Solution, modes: Modes | None = None) -> float:
    """The paper's count, with each function's p replaced by the trace of its smoother matrix."""
    basis, parameters = problem.space.basis, solution.parameters
    free = [float(basis.size)] * (parameters.n_components + 1)
    if np.count_nonzero(solution.smoothing) and basis.size > basis.n_unpenalised:
        modes = modes or find_modes(basis, objective, parameters)
        free = list(basis.n_unpenalised + modes.free(solution.smoothing))
    # Component k loses k degrees to orthogonality, but always costs its eigenvalue.
    shapes = free[0] + sum(max(count - k, 1.0) for k, count in enumerate(free[1:]))
    # Until the effects have their own α, each costs what the mean does.
    shapes += sum(len(problem.outcomes) if constant else free[0] for constant in objective.penalty.constant.tolist())
    return float(shapes + 1 + (problem.settings.nu == "auto"))
