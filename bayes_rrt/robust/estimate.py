"""The whole point estimate: search, optional reweighting, and the warnings that it earns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._support import Array, linalg
from ..core.basis import Basis
from ..core.likelihood import expectation
from ..core.parameters import Draws, Parameters, aligned, principal_axes
from ..core.penalty import make_penalty
from ..core.settings import has_free_hand, is_automatic, learns_smoothing, tails_of
from ..core.terms import Terms
from ..data.curves import id_of_row
from ..em.adaptation import Adapted, adapted_search, adapts
from ..em.joining import joint_problem, joint_search
from ..em.preparation import prepare
from ..em.refresh import settle, weigh_points
from ..em.sequence import Options, Search, finish, make_objective, most_components, search
from ..em.smoothing import has_smoothing_to_learn, learn_effect_smoothing, shrinkage
from ..em.solver import Collapse, Objective, Scaling, Solution, solve
from ..em.transform_choice import best_transformed
from ..errors import ConvergenceWarning, FitWarning, warn
from ..kernels.mixture import JOINT
from ..observation.imputation import for_result
from ..observation.problem import Problem
from .reweighting import reweighted_search
from .trimming import CORE, NoTrimming, Trimming

_MANY_GROSS = 0.08


@dataclass(frozen=True, eq=False)
class Estimate:
    parameters: Parameters  # loading k is √λ_k φ_k; corrected for any trimming
    smoothing: Array
    selection: dict[str, Array]  # columns, with a row for each d, in the user's units
    trace: Array  # the chosen d's penalised log-likelihood by iteration, in the user's units
    trimming: Trimming | NoTrimming
    scaling: Scaling
    shrinkage: Array | float = 1.0  # (d,): a learned penalty divided the eigenvalues by this, which is undone here
    has_prior: bool = False  # as an automatic fit of several outcomes does; em/joining.py says why
    _without_prior: list[Parameters] = field(default_factory=list, init=False)  # once it has been asked for

    def maximum(self, problem: Problem) -> tuple[Objective, Parameters]:
        """The objective that this estimate maximises, and the point where it does.

        A prior that was made from the same curves is no further knowledge, so uncertainty is measured without it.
        """
        point = self.trimming.uncorrected(self.shrunk)
        penalty = make_penalty(problem.space, self.smoothing)
        tails = JOINT if self.parameters.nu == math.inf else tails_of(problem.settings)
        included = self.trimming.included(problem.at(point).statistics)
        objective = Objective(included, tails, penalty, scaling=self.scaling, anchor=point.noise_variance)
        if self.has_prior and not self._without_prior:
            self._without_prior.append(_climbed(objective, point))
        return objective, self._without_prior[0] if self.has_prior else point

    @property
    def judging(self) -> Estimate:
        """The fit from which the flags come."""
        if (first := self.trimming.first) is None:
            return self
        return Estimate(first.parameters, first.smoothing, {}, np.empty(0), NoTrimming(), self.scaling)

    def aligned_draws(self, basis: Basis, around_shrunk: Draws) -> Draws:
        """Each draw on its own axes, then corrected for shrinkage as the estimate was."""
        shrunk = self.shrunk.coefficients[:, 1:]
        order = np.argsort(-np.linalg.norm(basis.gram_root @ shrunk, axis=0))  # the correction can swap two
        draws = around_shrunk.aligned(basis, shrunk[:, order])
        draws.coefficients[..., 1:] = draws.coefficients[..., 1 + np.argsort(order)] * np.sqrt(self.shrinkage)
        return draws

    @property
    def shrunk(self) -> Parameters:
        return self.parameters.rescaled(1 / self.shrinkage, 1.0)


def _climbed(objective: Objective, start: Parameters) -> Parameters:
    """To the maximum, with the loadings turned to lie as near to those of ``start`` as they can."""
    try:
        found = solve(objective.roughly(1e-8).nearby(), start).parameters
    except Collapse:  # on rounded values, the prior may be all that holds σ² up
        return start
    loadings = found.coefficients[:, 1:]
    loadings[:] = loadings @ linalg.polar(loadings.T @ objective.penalty.gram @ start.coefficients[:, 1:])[0]
    return found


def estimate(problem: Problem, options: Options, reweight: bool) -> tuple[Problem, Estimate]:
    """The problem comes back with the knots that were chosen, and without any curves that a guard left out."""
    try:
        return _estimate(problem, options, reweight)
    except Collapse:
        if problem.settings.smoothing is not None or not learns_smoothing(problem.settings):
            raise
    # With very few points, a supple basis can run through nearly all of them however it is penalised.
    stiff = prepare(replace(problem.settings, smoothing=0.0), problem.curves, problem.statistics.threads)
    found = _estimate(stiff, options, reweight)
    warn("The smoothing could not be learned from these data, so this is the fit with smoothing=0.", FitWarning)
    return found


def _estimate(problem: Problem, options: Options, reweight: bool) -> tuple[Problem, Estimate]:
    trimming: Trimming | NoTrimming = NoTrimming()
    settings, (problem, first) = problem.settings, _first_search(problem, options, reweight)
    problem = replace(problem, settings=settings)
    objective = make_objective(problem, options)
    if reweight or first is None:
        found, trimming = reweighted_search(problem, objective, options, first)
        objective = replace(objective, tails=JOINT, statistics=trimming.included(problem.statistics))
        if not problem.censoring.is_exact:
            start = found.best.solution
            normal = objective.smoothed_like(start).nearby().following(problem)
            found = _with_best(found, solve(normal, start.parameters), 0.0)
    else:
        found = finish(problem, objective if len(problem.outcomes) == 1 else objective.roughly(1e-5), first)
        if problem.weighs_points:
            problem, solution = settle(problem, objective, found.best.solution)
            found = _with_best(found, solution, problem.noise.n_parameters)
            objective = replace(objective, statistics=problem.statistics)
    correction: Array | float = 1.0
    if has_smoothing_to_learn(problem) and found.chosen:
        found, correction = _unshrunk(problem, objective, found)
    solution = found.best.solution
    if not problem.censoring.is_exact:
        problem = problem.at(solution.parameters, thorough=True)
        exact = expectation(trimming.included(problem.statistics), solution.parameters, objective.tails).log_likelihood
        climb = [value + exact - solution.log_likelihood for value in solution.trace]
        found = _with_best(found, solution := solution._replace(log_likelihood=exact, trace=climb), 0.0)
    parameters = trimming.corrected(aligned(problem.space.basis, solution.parameters))
    jacobian = -float(problem.log_jacobians[trimming.included(problem.statistics).included].sum())
    selection, trace = _selection(problem, found, jacobian), np.array(solution.trace) - jacobian
    how = (trimming, objective.scaling, correction, solution.prior is not None)
    result = Estimate(parameters, solution.smoothing, selection, trace, *how)
    _warn_of_doubts(problem, found, result)
    return for_result(problem, parameters), result


def _first_search(problem: Problem, options: Options, reweight: bool) -> tuple[Problem, Search | None]:
    """Over all the curves. Reweighting makes its own where there is nothing to adapt."""
    settings = problem.settings
    if reweight and settings.nu == math.inf and (is_automatic(settings) or len(problem.outcomes) > 1):
        problem = replace(problem, settings=replace(settings, nu=1.0))  # what this search chooses must resist outliers
    if len(problem.outcomes) > 1:
        return _search_outcomes(problem, options, reweight)
    if reweight and settings.transform != "auto" and not adapts(problem):
        return weigh_points(problem, options)
    problem, found = _search_outcome(problem, options)
    return problem, found if adapts(problem) or not reweight else None


def _search_outcome(problem: Problem, options: Options) -> Adapted:
    def adapted(candidate: Problem) -> Adapted:
        candidate, found = weigh_points(candidate, options)
        return adapted_search(candidate, options) if found is None else Adapted(candidate, found)

    if problem.settings.tails == "separate" and has_free_hand(problem.settings):
        return _after_joint_tails(problem, options)
    problem, found = best_transformed(problem, adapted) if problem.settings.transform == "auto" else adapted(problem)
    if problem.space.terms is not None and has_smoothing_to_learn(problem):
        problem, found = _with_smoothed_effects(problem, problem.space.terms, found, options)
    return Adapted(problem, found)


def _after_joint_tails(problem: Problem, options: Options) -> Adapted:
    """Those are many times as fast, so they choose the knots and the largest d to try.

    The sequence starts again from no components, since the joint fit's may follow outliers that separate tails resist.
    """
    joint, pilot = _search_outcome(replace(problem, settings=replace(problem.settings, tails="joint")), options)
    problem = replace(joint, settings=replace(joint.settings, tails="separate"))
    most = pilot.chosen or len(pilot.stages) - 1
    capped = replace(problem, settings=replace(problem.settings, max_components=most))
    found = search(capped, make_objective(capped, options), options)
    return Adapted(problem, found._replace(at_cap=found.at_cap and pilot.at_cap))


def _search_outcomes(problem: Problem, options: Options, reweight: bool) -> Adapted:
    problem, alone = joint_problem(
        problem, partial(_search_outcome, options=replace(options, tol=max(options.tol, 1e-5)))
    )
    objective = make_objective(problem, options)
    found = joint_search(problem, objective, options, alone)
    if reweight:  # which holds the outcomes' shares of the noise as it finds them
        objective = objective.roughly(1e-6)
        solution = solve(objective.smoothed_like(found.best.solution), found.best.solution.parameters)
        problem, solution = settle(problem, objective, solution, rough=True)
        found = _with_best(found, solution, 0.0)
    return Adapted(problem, found)


def _with_smoothed_effects(problem: Problem, terms: Terms, found: Search, options: Options) -> tuple[Problem, Search]:
    objective = make_objective(problem, options).roughly(1e-5)
    solution, smoothing, df = learn_effect_smoothing(problem.space.basis, objective, found.best.solution, terms.owners)
    space = replace(problem.space, terms=replace(terms, smoothing=smoothing))
    return replace(problem, space=space), _with_best(found, solution, df)


def _unshrunk(problem: Problem, objective: Objective, found: Search) -> tuple[Search, Array]:
    """Also the factors by which the eigenvalues grew, in their new order."""
    basis, solution = problem.space.basis, found.best.solution
    axes = aligned(basis, solution.parameters)
    factors = shrinkage(objective.smoothed_like(solution), axes, objective.statistics.n_included)
    parameters = axes.rescaled(factors, 1.0)
    log_likelihood = expectation(objective.statistics, parameters, objective.tails).log_likelihood
    moved = solution._replace(parameters=parameters, log_likelihood=log_likelihood)
    return _with_best(found, moved, 0.0), factors @ principal_axes(basis, parameters.coefficients[:, 1:]).rotation ** 2


def _with_best(found: Search, solution: Solution, more_df: float) -> Search:
    gain = solution.log_likelihood - found.best.solution.log_likelihood
    stages = [stage.shifted(gain, more_df) for stage in found.stages]
    stages[found.chosen] = stages[found.chosen]._replace(solution=solution)
    return found._replace(stages=stages)


def _selection(problem: Problem, found: Search, jacobian: float) -> dict[str, Array]:
    rows = []
    for stage in found.stages:
        solution, parameters = stage.solution, stage.solution.parameters
        eigenvalues = (
            np.linalg.svd(problem.space.basis.gram_root @ parameters.coefficients[:, 1:], compute_uv=False) ** 2
        )
        last = eigenvalues[-1] if len(eigenvalues) else 0.0
        row = {
            "log_likelihood": solution.log_likelihood - jacobian,
            "df": stage.df,
            "aic": stage.aic + 2 * jacobian,
            "bic": stage.bic + 2 * jacobian,
            "cv": stage.cv - jacobian,
            "last_share": last / eigenvalues.sum() if last else 0.0,
            "last_to_noise": last * problem.space.width / parameters.noise_variance,
            "nu": parameters.nu,
            "n_iter": solution.n_iter,
            "converged": solution.converged,
        }
        if stage.errors is not None:
            row["prediction_error"] = stage.errors.overall * problem.space.scale
        rows.append(row)
    columns = [name for name in rows[0] if name != "cv" or problem.settings.n_components == "cv"]
    return {name: np.array([row[name] for row in rows]) for name in columns}


def _warn_of_doubts(problem: Problem, found: Search, result: Estimate) -> None:
    d, parameters = found.chosen, result.parameters
    searched = not isinstance(problem.settings.n_components, int)
    compared = range(len(found.stages)) if searched and not is_automatic(problem.settings) else [d]
    if stalled := [k for k in compared if not found.stages[k].solution.converged]:
        warn(
            f"EM did not converge for {', '.join(map(str, stalled))} components. Raise max_iter, or use fewer "
            "components or knots: slow convergence often means that the data cannot determine them all."
            + ("" if problem.censoring.is_exact else " Where all values are censored, only smoothing holds the fit."),
            ConvergenceWarning,
        )
    if found.at_cap and len(problem.outcomes) > 1:
        warn(
            f"The search for n_components ended at a cap, with {d}, so some outcomes may be fitted worse than they are "
            "alone. Raise max_components, use fewer knots, or fit fewer outcomes together.",
            FitWarning,
        )
    elif found.at_cap:
        warn(
            f"The search for n_components ended at its cap, max_components={d}, so more may fit better. "
            "Raise the cap, or read fit.selection and choose a number.",
            FitWarning,
        )
    if found.collapse is not None and d == len(found.stages) - 1:
        warn(
            f"The search for n_components stopped at {d}: with one more, the noise variance collapses to zero. "
            "Look for constant, copied or noise-free curves.",
            FitWarning,
        )
    if searched and len(found.stages) == 1 and found.collapse is None and problem.settings.max_components:
        reason = most_components(problem, result.maximum(problem)[0])[1]
        warn(f"The fit has a mean but no components: {reason}. Set n_components=0 if that is all you need.", FitWarning)
    if not found.stages[d].supported:
        warn(
            f"The data do not support {d} components: the last eigenvalue is next to zero, so its component "
            "is arbitrary. Use fewer, or n_components='bic'.",
            FitWarning,
        )
    if result.trimming.at_limit:
        warn(
            f"reweight=True reached its limit: it needs {CORE:.0%} of the curves to be alike, and they are not. They "
            "may form groups, or the model may need more components or knots. Compare with reweight=False.",
            FitWarning,
        )
    if (share := problem.points.n_discounted / len(problem.curves.values)) > _MANY_GROSS:
        cure = "more components" if problem.settings.noise == "varying" else "noise='varying'"
        warn(
            f"robust_points discounts {share:.0%} of the observations, which may be too many for gross errors. Read "
            f"point_outliers(), and try {cure} or transform='auto'.",
            FitWarning,
        )
    untrimmed_normal = parameters.nu == math.inf and isinstance(result.trimming, NoTrimming)
    if untrimmed_normal and not stalled and parameters.noise_variance + np.mean(parameters.coefficients**2) > 1e4:
        row = int(np.argmax(np.abs(problem.modelled.values - problem.space.level)))
        warn(
            f"Extreme values dominate this Normal fit, such as {problem.curves.values[row]:g} in curve "
            f"{id_of_row(problem.curves, row)!r}. Correct them, or use nu=1.",
            FitWarning,
        )
