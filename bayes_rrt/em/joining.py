"""The search for several outcomes, which builds on a search for each of them alone.

Those give each outcome its transform, knots, smoothing and noise, and as many components as it needs, so that no
outcome can crowd out another. The joint fit has all those components, unless the outcomes share most of them.

The covariance between outcomes has many parameters, and maximum likelihood overfits them: with a few hundred curves, an
outcome would often be forecast worse than it is alone. So the fit has a conjugate prior about the separate fits.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._support import Array, linalg
from ..core.likelihood import expectation
from ..core.parameters import Parameters
from ..core.pseudo_curves import prior_curves
from ..core.settings import has_free_hand
from ..errors import concerning
from ..observation.margins import Margin, joined, margins_of
from ..observation.problem import Problem
from .adaptation import Adapted, without
from .sequence import Options, Search, Stage, cap_on_components, make_objective, search
from .shared_scores import ScoreModel, covariance_df, strongest
from .solver import Objective, Solution, solve
from .tuning import roughened, with_smoothing_by_outcome

# benchmarks/outcomes.py shows that halving or doubling either changes little.
PRIOR_CURVES = 10.0  # what the prior is worth
PRIOR_PRECISION = 20.0  # how closely its curves are observed, in average curves


def joint_problem(problem: Problem, search_alone: Callable[[Problem], Adapted]) -> tuple[Problem, list[Search]]:
    """With what each outcome's own search chose, and those searches."""
    margins, parts, searches = margins_of(problem), [], []
    left_out = np.zeros(len(problem.curves), bool)
    for margin in margins:
        with concerning(margin.outcome.label):
            part, found = search_alone(_alone(margin))
        left_out[margin.members] |= ~part.statistics.included
        parts.append(part)
        searches.append(found)
    variances = np.array([found.best.solution.parameters.noise_variance for found in searches])
    smoothing = np.array([_smoothing(*pair) for pair in zip(parts, searches, strict=True)])
    joint = joined(problem.settings, problem.curves, parts, variances, smoothing)
    return without(joint, left_out) or joint, searches


def _alone(margin: Margin) -> Problem:
    """A number of components that was given is the most that one outcome can have."""
    settings = margin.problem.settings
    cap = settings.n_components if isinstance(settings.n_components, int) else settings.max_components
    return replace(margin.problem, settings=replace(settings, n_components="auto", max_components=cap))


def _smoothing(part: Problem, found: Search) -> Array:
    """The penalty on the loadings sees only the covariance within the outcome, so its α holds jointly too."""
    penalty = make_objective(part, Options()).smoothed_like(found.best.solution).penalty
    with_loadings = found.stages[min(max(found.chosen, 1), len(found.stages) - 1)].solution
    return np.concatenate([penalty.smoothing[:1], with_loadings.smoothing[-1:], penalty.effects])


def joint_search(problem: Problem, objective: Objective, options: Options, alone: Sequence[Search] = ()) -> Search:
    """``alone`` are the outcomes' own searches over the same curves, if they have been made."""
    wanted, most = problem.settings.n_components, cap_on_components(problem, objective)
    if len(problem.outcomes) == 1 or not has_free_hand(problem.settings):
        return search(problem, objective, options)
    if not alone:
        alone = [
            _search_alone(margin, options) for margin in margins_of(replace(problem, statistics=objective.statistics))
        ]
    separate, given = _side_by_side(problem, alone), isinstance(wanted, int)
    size = separate.n_components
    if not 0 < (wanted if isinstance(wanted, int) else 1) <= min(size, most):
        return search(problem, objective, options)
    options.progress.step(f"{len(alone)} outcomes together")
    start: Parameters | None = None
    if wanted != size:
        scores = ScoreModel(problem, objective, separate, [found.chosen for found in alone])
        start = scores.of_rank(wanted) if isinstance(wanted, int) else scores.fewer(most)
    if start is None:
        start = separate
        objective = replace(objective, prior=prior_curves(objective.statistics, start, PRIOR_CURVES, PRIOR_PRECISION))
    d = start.n_components
    best = solve(with_smoothing_by_outcome(problem, roughened(objective).nearby(), d), start)
    at_cap = not given and (d == most < size or any(found.at_cap for found in alone))
    return Search(_stages(problem, objective, best, alone), d, at_cap)


def _stages(problem: Problem, objective: Objective, best: Solution, alone: Sequence[Search]) -> list[Stage]:
    """Those with fewer components are cut down from the best, and not fitted again."""
    statistics, size, stages = objective.statistics, sum(found.chosen for found in alone), []
    # The outcomes' noises are counted later, with the measurement, and they share any ν.
    df = sum(found.best.df - covariance_df(found.chosen, found.chosen) for found in alone)
    df -= (len(alone) - 1) * (1 + (problem.settings.nu == "auto"))
    for d in range(best.parameters.n_components):
        cut = strongest(best.parameters, d, statistics.gram)
        value = expectation(statistics, cut, objective.tails).log_likelihood
        stages.append(Solution(cut, best.smoothing[: d + 1], value, [value], converged=False, n_iter=0))
    solutions = enumerate([*stages, best])
    return [Stage(solution, df + covariance_df(size, d), statistics.n_included, True) for d, solution in solutions]


def _search_alone(margin: Margin, options: Options) -> Search:
    problem = _alone(margin)
    with concerning(margin.outcome.label):
        return search(problem, make_objective(problem, options), options)


def _side_by_side(problem: Problem, alone: Sequence[Search]) -> Parameters:
    """The model in which the outcomes have nothing in common but the weight."""
    fits = [found.best.solution.parameters for found in alone]
    mean, loadings = np.vstack([fit.coefficients[:, :1] for fit in fits]), [fit.coefficients[:, 1:] for fit in fits]
    nu = float(np.exp(np.mean(np.log([fit.nu for fit in fits])))) if problem.settings.nu == "auto" else fits[0].nu
    effects = np.vstack([fit.effects for fit in fits])
    return Parameters(np.hstack([mean, linalg.block_diag(*loadings)]), problem.typical_variance, nu, effects)
