"""The search for several outcomes, which builds on a search for each of them alone.

Those give each outcome its transform, knots, smoothing and noise, and as many components as it needs, so that no
outcome can crowd out another. The joint fit has all those components, unless the outcomes share most of them.

The covariance between outcomes has many parameters, and maximum likelihood overfits them: with a few hundred curves, an
outcome would often be forecast worse than it is alone. So the fit has a conjugate prior about the separate fits.

To choose d, :class:`ScoreModel` fits only the covariance of the outcomes' own scores, which is quick.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._support import Array, frozen, linalg
from ..core.likelihood import Moments
from ..core.parameters import Parameters, strongest
from ..core.pseudo_curves import from_products, prior_curves
from ..core.settings import has_free_hand
from ..errors import concerning
from ..kernels.penalty import Penalty
from ..observation.margins import Margin, joined, margins_of
from ..observation.problem import Problem
from .adaptation import without
from .loop import follow
from .sequence import Search, cap_on_components, search
from .solver import Objective, Solution, solve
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


def covariance_df(size: int, d: int) -> float:
    """The parameters of a covariance of rank d."""
    return d * size - d * (d - 1) / 2


class ScoreModel:
    """``separate`` has the outcomes' fits side by side, and ``counts`` says how many components each has."""

    def __init__(self, problem: Problem, objective: Objective, separate: Parameters, counts: Sequence[int]) -> None:
        sample, size = problem.row_sample, separate.n_components
        departures, loadings = sample.rows.whitened(separate.columns, sample.noise_sds)
        columns, owner = np.vstack([loadings.T, departures]), np.repeat(np.arange(len(counts)), counts)
        pairs = [(a, b) for a in range(size) for b in range(a, size) if owner[a] == owner[b]]
        pairs += [(a, size) for a in range(size + 1)]
        products = np.column_stack([sample.by_curve(columns[a] * columns[b]) for a, b in pairs])
        included = objective.statistics.counts[sample.chosen]
        left, right = np.transpose(pairs)
        self.statistics = from_products(products, left, right, sample.statistics.sizes, included)
        edges, none = frozen(np.unique(np.cumsum([0, *counts]))), np.empty(0)
        matrices = (np.zeros((size, size)), np.eye(size), np.zeros(size))
        unpenalised = Penalty(np.zeros(1), *matrices, none, none.astype(bool), edges, np.ones((size, 2)))
        self.objective = Objective(self.statistics, objective.tails, unpenalised, tol=1e-3, max_iter=200).nearby()
        self.separate, self.size = separate, size

    def of_rank(self, d: int) -> Parameters:
        return self._in_full(self._solve(self._start(), d))

    def fewer(self, most: int) -> Parameters | None:
        """The fit that BIC chooses, or None if every outcome should keep all its components.

        Sparse curves can seldom tell a high correlation from a perfect one, so BIC drops a few components on most data.
        That makes the forecasts of one outcome from another too bold, and saves little. So unless ``most`` leaves no
        choice, components go only if AIC, which is slower to drop them, does without half.
        """
        best = self._solve(self._start(), min(most, self.size))
        if self.size <= most:
            half = self._solve(best.parameters, max(self.size // 2, 1))
            if self._criterion(half, 2.0) >= self._criterion(best, 2.0):
                return None
            best = half
        for d in range(best.parameters.n_components - 1, 0, -1):
            smaller, cost = self._solve(best.parameters, d), math.log(self.statistics.n_included)
            if self._criterion(smaller, cost) >= self._criterion(best, cost):
                break
            best = smaller
        return self._in_full(best)

    def _start(self) -> Parameters:
        """With the covariance of the scores that each outcome gives alone."""
        independent = Parameters(np.eye(self.size, self.size + 1, 1), self.separate.noise_variance, self.separate.nu)
        moments = Moments.of(self.statistics, independent).products[self.statistics.included].mean(axis=0)
        return independent._replace(coefficients=np.pad(np.linalg.cholesky(moments[1:, 1:]), ((0, 0), (1, 0))))

    def _solve(self, larger: Parameters, d: int) -> Solution:
        return solve(self.objective.with_smoothing(np.zeros(d + 1)), strongest(larger, d, self.statistics.gram))

    def _criterion(self, fit: Solution, cost: float) -> float:
        """AIC or BIC, by the ``cost`` of a parameter."""
        return -2 * fit.log_likelihood + cost * covariance_df(self.size, fit.parameters.n_components)

    def _in_full(self, fit: Solution) -> Parameters:
        coefficients = self.separate.coefficients[:, 1:] @ fit.parameters.coefficients
        coefficients[:, 0] += self.separate.coefficients[:, 0]
        return self.separate._replace(coefficients=coefficients, noise_variance=fit.parameters.noise_variance)
