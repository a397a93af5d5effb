"""The result of NUTS."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import Array, pd
from ..bayes.diagnostics import Diagnostics, count_divergences, diagnose
from ..bayes.draws import Sample
from ..bayes.groups import dataset, observed_data, shared_variables
from ..bayes.predictive import leave_one_out, on_kept_draws, predictive_group, replicate
from ..bayes.prior import prior_draws, scaled_prior
from ..bayes.stacks import as_idata, with_own_ids
from ..core.parameters import Draws
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..errors import DataError, SamplingWarning, TiedEigenvaluesWarning, warn
from ..limits import check_choice, check_count
from ..observation.imputation import for_weights
from ..observation.problem import Problem
from ..outliers.null import discovery_level
from ..outliers.posterior import probability_if_normal, references_by_draw, weight_columns
from ..outliers.reference import NormalReference, Verdict
from ..storage.records import Record, with_draws
from .bands import Request, Shape, Uncertainty
from .base import Result
from .prediction import Interval, posterior_interval

_CURVE_DRAWS = 1000  # behind each curve's intervals
_PRIOR_DRAWS = 1000
_LOO_DRAWS = 30  # with fewer, there is no tail to smooth


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Posterior draws, from ``ReducedRankT.sample`` or ``ReducedRankT.posterior``.

    Numbers are posterior medians and functions are posterior means. Scores and distances are taken at those
    values; bands, weights, p-values and outlier probabilities use the draws.

    Attributes
    ----------
    run_time : float
        Seconds that sampling took.

    >>> posterior.mean([3, 9]).round()
    array([26., 20.])
    """

    _draws: Draws
    _tree: Any
    _em_noise_variance: float  # the default priors are scaled by it

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``InferenceData`` under ArviZ 0.23 and a ``DataTree`` under ArviZ 1."""
        groups = {name: with_own_ids(group, self.curves) for name, group in self._groups().items()}
        groups = self._of_kept_curves(groups)
        if "curve_posterior" in groups:  # labelled, its draws would be lined up with the others' by padding with NaN
            groups["log_likelihood"] = groups["log_likelihood"].drop_vars("draw")
        return as_idata(groups)

    def to_arviz(
        self,
        *,
        prior: bool = True,
        posterior_predictive: bool = True,
        by: str = "curve",
        weights: str = "new",
        seed: int | None = 0,
    ) -> Any:
        """:attr:`idata` with the groups that predictive checks need, and with the same draws in every group.

        The dimension ``component`` is called ``pc`` here, as ``az.psense_summary`` needs.

        prior : bool
            Whether to add ``prior`` and ``prior_predictive``.
        posterior_predictive : bool
            Whether to add that group.
        by : {"curve", "observation"}
            What ``observed`` holds: each curve's or subject's average, in line with the log-likelihood, for LOO-PIT; or
            the values themselves, and there is then no ``log_likelihood``.
        weights : {"new", "fitted"}
            As for :meth:`predictive`. LOO-PIT needs ``"new"``; at a small ν, density plots need ``"fitted"``.
        seed : int, optional
            Of the simulations.

        Returns InferenceData or DataTree
            Whichever the installed ArviZ takes.

        >>> posterior.to_arviz()["posterior_predictive"]["observed"].shape
        (4, 1000, 61)
        """
        check_choice(by, "by", ("curve", "observation"))
        check_choice(weights, "weights", ("fitted", "new"))
        problem, by_curve, rng = self._problem, by == "curve", np.random.default_rng(seed)
        groups, positions = on_kept_draws(self._groups())
        groups["observed_data"] = observed_data(self._problem, by_curve)
        if not by_curve:
            groups.pop("log_likelihood", None)
        if posterior_predictive:
            sample = Sample(groups["posterior"].sizes["chain"], self._draws.take(positions), {}, {})
            group = predictive_group(problem, sample, rng, weights == "fitted", by_curve)
            groups["posterior_predictive"] = group.assign_coords(draw=groups["posterior"]["draw"])
        if prior:
            start = self._parameters._replace(noise_variance=self._em_noise_variance)
            scaled = scaled_prior(problem, start, self._estimate.smoothing)
            sample = prior_draws(problem, scaled, self.n_components, _PRIOR_DRAWS, rng)
            sample = sample._replace(parameters=sample.parameters.aligned(problem.space.basis, self._axes[1]))
            groups["prior"] = dataset(problem, shared_variables(problem, sample), 1)
            groups["prior_predictive"] = predictive_group(problem, sample, rng, False, by_curve)
        groups = self._of_kept_curves(groups)
        # ArviZ's sensitivity tables and plots have a dimension of their own called component.
        return as_idata({name: g.rename(component="pc") if "component" in g.dims else g for name, g in groups.items()})

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes, divergences and BFMI, with advice on any that fail.

        Its ``findings`` are the model assumptions that do not hold, as from ``Fit.diagnostics``.

        Returns Diagnostics
            It prints itself, and has ``ok``, ``advice``, ``table``, ``divergences``, ``bfmi`` and ``findings``.

        >>> posterior.diagnostics().table.columns.tolist()
        ['r_hat', 'ess_bulk', 'ess_tail']
        """
        return self._diagnostics

    def mean_band(
        self,
        t: Any,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        derivative: int = 0,
        covariates: Any = None,
        scale: str = "data",
        outcome: Any = None,
    ) -> pd.DataFrame:
        """A credible band for :meth:`mean`.

        >>> posterior.mean_band([3, 9], simultaneous=True).columns.tolist()
        ['estimate', 'lower', 'upper']
        """
        asked = Request(self._uncertainty, level, simultaneous, derivative, scale)
        return self._mean_band(t, asked, covariates, outcome)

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
        outcome: Any = None,
    ) -> pd.DataFrame:
        """A credible band for :meth:`effect`. Where a simultaneous one leaves 0, the groups differ.

        >>> visits = brt.datasets.growth_frame().dropna(subset="hgt")
        >>> curves = brt.Curves.from_frame(visits, "id", "age", "hgt", covariates="sex")
        >>> posterior = brt.ReducedRankT(2, mean="sex").sample(curves, seed=1)
        >>> print(posterior.effect_band("sex", [0.5])["lower"].item() > 0)
        True
        """
        shape = Shape(effects=self._terms.contrast(term, contrast, covariates))
        return self._band(shape, t, Request(self._uncertainty, level, simultaneous, derivative), outcome)

    def component_band(
        self,
        k: int,
        t: Any,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        derivative: int = 0,
        outcome: Any = None,
    ) -> pd.DataFrame:
        """A credible band for a component.

        >>> posterior.component_band(0, posterior.grid()).shape
        (101, 3)
        """
        shape = Shape(self._check_component(k))
        return self._band(shape, t, Request(self._uncertainty, level, simultaneous, derivative), outcome)

    def variances(self, level: float = 0.95) -> pd.DataFrame:
        """Eigenvalues and σ² with credible intervals, on two scales.

        >>> posterior.variances().shape
        (3, 6)
        """
        return self._variances(self._uncertainty, level)

    def loo(self) -> pd.DataFrame:
        """Leave-one-curve-out cross-validation, by ``az.loo``. With subjects, it leaves out one of those.

        Returns DataFrame, shape (n_curves, 2)
            ``elpd`` and ``pareto_k`` by id, least reliable first. Curves that reweighting set aside have no row.

        >>> print(posterior.loo()["elpd"].idxmin())
        1998
        """
        if "log_likelihood" not in self._tree.children:
            raise DataError("LOO needs per-curve draws. Sample again with curve_draws above 0.")
        if self._draws.size < _LOO_DRAWS:
            raise DataError(f"LOO needs at least {_LOO_DRAWS} draws in all, not {self._draws.size}. Raise draws.")
        stored = None if "curve_posterior" in self._tree.children else self._tree["log_likelihood"]["observed"].values
        elpd, pareto_k = leave_one_out(self._problem, self._draws, self._tree["posterior"].to_dataset(), stored)
        subjects = self._estimate.share is not None and self.curves._subjects
        table = pd.DataFrame({"elpd": elpd, "pareto_k": pareto_k}, subjects.labels if subjects else self.curves.ids)
        table = table[self._kept["subject" if subjects else "curve"]]
        return table.sort_values("pareto_k", ascending=False, kind="stable")

    def predictive(self, draws: int = 100, *, weights: str = "fitted", seed: int | None = 0) -> list[Curves]:
        """Data sets simulated from the posterior at the observed times.

        draws : int
            How many data sets.
        weights : {"fitted", "new"}
            The first lets each curve keep its own weight. The second draws weights afresh, which at ν = 1 gives some
            curves that are orders of magnitude out.
        seed : int, optional
            Of the simulations.

        >>> [len(curves) for curves in posterior.predictive(3)]
        [61, 61, 61]
        """
        check_choice(weights, "weights", ("fitted", "new"))
        chosen = self._draws.thinned(check_count(draws, "draws", 1, self._draws.size))
        return replicate(self._problem, chosen, np.random.default_rng(seed), weights == "fitted")

    @property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._draws, chains=self._tree["posterior"].sizes["chain"])

    @property
    def _kept(self) -> dict[str, Array]:
        """By dimension."""
        kept, subjects = self._estimate.trimming.keeps(len(self.curves), None), self._problem.statistics.subjects
        marks = {"curve": kept, "observation": np.repeat(kept, self.curves.n_obs)}
        return marks if subjects is None else marks | {"subject": np.bincount(subjects, kept) > 0}

    def _of_kept_curves(self, groups: dict[str, Any]) -> dict[str, Any]:
        """Curves that were set aside had no part in the likelihood, so ArviZ must not check the model by them."""
        if (kept := self._kept)["curve"].all():
            return groups
        names = groups.keys() & {"log_likelihood", "observed_data", "posterior_predictive", "prior_predictive"}
        return groups | {name: groups[name].isel(kept, missing_dims="ignore") for name in names}

    def _groups(self) -> dict[str, Any]:
        groups = {name: node.to_dataset().copy(deep=True) for name, node in self._tree.children.items()}
        return groups | {"observed_data": observed_data(self._problem)}  # which files of version 1 lack

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        sampler = diagnose(self._tree, thorough=True, separate=self._separate)
        return replace(sampler, findings=self._inspection.report)

    def _warn_of_doubts(self) -> None:
        if advice := diagnose(self._tree, thorough=False, separate=self._separate).advice:
            warn(" ".join(advice) + " See posterior.diagnostics().", SamplingWarning)
        if tied := self._tied(self._draws):
            warn(
                f"Components {', '.join(map(str, tied))} have eigenvalues nearly tied with a neighbour's, so each "
                "is poorly identified alone. Read them together; the mean, covariance and outliers are unaffected.",
                TiedEigenvaluesWarning,
            )

    def _facts(self) -> list[tuple[str, str]]:
        sizes, divergences = self._tree["posterior"].sizes, count_divergences(self._tree)
        draws = f"{sizes['chain']} x {sizes['draw']:,} draws"
        sampler = ("sampler", draws) if divergences is None else ("NUTS", f"{draws}, {divergences} divergent")
        return [*super()._facts(), *self._estimate.trimming.facts(), sampler]

    def _noise_draws(self, estimates: Array, draws: Array) -> Array:
        if not self._problem.outcomes.noisy.any():
            return draws
        drawn = self._tree["posterior"]["noise_variance"].values.reshape(-1, len(estimates))
        return drawn[np.linspace(0, len(drawn) - 1, len(draws)).astype(int)]

    def _interval(self, level: float) -> Interval:
        if self._estimate.share is not None:
            return super()._interval(level)
        return posterior_interval(self._draws.thinned(_CURVE_DRAWS), self._tails, level)

    @property
    def _covariance(self) -> Array:
        return np.cov([self._draws.one(index).flat() for index in range(self._draws.size)], rowvar=False)

    @cached_property
    def _references_by_draw(self) -> list[NormalReference]:
        draws = self._draws.thinned(_CURVE_DRAWS)
        return references_by_draw(self._problem.statistics, draws, self._parameters, self._reference)

    @property
    def _posterior_draws(self) -> Draws:
        return self._draws

    @cached_property
    def _training_weights(self) -> dict[str, Array]:
        return self._drawn_weights(self._problem)

    def _drawn_weights(self, problem: Problem) -> dict[str, Array]:
        draws = self._draws.thinned(_CURVE_DRAWS)
        return weight_columns(for_weights(problem, self._parameters), draws, self._tails, self._separate)

    def _weight_columns(self, problem: Problem, judge: Callable[[], Verdict]) -> dict[str, Array]:
        training, found = problem is self._problem, self._latents_of(problem.statistics)
        if trimmed := self._estimate.trimming.columns(found, judge, training, separate=False):
            return dict.fromkeys(("weight_lower", "weight_upper"), trimmed["weight"]) | trimmed
        return self._training_weights if training else self._drawn_weights(problem)

    def _probability_column(self, statistics: Statistics, verdict: Verdict, fdr: float) -> dict[str, Array]:
        if verdict.log_p_by_draw is not None:
            share = np.mean(verdict.log_p_by_draw <= np.log(discovery_level(verdict.log_p, fdr)), axis=0)
        else:
            draws, by_draw = self._draws.thinned(_CURVE_DRAWS), self._references_by_draw
            share = np.concatenate([probability_if_normal(part, draws, by_draw) for part in statistics.parts()])
        return {"outlier_probability": share}

    def _record(self) -> Record:
        groups = {name: node.to_dataset() for name, node in self._tree.children.items()}
        return with_draws(super()._record(), self._draws, groups, self._em_noise_variance)
