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
from ..core.parameters import Parameters
from ..core.pseudo_curves import prior_curves
from ..core.settings import has_free_hand
from ..errors import concerning
from ..observation.margins import Margin, joined, margins_of
from ..observation.problem import Problem
from .adaptation import without
from .loop import follow
from .sequence import Search, cap_on_components, search
from .shared_scores import ScoreModel, covariance_df
from .solver import solve
from .stage import Options, Stage, make_objective
from .tuning import roughened, with_smoothing_by_outcome

# benchmarks/outcomes.py shows that halving or doubling either changes little.
PRIOR_CURVES = 10.0  # what the prior is worth
PRIOR_PRECISION = 20.0  # how closely its curves are observed, in average curves


def joint_problem(problem: Problem, search_alone: Callable[[Problem], Search]) -> tuple[Problem, list[Search]]:
    """With what each outcome's own search chose, and those searches."""
    margins, left_out = margins_of(problem), np.zeros(len(problem.curves), bool)
    searches = [_alone(margin, search_alone) for margin in margins]
    for margin, found in zip(margins, searches, strict=True):
        left_out[margin.members] |= ~found.problem.statistics.included
    variances = np.array([found.best.parameters.noise_variance for found in searches])
    parts = [found.problem for found in searches]
    joint = joined(problem.settings, problem.curves, parts, variances, np.array(list(map(_smoothing, searches))))
    return without(joint, left_out) or joint, searches


def _alone(margin: Margin, search_alone: Callable[[Problem], Search]) -> Search:
    """A number of components that was given is the most that one outcome can have."""
    settings = margin.problem.settings
    cap = settings.n_components if isinstance(settings.n_components, int) else settings.max_components
    with concerning(margin.outcome.label):
        return search_alone(margin.problem.with_settings(n_components="auto", max_components=cap))


def _smoothing(found: Search) -> Array:
    """The penalty on the loadings sees only the covariance within the outcome, so its α holds jointly too."""
    penalty = make_objective(found.problem, Options()).smoothed_like(found.best.solution).penalty
    with_loadings = found.stages.get(max(found.chosen, 1), found.best).solution
    return np.concatenate([penalty.smoothing[:1], with_loadings.smoothing[-1:], penalty.effects])


def joint_search(problem: Problem, options: Options, alone: Sequence[Search] = ()) -> Search:
    """``alone`` are the outcomes' own searches over the same curves, if they have been made."""
    wanted, most = problem.settings.n_components, cap_on_components(problem)
    if not (problem.outcomes.several and has_free_hand(problem.settings)):
        return search(problem, options)
    alone = alone or [_alone(margin, lambda own: search(own, options)) for margin in margins_of(problem)]
    separate, given = _side_by_side(problem, alone), isinstance(wanted, int)
    size = separate.n_components
    if not 0 < (wanted if isinstance(wanted, int) else 1) <= min(size, most):
        return search(problem, options)
    options.progress.step(f"{len(alone)} outcomes together")
    problem = problem.at(separate, anchored=True)
    objective = make_objective(problem, options)
    start: Parameters | None = None
    if wanted != size:
        scores = ScoreModel(problem, objective, separate, [found.chosen for found in alone])
        start = scores.of_rank(wanted) if isinstance(wanted, int) else scores.fewer(most)
    if start is None:
        start = separate
        objective = replace(objective, prior=prior_curves(objective.statistics, start, PRIOR_CURVES, PRIOR_PRECISION))
    d = start.n_components
    objective = with_smoothing_by_outcome(problem, roughened(objective).nearby(), d)
    problem, best = follow(problem, objective, solve(objective, start))
    # The outcomes' noises are counted with the measurement, and they share any ν.
    df = sum(found.best.df - covariance_df(found.chosen, found.chosen) for found in alone) + covariance_df(size, d)
    df -= (len(alone) - 1) * (1 + (problem.settings.nu == "auto"))
    at_cap = not given and (d == most < size or any(found.at_cap for found in alone))
    return Search({d: Stage(problem, best, df)}, d, at_cap)


def _side_by_side(problem: Problem, alone: Sequence[Search]) -> Parameters:
    """The model in which the outcomes have nothing in common but the weight."""
    fits = [found.best.parameters for found in alone]
    mean, loadings = np.vstack([fit.coefficients[:, :1] for fit in fits]), [fit.coefficients[:, 1:] for fit in fits]
    nu = float(np.exp(np.mean(np.log([fit.nu for fit in fits])))) if problem.settings.nu == "auto" else fits[0].nu
    effects = np.vstack([fit.effects for fit in fits])
    return Parameters(np.hstack([mean, linalg.block_diag(*loadings)]), problem.noise.typical, nu, effects)
