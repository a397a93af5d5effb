"""The result of EM."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._support import Array, frozen, pd
from ..checks.finding import Findings
from ..core.latents import latents
from ..core.likelihood import curve_gradients
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..em.bootstrap import bootstrap
from ..em.sandwich import Sandwich, normal_draws, sandwich, symmetric_root, theorem_2_covariance
from ..em.term_tests import term_test
from ..errors import DataError, TiedEigenvaluesWarning, warn
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..limits import MAX_CELLS, MAX_DRAWS, check_choice, check_count, check_seed, check_size
from ..outliers.calibration import distance_law
from ..outliers.reference import Verdict
from ..outliers.trimming import NoTrimming, Trimming
from .bands import Shape, Uncertainty
from .base import Result
from .prediction import Interval, plug_in_interval


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A point estimate, from ``ReducedRankT.fit``.

    Its intervals take ``method="sandwich"`` or ``"bootstrap"``. The bootstrap refits ``n_bootstrap``
    resamples of whole curves, through joblib's ``n_jobs``; the same ``seed`` gives the same result.
    """

    _bootstraps: dict[tuple[int, int], Uncertainty] = field(default_factory=dict)  # by size and seed

    def _chosen(self, column: str) -> Any:
        return self._selection[column][self.n_components].item()

    @property
    def log_likelihood(self) -> float:
        """Without any penalty. After reweighting, that of the Normal fit to the kept curves."""
        return self._chosen("log_likelihood")

    @property
    def aic(self) -> float:
        """−2 log-likelihood + 2 df."""
        return self._chosen("aic")

    @property
    def bic(self) -> float:
        """−2 log-likelihood + df · log(number of curves)."""
        return self._chosen("bic")

    @property
    def converged(self) -> bool:
        return bool(self._chosen("converged"))

    @property
    def n_iter(self) -> int:
        """Iterations for the chosen number of components."""
        return self._chosen("n_iter")

    @property
    def trace(self) -> Array:
        """The penalised log-likelihood along the last climb."""
        return frozen(self._estimate.trace)

    @property
    def smoothing(self) -> tuple[float, ...]:
        """α for the mean and each component, as given or as chosen."""
        return tuple((self._estimate.strengths / self._problem.space.penalty_unit).tolist())

    def diagnostics(self) -> Findings:
        """Which of the model's assumptions the data break, each with its cure. ``plot.diagnostics()`` shows why."""
        return Findings(self._inspection.findings)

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
    ) -> pd.DataFrame:
        """A confidence band for :meth:`mean`. ``method="paper"`` uses the formulas after Theorem 2 as they stand."""
        check_choice(method, "method", ("sandwich", "bootstrap", "paper"))
        uncertainty = self._by_theorem_2 if method == "paper" else self._uncertainty(method, n_bootstrap, seed, n_jobs)
        shape = Shape(effects=self._at(covariates), has_level=True)
        return self._band(shape, t, uncertainty, level=level, simultaneous=simultaneous, derivative=derivative)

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
    ) -> pd.DataFrame:
        """A confidence band for :meth:`effect`. Where a simultaneous one leaves 0, the groups differ."""
        shape = Shape(effects=self._terms.contrast(term, contrast, covariates))
        uncertainty = self._uncertainty(method, n_bootstrap, seed, n_jobs)
        return self._band(shape, t, uncertainty, level=level, simultaneous=simultaneous, derivative=derivative)

    def test(self, method: str = "sandwich", *, n_permutations: int = 999, seed: int = 0) -> pd.DataFrame:
        """Whether each term has any effect at any time, given the others: ``statistic``, ``df`` and ``p_value``.

        Parameters
        ----------
        method
            ``"sandwich"`` refers the statistic to χ² with ``df``. ``"permutation"`` shuffles the term among the curves.
        n_permutations, seed
            For the second.
        """
        check_choice(method, "method", ("sandwich", "permutation"))
        count = check_count(n_permutations, "n_permutations", 19, MAX_DRAWS) if method == "permutation" else 0
        terms, basis, maximum = self._terms, self._problem.space.basis, self._estimate.maximum(self._problem)
        rows = [term_test(basis, *maximum, terms.owners == k, count, check_seed(seed)) for k in range(len(terms.terms))]
        return pd.DataFrame(rows, index=pd.Index([term.name for term in terms.terms], name="term"))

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
    ) -> pd.DataFrame:
        """A confidence band for component k, counting from 0."""
        k, uncertainty = self._check_component(k), self._uncertainty(method, n_bootstrap, seed, n_jobs)
        if k in self._tied(uncertainty.draws):
            warn(
                f"The eigenvalue of component {k} is nearly tied with a neighbour's, so the two can rotate into "
                "each other and this band is rough. Read them as a pair, or use covariance().",
                TiedEigenvaluesWarning,
            )
        return self._band(Shape(k), t, uncertainty, level=level, simultaneous=simultaneous, derivative=derivative)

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

        ``scatter`` is the paper's estimate. ``variance`` is corrected for Theorem 1's factor, and estimates
        the variance among typical curves if those are Normal.
        """
        return self._variances(self._uncertainty(method, n_bootstrap, seed, n_jobs), level)

    def influence(self, t: Any, curves: Curves | None = None) -> pd.DataFrame:
        """Each curve's influence function on the mean: a row for each curve and a column for each time.

        Adding a curve to n others moves the mean by about its row over n.
        """
        space, (objective, parameters) = self._problem.space, self._estimate.maximum(self._problem)
        times, (curves, statistics) = space.read_times(t), self._reduced(curves)
        check_size(len(curves) * len(times), MAX_CELLS, "Curves x times", "Use fewer times.")
        rows = self._trimming.inflation * self._sandwich.inverse[: -1 : parameters.columns.shape[1]]
        shifts = np.vstack([curve_gradients(part, parameters, objective.law) @ rows.T for part in statistics.parts()])
        training = statistics is self._problem.statistics
        kept = self._trimming.keeps(len(curves), None if training else partial(self._trimmers_verdict, statistics))
        shifts *= (kept & statistics.counted)[:, None]
        values = len(self.curves) * space.scale * shifts @ space.design(times).T
        return pd.DataFrame(values, index=curves.ids, columns=pd.Index(space.axis.decode(times), name="time"))

    def _facts(self) -> list[tuple[str, str]]:
        facts = super()._facts()
        if any(self.smoothing):
            facts.append(("smoothing", ", ".join(f"{strength:.3g}" for strength in self.smoothing)))
        facts += self._trimming.facts()
        state = f"{'converged in' if self.converged else 'NOT CONVERGED after'} {self.n_iter} iterations"
        return [*facts, ("log-likelihood", f"{self.log_likelihood:.2f} (BIC {self.bic:.1f}), {state}")]

    def _term_table(self) -> list[tuple[str, pd.DataFrame]]:
        return [] if self._problem.space.terms is None else [("Terms", self.test())]

    @property
    def _trimming(self) -> Trimming | NoTrimming:
        return self._estimate.trimming

    def _trimmers_verdict(self, statistics: Statistics) -> Verdict:
        reference = self._judge.typical()
        assert reference is not None  # a trimmed fit always has one
        return reference.judge(statistics)

    def _weight_columns(self, statistics: Statistics, found: Latents, reference: str) -> dict[str, Array]:
        judge = partial(self._trimmers_verdict, statistics)
        return self._trimming.columns(found, judge, statistics is self._problem.statistics, self._separate)

    @property
    def _df(self) -> float:
        return self._trimming.counted(self._problem.statistics).n_counted - 1

    @cached_property
    def _sandwich(self) -> Sandwich:
        return sandwich(*self._estimate.maximum(self._problem))

    @cached_property
    def _by_theorem_2(self) -> Uncertainty:
        if self._law is not JOINT or self._parameters.effects.size:
            raise DataError("Theorem 2 is about tails='joint' and one mean. Use method='sandwich' or 'bootstrap'.")
        return Uncertainty(self._normal_draws(theorem_2_covariance(*self._estimate.maximum(self._problem))), self._df)

    def _normal_draws(self, covariance: Array) -> Draws:
        draws = normal_draws(self._parameters, self._trimming.inflation**2 * covariance)
        return draws.aligned(self._problem.space.basis, self._axes[1])

    def _bootstrap_draws(self, size: int, seed: int, n_jobs: int | None) -> Draws:
        objective, start = self._estimate.maximum(self._problem)
        refits = bootstrap(objective, start, size, seed, n_jobs)
        inflation = self._trimming.inflation
        coefficients = self._parameters.coefficients + inflation * (refits.coefficients - start.coefficients)
        variances = self._parameters.noise_variance * (refits.noise_variance / start.noise_variance) ** inflation
        effects = start.effects + inflation * (refits.effects - start.effects)
        return Draws(coefficients, variances, refits.nu, effects).aligned(self._problem.space.basis, self._axes[1])

    def _uncertainty(self, method: str, n_bootstrap: int, seed: int, n_jobs: int | None) -> Uncertainty:
        check_choice(method, "method", ("sandwich", "bootstrap"))
        if method == "sandwich":
            return self._by_sandwich
        key = (check_count(n_bootstrap, "n_bootstrap", 20, MAX_DRAWS), check_seed(seed))
        if key not in self._bootstraps:
            self._bootstraps[key] = Uncertainty(self._bootstrap_draws(n_bootstrap, seed, n_jobs), self._df)
        return self._bootstraps[key]

    @cached_property
    def _by_sandwich(self) -> Uncertainty:
        floor = self._normal_draws(self._sandwich.inverse)
        return Uncertainty(self._normal_draws(self._sandwich.covariance), self._df, floor)

    @cached_property
    def _predictive(self) -> tuple[Parameters, tuple[float, float], Array]:
        calibrated, training = self._parameters, self._latents
        if self._law is not JOINT:
            calibrated = calibrated.rescaled(self._reference.score_factor, self._reference.noise_factor)
            training = latents(self._problem.statistics, calibrated, JOINT)
        root = self._trimming.inflation * symmetric_root(self._sandwich.covariance)
        return calibrated, distance_law(training.distance, training.sizes), root

    def _interval(self, level: float) -> Interval:
        noise, counted = self._problem.space.noise, self._problem.statistics.counted
        spare = max(self._latents.spare[counted].sum(), 2.0)
        noise_error = (self._noise_correction(counted), max(spare / (1 + (noise.df if noise else 0.0)), 2.0))
        return plug_in_interval(self._parameters, self._law, *self._predictive, noise_error, level)
