"""The whole point estimate: search, optional reweighting, and the warnings that it earns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._support import Array
from ..core.basis import Basis
from ..core.likelihood import expectation
from ..core.nested import Nested
from ..core.parameters import Draws, Parameters, aligned, principal_axes, turned_toward
from ..core.penalty import make_penalty
from ..core.settings import Settings, is_automatic, learns_smoothing, tails_of, values_of, working_nu
from ..data.ragged import id_of_row
from ..em.adaptation import adapts
from ..em.choices import after_pilots, choose, finish, settled
from ..em.joining import joint_search
from ..em.nesting import fit_levels
from ..em.preparation import prepare
from ..em.sequence import Search, most_components, search
from ..em.smoothing import has_smoothing_to_learn, penalty_scaling, shrinkage
from ..em.solver import Collapse, Objective, Scaling, solve
from ..em.stage import Options, Stage, make_objective
from ..errors import ConvergenceWarning, DataError, FitWarning, warn
from ..kernels.mixture import JOINT
from ..observation.family import discrete_looking
from ..observation.imputation import Imputation, for_result
from ..observation.margins import margins_of
from ..observation.problem import Problem
from ..outliers.reference import MIN_CURVES
from .trimming import CORE, NoTrimming, Trimming, trim, trim_nested

_MANY_GROSS = 0.08


@dataclass(frozen=True, eq=False)
class Estimate:
    parameters: Parameters  # loading k is √λ_k φ_k; corrected for any trimming
    smoothing: Array
    selection: dict[str, Array]  # columns, with a row for each d that was fitted, in the user's units
    trace: Array  # the chosen d's penalised log-likelihood by iteration, in the user's units
    trimming: Trimming | NoTrimming
    scaling: Scaling
    shrinkage: Array | float = 1.0  # (d,): a learned penalty divided the eigenvalues by this, which is undone here
    has_prior: bool = False  # as an automatic fit of several outcomes does; em/joining.py says why
    share: Array | None = None  # with subjects: Ψ, their share in the scatter of the scores
    gain: float = 0.0  # and what they add to the log-likelihood in the selection, which is of independent curves
    _plain: list[Parameters] = field(default_factory=list, init=False)  # the maximum, once it has been asked for

    def chosen(self, column: str) -> Any:
        """Its own entry in the selection."""
        return self.selection[column][self.selection["n_components"] == self.parameters.n_components].item()

    @property
    def point(self) -> Parameters:
        """As it was fitted, before any correction."""
        return self.trimming.uncorrected(self.shrunk)

    def objective(self, problem: Problem) -> Objective:
        """Without any prior that was made from the same curves, which is no further knowledge; and without subjects."""
        point, penalty = self.point, make_penalty(problem.space, self.smoothing)
        tails = JOINT if self.parameters.nu == math.inf else tails_of(problem.settings)
        included = self.trimming.included(problem.at(point).statistics)
        objective = Objective(included, tails, penalty, scaling=self.scaling, anchor=point.noise_variance)
        return replace(objective, noise_fixed=not problem.outcomes.noisy.any())

    def maximum(self, problem: Problem) -> tuple[Objective, Parameters]:
        """That objective and the point where it is highest, at which uncertainty is measured."""
        objective, point = self.objective(problem), self.point
        if not self.has_prior and self.share is None:
            return objective, point
        if not self._plain:
            self._plain.append(_climbed(objective, point))
        return objective, self._plain[0]

    @property
    def judging(self) -> Estimate:
        """The fit from which the flags come."""
        if (first := self.trimming.first) is None:
            return self
        return Estimate(*first[:2], {}, np.empty(0), NoTrimming(), self.scaling, share=first.share)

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
        return turned_toward(solve(objective.roughly(1e-8).nearby(), start).parameters, start, objective.penalty.gram)
    except Collapse:  # on rounded values, the prior may be all that holds σ² up
        return start


def estimate(problem: Problem, options: Options, reweight: bool) -> tuple[Problem, Estimate]:
    """The problem comes back with the knots that were chosen, and without any curves that a guard left out."""
    try:
        return _supple_or_stiff(problem, options, reweight)
    except Collapse:
        for own in (margin for margin in margins_of(problem) if margin.problem.direct.all()):
            if finding := discrete_looking(own.problem.curves.values):
                raise DataError(finding._replace(outcome=own.outcome.label).advice) from None
        raise


def _supple_or_stiff(problem: Problem, options: Options, reweight: bool) -> tuple[Problem, Estimate]:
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
    settings = problem.settings
    found = _robust_search(problem, options) if reweight else choose(problem, options)
    scaling, included = penalty_scaling(found.problem), found.problem.statistics.counts
    trimming: Trimming | NoTrimming = NoTrimming()
    if reweight:
        found, trimming = _reweighted(found.best, settings, options)
    elif _depends_on_its_path(settings):
        for d in found.stages.keys() - {found.chosen}:
            found = found.replacing(choose(problem.with_settings(n_components=d), options).best)
    found = finish(found, options, held=reweight)
    best, correction = _unshrunk(found.best, options)
    found, solution = found.replacing(best), best.solution
    parameters, share, gain = aligned(best.problem.space.basis, best.parameters), None, 0.0
    if problem.statistics.subjects is not None:
        (parameters, share, gain, converged), correction = _with_subjects(best, options), 1.0
        found = found.replacing(replace(best, solution=solution._replace(converged=solution.converged and converged)))
    parameters = trimming.corrected(parameters)
    trace = np.array(solution.trace) + (best.log_likelihood - solution.log_likelihood)
    how = (trimming, scaling, correction, solution.prior is not None, share, gain)
    result = Estimate(parameters, solution.smoothing, _selection(found), trace, *how)
    problem = replace(best.problem, settings=settings, statistics=replace(best.problem.statistics, counts=included))
    _warn_of_doubts(problem, found, result)
    return for_result(problem, parameters), result


def _with_subjects(stage: Stage, options: Options) -> tuple[Parameters, Array, float, bool]:
    """The nested fit on its principal axes, the subjects' share, its gain in log-likelihood, and whether it converged.

    The measurement is held, and with it any σ² that was weighed against known errors or limits.
    """
    problem, statistics, basis = stage.problem, stage.problem.statistics, stage.problem.space.basis
    objective = make_objective(problem, options).smoothed_like(stage.solution)
    held = problem.curves.errors is not None or problem.working.counts is not None
    parameters, share, converged = fit_levels(replace(objective, noise_fixed=held), stage.parameters)
    nested = Nested.at(statistics, parameters, share)
    gain = nested.log_densities(parameters.noise_variance, statistics.log_jacobians).sum()
    gain -= expectation(statistics, stage.parameters, JOINT).log_likelihood
    rotation = principal_axes(basis, parameters.coefficients[:, 1:]).rotation
    return aligned(basis, parameters), rotation.T @ share @ rotation, float(gain), converged


def _depends_on_its_path(settings: Settings) -> bool:
    """Whether a row of the selection must start afresh to equal the fit at its d, as with given knots it does."""
    given = not {"auto"} & {*values_of(settings.knots), *values_of(settings.transform)} and not is_automatic(settings)
    return given and (settings.robust_points or "varying" in values_of(settings.noise))


def _robust_search(problem: Problem, options: Options) -> Search:
    """With heavy tails, even if the model has none, since what it chooses must resist outliers."""
    settings, nu = problem.settings, working_nu(problem.settings)
    heavy = problem.with_settings(nu=1.0) if nu == math.inf else problem
    if problem.outcomes.several:
        found = choose(heavy, options)
        return found.replacing(settled(found.best, options.roughly(1e-6), rough=True))
    if adapts(problem) or settings.transform == "auto":
        return choose(heavy, options)

    def plausible(weighed: Problem, options: Options) -> Search:  # cross-validation is kept for the last choice
        wanted = settings.n_components
        wanted = wanted if wanted == "aic" or isinstance(wanted, int) else "bic"
        return search(weighed.with_settings(nu=working_nu(heavy.settings), n_components=wanted), options.roughly(1e-5))

    return after_pilots(problem, options, plausible)


def _reweighted(robust: Stage, settings: Settings, options: Options) -> tuple[Search, Trimming]:
    """The Normal fits to the curves that a t fit finds typical, not yet corrected for their trimming."""
    if (n := int(robust.problem.statistics.n_included)) < MIN_CURVES:
        raise DataError(f"reweight=True needs at least {MIN_CURVES} curves to trim, not {n}. Use reweight=False.")
    imputation = Imputation(robust.problem, robust.parameters)
    if robust.problem.statistics.subjects is None:
        trimming = trim(imputation.of(robust.problem), *robust.solution[:2], np.arange(len(robust.problem.curves)))
    else:
        robust.problem.outcomes.check_noisy("reweight=True")
        parameters, share, *_ = _with_subjects(robust, options.roughly(1e-4))
        trimming = trim_nested(imputation.of(robust.problem), parameters, robust.solution.smoothing, share)
    normal = imputation.of(robust.problem, anchored=True).including(trimming.kept)
    return joint_search(replace(normal, settings=replace(settings, nu=math.inf, tails="joint")), options), trimming


def _unshrunk(stage: Stage, options: Options) -> tuple[Stage, Array | float]:
    """Also the factors by which the eigenvalues grew, in their new order."""
    if not (stage.parameters.n_components and has_smoothing_to_learn(stage.problem)):
        return stage, 1.0
    basis, objective = stage.problem.space.basis, make_objective(stage.problem, options)
    axes = aligned(basis, stage.parameters)
    factors = shrinkage(objective.smoothed_like(stage.solution), axes, objective.statistics.n_included)
    parameters = axes.rescaled(factors, 1.0)
    log_likelihood = expectation(objective.statistics, parameters, objective.tails).log_likelihood
    moved = replace(stage, solution=stage.solution._replace(parameters=parameters, log_likelihood=log_likelihood))
    return moved, factors @ principal_axes(basis, parameters.coefficients[:, 1:]).rotation ** 2


def _selection(found: Search) -> dict[str, Array]:
    rows, space = [], found.problem.space
    for d, stage in sorted(found.stages.items()):
        solution, parameters = stage.solution, stage.parameters
        eigenvalues = np.linalg.svd(space.basis.gram_root @ parameters.coefficients[:, 1:], compute_uv=False) ** 2
        last = eigenvalues[-1] if d else 0.0
        row = {
            "n_components": d,
            "log_likelihood": stage.log_likelihood,
            "df": stage.n_parameters,
            "aic": stage.aic,
            "bic": stage.bic,
            "cv": stage.cv,
            "last_share": last / eigenvalues.sum() if last else 0.0,
            "last_to_noise": last * space.width / parameters.noise_variance,
            "nu": parameters.nu,
            "n_iter": solution.n_iter,
            "converged": solution.converged,
        }
        rows.append(row if stage.errors is None else row | {"prediction_error": stage.errors.overall * space.scale})
    columns = [name for name in max(rows, key=len) if name != "cv" or found.problem.settings.n_components == "cv"]
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in columns}


def _warn_of_doubts(problem: Problem, found: Search, result: Estimate) -> None:
    d, parameters = found.chosen, result.parameters
    searched = not isinstance(problem.settings.n_components, int)
    unsettled = [k for k, stage in found.stages.items() if not stage.solution.converged]
    if stalled := [k for k in unsettled if k == d or (searched and not is_automatic(problem.settings))]:
        warn(
            f"EM did not converge for {', '.join(map(str, stalled))} components. Raise max_iter, or use fewer "
            "components or knots: slow convergence often means that the data cannot determine them all. "
            "At times when no value is exact, only smoothing holds the fit.",
            ConvergenceWarning,
        )
    elif problem.misleads_afar and is_automatic(problem.settings) and any(k < d for k in unsettled):
        evidence = "The search for components did not settle, so a slight change in the data could change this fit."
        warn(f"{evidence} Try family='negative_binomial' for Poisson counts, or else fewer components.", FitWarning)
    if found.at_cap:
        warn(
            f"The search for n_components ended at its cap, max_components={d}, so more may fit better. Raise the cap, "
            "or read fit.selection and choose a number. Many knots or outcomes lower the cap, so use fewer of those.",
            FitWarning,
        )
    if found.collapse is not None and d == max(found.stages):
        evidence = f"The search for n_components stopped at {d}: with one more, the noise variance collapses to zero."
        warn(f"{evidence} Look for constant, copied or noise-free curves.", FitWarning)
    if searched and max(found.stages) == 0 and found.collapse is None and problem.settings.max_components:
        reason = most_components(found.problem)[1]
        warn(f"The fit has a mean but no components: {reason}. Set n_components=0 if that is all you need.", FitWarning)
    if not found.best.supported:
        warn(
            f"The data do not support {d} components: the last eigenvalue is next to zero, so its component "
            "is arbitrary. Use fewer, or n_components='bic'.",
            FitWarning,
        )
    if result.trimming.at_limit:
        warn(
            f"reweight=True reached its limit: it needs {CORE:.0%} of the curves to be alike, some in every group of "
            "mean=. They may form groups, or the model may need more components or knots. Compare with reweight=False.",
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
