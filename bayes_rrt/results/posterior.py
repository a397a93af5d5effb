"""The result of NUTS."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._support import Array, pd
from ..bayes.diagnostics import Diagnostics, diagnose
from ..bayes.predictive import replicate
from ..bayes.stacks import arviz, as_idata
from ..checks.finding import Findings
from ..core.parameters import Draws
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..errors import DataError, SamplingWarning, TiedEigenvaluesWarning, warn
from ..kernels.latents import Latents
from ..limits import check_choice, check_count
from ..outliers.posterior import posterior_columns, references_by_draw, unusual_if_normal, unusual_if_typical
from ..outliers.reference import NormalReference, TypicalReference
from ..storage.records import Record, with_draws
from .bands import Uncertainty
from .base import Result
from .prediction import Interval, posterior_interval

_CURVE_DRAWS = 1000  # behind each curve's intervals


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Posterior draws, from ``ReducedRankT.sample``.

    Numbers are posterior medians and functions are posterior means. Scores, distances and p-values are taken
    at those values; bands, weights and outlier probabilities use the draws.
    """

    _draws: Draws
    _tree: Any
    _training_columns: dict[str, dict[str, Array]] = field(default_factory=dict)  # by reference

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``InferenceData`` under ArviZ 0.23 and a ``DataTree`` under ArviZ 1."""
        return as_idata(self._tree.copy(deep=True))

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes, divergences and BFMI, with advice on any that fail.

        Its ``findings`` are the assumptions that the data break, as from ``Fit.diagnostics``.
        """
        return self._diagnostics

    def mean_band(
        self, t: Any, level: float = 0.95, simultaneous: bool = False, *, derivative: int = 0
    ) -> pd.DataFrame:
        """A credible band for the mean."""
        return self._band(
            None, t, Uncertainty(self._draws), level=level, simultaneous=simultaneous, derivative=derivative
        )

    def component_band(
        self, k: int, t: Any, level: float = 0.95, simultaneous: bool = False, *, derivative: int = 0
    ) -> pd.DataFrame:
        """A credible band for component k, counting from 0."""
        k = self._check_component(k)
        return self._band(k, t, Uncertainty(self._draws), level=level, simultaneous=simultaneous, derivative=derivative)

    def variances(self, level: float = 0.95) -> pd.DataFrame:
        """Eigenvalues and σ² with credible intervals: as ``scatter``, and corrected to the ``variance`` of
        typical curves (Theorem 1)."""
        return self._variances(Uncertainty(self._draws), level)

    def loo(self) -> pd.DataFrame:
        """Leave-one-curve-out ``elpd`` and ``pareto_k`` by curve id, least reliable first, from ``az.loo``."""
        if "log_likelihood" not in self._tree.children:
            raise DataError("LOO needs per-curve draws. Sample again with curve_draws above 0.")
        result = arviz().loo(self.idata, pointwise=True)
        elpd = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
        table = pd.DataFrame({"elpd": np.asarray(elpd), "pareto_k": np.asarray(result.pareto_k)}, self.curves.ids)
        return table.sort_values("pareto_k", ascending=False, kind="stable")

    def predictive(self, draws: int = 100, *, weights: str = "fitted", seed: int | None = 0) -> list[Curves]:
        """Data sets simulated from the posterior at the observed times.

        ``weights="fitted"`` lets each curve keep its own weight. ``"new"`` draws weights afresh, which at
        ν = 1 gives some curves that are orders of magnitude out.
        """
        check_choice(weights, "weights", ("fitted", "new"))
        chosen = self._draws.thinned(check_count(draws, "draws", 1, self._draws.size))
        return replicate(self._problem, chosen, np.random.default_rng(seed), weights == "fitted")

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return replace(diagnose(self._tree, thorough=True), findings=Findings(self._inspection.findings))

    def _warn_of_doubts(self) -> None:
        if advice := diagnose(self._tree, thorough=False).advice:
            warn(" ".join(advice) + " See posterior.diagnostics().", SamplingWarning)
        if tied := self._tied(self._draws):
            warn(
                f"Components {', '.join(map(str, tied))} have eigenvalues nearly tied with a neighbour's, so each "
                "is poorly identified alone. Read them together; the mean, covariance and outliers are unaffected.",
                TiedEigenvaluesWarning,
            )

    def _facts(self) -> list[tuple[str, str]]:
        statistics = self._tree["sample_stats"]
        chains, draws = statistics["lp"].shape
        return [
            *super()._facts(),
            ("NUTS", f"{chains} x {draws:,} draws, {int(statistics['diverging'].sum())} divergent"),
        ]

    def _interval(self, level: float) -> Interval:
        return posterior_interval(self._draws.thinned(_CURVE_DRAWS), self._law, level)

    @cached_property
    def _references_by_draw(self) -> list[NormalReference]:
        draws = self._draws.thinned(_CURVE_DRAWS)
        return references_by_draw(self._problem.statistics, draws, self._parameters, self._reference)

    def _weight_columns(self, statistics: Statistics, found: Latents, reference: str) -> dict[str, Array]:
        if statistics is not self._problem.statistics:
            return self._summarise_weights(statistics, reference)
        if reference not in self._training_columns:
            self._training_columns[reference] = self._summarise_weights(statistics, reference)
        return self._training_columns[reference]

    def _summarise_weights(self, statistics: Statistics, name: str) -> dict[str, Array]:
        reference, by_draw = self._judge.reference(name), self._references_by_draw
        unusual = partial(unusual_if_normal, by_draw)
        if isinstance(reference, TypicalReference):
            unusual = partial(unusual_if_typical, by_draw, self._parameters, self._reference, reference)
        return posterior_columns(statistics, self._draws.thinned(_CURVE_DRAWS), self._law, self._separate, unusual)

    def _record(self) -> Record:
        groups = {name: node.to_dataset() for name, node in self._tree.children.items()}
        return with_draws(super()._record(), self._draws, groups)
