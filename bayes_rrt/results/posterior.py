"""The result of NUTS."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._support import Array, pd
from ..bayes.diagnostics import Diagnostics, diagnose
from ..bayes.predictive import replicate
from ..bayes.stacks import arviz, as_idata
from ..core.latents import Latents
from ..core.parameters import Draws
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..errors import DataError, SamplingWarning, TiedEigenvaluesWarning, warn
from ..limits import check_choice, check_count
from .bands import Uncertainty
from .base import Result
from .outliers import UNUSUAL, latent_draws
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

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``InferenceData`` under ArviZ 0.23 and a ``DataTree`` under ArviZ 1."""
        return as_idata(self._tree.copy(deep=True))

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes, divergences and BFMI, with advice on any that fail."""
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
        return diagnose(self._tree, thorough=True)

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
    def _thinned_factors(self) -> Array:
        draws = self._draws.thinned(_CURVE_DRAWS)
        return self._scaling.factors_by_draw(self._problem.statistics, draws, self._parameters, self._factors)

    @cached_property
    def _training_columns(self) -> dict[str, Array]:
        return self._summarise_weights(self._problem.statistics)

    def _weight_columns(self, statistics: Statistics, found: Latents) -> dict[str, Array]:
        return self._training_columns if statistics is self._problem.statistics else self._summarise_weights(statistics)

    def _summarise_weights(self, statistics: Statistics) -> dict[str, Array]:
        draws, parts = self._draws.thinned(_CURVE_DRAWS), []
        for part in statistics.parts(4096):
            weights, probability = [], np.zeros(part.n_curves)
            for drawn, factors in zip(latent_draws(part, draws, self._law), self._thinned_factors, strict=True):
                weights.append((drawn.noise_weight, drawn.score_weight))
                # The weight's conditional mean falls as the distance grows, so it is under the 1% point for
                # typical curves of this length exactly when this draw's p-value is under 1%.
                probability += self._scaling.log_p(drawn, tuple(factors)) < math.log(UNUSUAL)
            lower, upper = np.quantile(weights, [0.025, 0.975], axis=0)
            noise, score = np.mean(weights, axis=0)
            columns = {"weight": noise, "weight_lower": lower[0], "weight_upper": upper[0]}
            if self._problem.settings.tails == "separate":
                columns |= {
                    "score_weight": score,
                    "score_weight_lower": lower[1],
                    "score_weight_upper": upper[1],
                }
                columns["noise_weight"] = noise
            parts.append(columns | {"outlier_probability": probability / draws.size})
        return {name: np.concatenate([columns[name] for columns in parts]) for name in parts[0]}
