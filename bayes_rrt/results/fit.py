"""The result of EM."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import Array, frozen, pd
from ..checks.finding import Findings
from ..core.likelihood import Moments
from ..core.parameters import Draws
from ..data.curves import Curves
from ..em.resampling import bootstrap, completed, units_of
from ..em.sandwich import Sandwich, normal_draws, sandwich, theorem_2_covariance, with_nested_functions
from ..em.score_test import Hypothesis
from ..em.term_tests import TermTests
from ..errors import DataError, TiedEigenvaluesWarning, warn
from ..kernels.mixture import JOINT
from ..limits import MAX_CELLS, MAX_DRAWS, check_choice, check_count, check_seed, check_size
from ..observation.imputation import for_weights
from ..observation.outcomes import Outcome
from ..observation.problem import Problem
from ..outliers.reference import Verdict
from ..robust.trimming import NoTrimming, Trimming
from .bands import Request, Shape, Uncertainty
from .base import Result


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A point estimate, from :meth:`ReducedRankT.fit` or :func:`load`.

    Attributes
    ----------
    run_time : float
        Seconds that the fit took.

    >>> fit.explained_variance_ratio.round(1)
    array([0.8, 0.2])
    """

    _bootstraps: dict[tuple[int, int], Uncertainty] = field(default_factory=dict)  # by size and seed

    @property
    def log_likelihood(self) -> float:
        """Of the data as given, without any penalty. After reweighting, that of the Normal fit to the kept curves."""
        return self._estimate.chosen("log_likelihood") + self._estimate.gain

    @property
    def aic(self) -> float:
        """−2 log-likelihood + 2 df."""
        return self._with_subjects("aic", 2.0)

    @property
    def bic(self) -> float:
        """−2 log-likelihood + df · log(number of curves)."""
        return self._with_subjects("bic", math.log(self._trimming.included(self._problem.statistics).n_included))

    def _with_subjects(self, criterion: str, cost: float) -> float:
        d = 0 if self._estimate.share is None else self.n_components
        return self._estimate.chosen(criterion) - 2 * self._estimate.gain + cost * d * (d + 1) / 2

    @property
    def converged(self) -> bool:
        """Whether EM reached its tolerance, for the chosen number of components."""
        return bool(self._estimate.chosen("converged"))

    @property
    def n_iter(self) -> int:
        """Iterations for the chosen number of components."""
        return self._estimate.chosen("n_iter")

    @property
    def trace(self) -> Array:
        """The penalised log-likelihood along the last climb."""
        return frozen(self._estimate.trace)

    @property
    def smoothing(self) -> Any:
        """α for the mean and each component, as given or as chosen. With several outcomes, a dictionary of those."""
        return self._by_outcome(self._smoothing_of)

    def _smoothing_of(self, outcome: Outcome) -> tuple[float, ...]:
        relative = self._problem.space.relative_smoothing[outcome.code, np.minimum(np.arange(self.n_components + 1), 1)]
        return tuple((relative * self._estimate.smoothing / outcome.space.penalty_unit).tolist())

    def diagnostics(self) -> Findings:
        """Which model assumptions do not hold, each with its cure. ``plot.diagnostics()`` shows why.

        Returns Findings
            It prints itself, and has ``ok``, ``advice`` and a ``table``.

        >>> curves = brt.Curves.from_frame(brt.datasets.pbc_frame(), "id", "years", "bili")
        >>> "skew" in brt.ReducedRankT().fit(curves).diagnostics().table.index
        True
        """
        return self._inspection.report

    def mean_band(
        self,
        t: Any,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        derivative: int = 0,
        covariates: Any = None,
        method: str = "sandwich",
        n_bootstrap: int = 500,
        seed: int = 0,
        n_jobs: int | None = None,
        scale: str = "data",
        outcome: Any = None,
    ) -> pd.DataFrame:
        """A confidence band for :meth:`mean`.

        method : {"sandwich", "bootstrap", "paper"}
            The bootstrap refits to resamples of whole curves. ``"paper"`` uses the formulas after Theorem 2 as they
            stand.

        >>> fit.mean_band([3, 9]).round(1)
              estimate  lower  upper
        time
        3.0       26.2   25.9   26.4
        9.0       20.4   20.1   20.7
        """
        check_choice(method, "method", ("sandwich", "bootstrap", "paper"))
        how = self._by_theorem_2 if method == "paper" else self._uncertainty_by(method, n_bootstrap, seed, n_jobs)
        return self._mean_band(t, Request(how, level, simultaneous, derivative, scale), covariates, outcome)

    def effect_band(
        self,
        term: str,
        t: Any,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        derivative: int = 0,
        contrast: Any = None,
        covariates: Any = None,
        method: str = "sandwich",
        n_bootstrap: int = 500,
        seed: int = 0,
        n_jobs: int | None = None,
        outcome: Any = None,
    ) -> pd.DataFrame:
        """A confidence band for :meth:`effect`. Where a simultaneous one leaves 0, the groups differ.

        >>> by_sex.effect_band("sex", [0.5, 2], simultaneous=True).round(1)
              estimate  lower  upper
        time
        0.5        1.8    0.9    2.7
        2.0        1.5    0.3    2.6
        """
        shape = Shape(effects=self._terms.contrast(term, contrast, covariates))
        uncertainty = self._uncertainty_by(method, n_bootstrap, seed, n_jobs)
        return self._band(shape, t, Request(uncertainty, level, simultaneous, derivative), outcome)

    def test(
        self,
        method: str = "sandwich",
        *,
        n_permutations: int = 999,
        seed: int = 0,
        null: str = "zero",
        outcome: Any = None,
    ) -> pd.DataFrame:
        """Whether each term has an effect at any time, given the other terms, or whether its effect changes with time.

        method : {"sandwich", "permutation"}
            The first is a Wald test, with the covariance of :meth:`effect_band`. The second takes the p-value from
            shuffling the term among the curves.
        n_permutations : int
            The number of shuffles.
        seed : int
            Of the shuffles.
        null : {"zero", "constant"}
            No effect, or the same effect at all times. The second leaves out the terms that are in ``constant(…)``.
        outcome : optional
            One of several outcomes. By default the null holds for all of them.

        Returns DataFrame
            A row for each term: ``p_value``, and the χ² ``statistic`` with ``df`` that corresponds to it.

        >>> print(by_sex.test().loc["sex", "p_value"] < 0.01)
        True
        """
        check_choice(method, "method", ("sandwich", "permutation"))
        count = check_count(n_permutations, "n_permutations", 19, MAX_DRAWS) if method == "permutation" else 0
        check_choice(null, "null", ("zero", "constant"))
        terms, outcomes, rows = self._terms, self._problem.outcomes.chosen(outcome), {}
        if null == "constant" and terms.constant.all():
            raise DataError("Every term of mean= is in constant(…), so none can change with time. Take one out of it.")
        for k, term in enumerate(terms.terms):
            if term.constant and null == "constant":
                continue
            contrasts = np.eye(1 + len(terms.owners))[1:][terms.owners == k]
            df = min(self._df_of_contrasts(contrasts, own) for own in outcomes)
            hypothesis = Hypothesis(terms.owners == k, [own.code for own in outcomes], null == "constant", df)
            rows[term.name] = self._term_tests.test(hypothesis, count, check_seed(seed))
        return pd.DataFrame(rows.values(), index=pd.Index(rows, name="term"))

    def component_band(
        self,
        k: int,
        t: Any,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        derivative: int = 0,
        method: str = "sandwich",
        n_bootstrap: int = 500,
        seed: int = 0,
        n_jobs: int | None = None,
        outcome: Any = None,
    ) -> pd.DataFrame:
        """A confidence band for a component. It warns if the eigenvalue is nearly tied with a neighbour's.

        >>> fit.component_band(0, [3, 9]).round(1)
              estimate  lower  upper
        time
        3.0        0.2    0.1    0.3
        9.0        0.3    0.2    0.4
        """
        k, uncertainty = self._check_component(k), self._uncertainty_by(method, n_bootstrap, seed, n_jobs)
        if k in self._tied(uncertainty.draws):
            warn(
                f"The eigenvalue of component {k} is nearly tied with a neighbour's, so the two can rotate into "
                "each other and this band is rough. Read them as a pair, or use covariance().",
                TiedEigenvaluesWarning,
            )
        return self._band(Shape(k), t, Request(uncertainty, level, simultaneous, derivative), outcome)

    def variances(
        self,
        level: float = 0.95,
        *,
        method: str = "sandwich",
        n_bootstrap: int = 500,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Eigenvalues and σ² with confidence intervals, on two scales.

        >>> fit.variances()[["scatter", "variance"]].round(1)
                     scatter  variance
        component 0      5.2       7.8
        component 1      1.0       1.3
        noise            0.1       0.2
        """
        return self._variances(self._uncertainty_by(method, n_bootstrap, seed, n_jobs), level)

    def influence(self, t: Any, curves: Curves | None = None, *, outcome: Any = None) -> pd.DataFrame:
        """Each curve's influence function on the mean.

        Adding a curve to n others moves the mean by about its row over n.

        Returns DataFrame, shape (n_curves, n_times)
            Indexed by id.

        >>> fit.influence([3, 9]).shape
        (61, 2)
        """
        if self._estimate.share is not None:
            raise DataError("influence does not combine with subject=. Read the weights in between.outliers().")
        own, (objective, parameters) = self._outcome(outcome), self._estimate.maximum(self._problem)
        space, times, problem = own.space, own.read_times(t), self._on(curves)
        curves, statistics = problem.curves, problem.statistics
        check_size(len(curves) * len(times), MAX_CELLS, "Curves x times", "Use fewer times.")
        rows = self._trimming.inflation * self._sandwich.inverse[: -1 : parameters.columns.shape[1]][own.block]
        judge = partial(self._judge.verdict, "auto", statistics, self._latents_of(statistics))
        kept = self._trimming.keeps(len(curves), None if problem is self._problem else judge)
        parts = problem.at(parameters).statistics.including(kept).parts()
        shifts = np.vstack([Moments.of(part, parameters, objective.tails).gradients @ rows.T for part in parts])
        values = len(self.curves) * space.scale * shifts @ space.design(times).T
        values *= own.transform._inverse_slopes(self.mean(t, outcome=outcome))[0]
        return pd.DataFrame(values, index=curves.ids, columns=pd.Index(space.axis.decode(times), name="time"))

    def _facts(self) -> list[tuple[str, str]]:
        facts = super()._facts()
        for own in (own for own in self._problem.outcomes if any(self._smoothing_of(own))):
            facts.append((own.owning("smoothing"), ", ".join(f"{alpha:.3g}" for alpha in self._smoothing_of(own))))
        facts += self._trimming.facts()
        state = f"{'converged in' if self.converged else 'NOT CONVERGED after'} {self.n_iter} iterations"
        return [*facts, ("log-likelihood", f"{self.log_likelihood:.2f} (BIC {self.bic:.1f}), {state}")]

    def _term_table(self) -> list[tuple[str, pd.DataFrame]]:
        return [] if self._problem.space.terms is None else [("Terms", self.test())]

    @property
    def _trimming(self) -> Trimming | NoTrimming:
        return self._estimate.trimming

    def _weight_columns(self, problem: Problem, judge: Callable[[], Verdict]) -> dict[str, Array]:
        found = self._latents_of(for_weights(problem, self._parameters))
        columns = self._trimming.columns(found, judge, problem is self._problem, self._separate)
        return {"weight": found.noise_weight} | columns

    @property
    def _df(self) -> float:
        return len(units_of(self._trimming.included(self._problem.statistics))[1]) - 1.0

    @cached_property
    def _sandwich(self) -> Sandwich:
        objective, point = self._estimate.maximum(self._problem)
        found, share = sandwich(self._problem, objective, point), self._estimate.share
        return found if share is None else with_nested_functions(found, objective, self._estimate.point, share)

    @cached_property
    def _term_tests(self) -> TermTests:
        objective, point = self._estimate.maximum(self._problem)
        inflated = self._sandwich._replace(covariance=self._covariance)
        point = point._replace(effects=self._parameters.effects)
        return TermTests(self._problem.space.basis, objective, point, inflated)

    @cached_property
    def _by_theorem_2(self) -> Uncertainty:
        is_plain = self._tails is JOINT and self._estimate.share is None and self._problem.direct.all()
        if not is_plain or self._parameters.effects.size:
            cure = "Use method='sandwich' or 'bootstrap'."
            raise DataError(f"Theorem 2 is about tails='joint', one mean, exact values and no subjects. {cure}")
        return Uncertainty(self._normal_draws(theorem_2_covariance(*self._estimate.maximum(self._problem))), self._df)

    def _normal_draws(self, covariance: Array) -> Draws:
        draws = normal_draws(self._estimate.shrunk, self._trimming.inflation**2 * covariance)
        return self._estimate.aligned_draws(self._problem.space.basis, draws)

    def _bootstrap_draws(self, size: int, seed: int, n_jobs: int | None) -> Draws:
        objective, start = self._estimate.maximum(self._problem)
        refits = bootstrap(self._problem, objective, start, size, seed, n_jobs)
        start, inflation = completed(objective, start), self._trimming.inflation
        coefficients = self._estimate.shrunk.coefficients + inflation * (refits.coefficients - start.coefficients)
        variances = self._parameters.noise_variance * (refits.noise_variance / start.noise_variance) ** inflation
        effects = self._parameters.effects + inflation * (refits.effects - start.effects)
        draws = Draws(coefficients, variances, refits.nu, effects)
        return self._estimate.aligned_draws(self._problem.space.basis, draws)

    def _uncertainty_by(self, method: str, n_bootstrap: int, seed: int, n_jobs: int | None) -> Uncertainty:
        check_choice(method, "method", ("sandwich", "bootstrap"))
        if method == "sandwich":
            return self._uncertainty
        key = (check_count(n_bootstrap, "n_bootstrap", 20, MAX_DRAWS), check_seed(seed))
        if key not in self._bootstraps:
            self._bootstraps[key] = Uncertainty(self._bootstrap_draws(n_bootstrap, seed, n_jobs), self._df)
        return self._bootstraps[key]

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        inverse, covariance = self._sandwich
        return Uncertainty(self._normal_draws(covariance), self._df, self._normal_draws(inverse))

    @property
    def _covariance(self) -> Array:
        return self._trimming.inflation**2 * self._sandwich.covariance
