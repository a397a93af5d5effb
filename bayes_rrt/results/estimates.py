"""What a result says about the curves as a whole: the mean, effects, components and variances."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import Array, frozen, pd, xr
from ..core.clusters import ClusteredDesign
from ..core.latents import latents
from ..core.parameters import Draws, Parameters, principal_axes
from ..core.settings import tails_of
from ..core.statistics import Statistics
from ..core.terms import Terms, satterthwaite_df
from ..data.curves import Curves
from ..data.ragged import outcome_codes
from ..em.resampling import units_of
from ..errors import DataError, concerning
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT, Tails
from ..limits import MAX_CELLS, check_choice, check_probability, check_size, is_integer
from ..observation.outcomes import Outcome
from ..observation.problem import Problem
from ..observation.transform import Transform
from ..outliers.null import q_values
from ..outliers.reference import NormalReference
from ..robust.estimate import Estimate
from .bands import Average, Form, Request, Shape, Uncertainty, band
from .summaries import corrections, interval, quadrature, scatter, share_errors, summarised

SCALES = ("data", "model")


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    _problem: Problem
    run_time: float  # seconds
    _estimate: Estimate  # of a posterior: its centre, with the smoothing that EM chose
    _auto_is_normal: bool = field(default=False, kw_only=True)
    _assumes_independence: bool = field(default=False, kw_only=True)  # in predictions, as files before format 4 do

    @property
    def _parameters(self) -> Parameters:
        return self._estimate.parameters

    @property
    def curves(self) -> Curves:
        """The training curves."""
        return self._problem.curves

    @property
    def n_components(self) -> int:
        """The paper's d, as given or as chosen."""
        return self._parameters.n_components

    @property
    def nu(self) -> float:
        """The degrees of freedom, as given or as estimated. After reweighting it is ∞."""
        return self._parameters.nu

    @property
    def transform(self) -> Any:
        """The one in use, as given or as chosen. It prints itself, and has ``forward`` and ``inverse``.

        With several outcomes, this, :attr:`domain` and :attr:`knots` are dictionaries by outcome.
        """
        return self._by_outcome(lambda outcome: outcome.transform)

    @property
    def domain(self) -> Any:
        """The first and the last time at which the functions are defined."""
        return self._by_outcome(lambda outcome: tuple(self.grid(2, outcome=outcome.name).tolist()))

    @property
    def knots(self) -> Any:
        """The interior knots."""
        return self._by_outcome(lambda outcome: outcome.space.knots)

    def grid(self, size: int = 101, *, outcome: Any = None) -> Any:
        """Equispaced times over the domain, of the same kind as the curves'.

        size : int
            How many, with both ends.
        outcome : optional
            One of several outcomes. By default the grid covers the times that all their domains hold.

        Returns ndarray or Index, shape (size,)

        >>> fit.grid(3)
        array([ 1. ,  6.5, 12. ])
        """
        spaces = [own.space for own in self._problem.outcomes.chosen(outcome)]
        shared = replace(spaces[0], start=max(own.start for own in spaces), stop=min(own.stop for own in spaces))
        if shared.width <= 0:
            raise DataError("The outcomes' domains have no stretch of time in common. Name one with outcome=.")
        return shared.axis.decode(shared.grid(size))

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Standardised eigenvalues and component coefficients."""
        loadings = self._parameters.coefficients[:, 1:]
        return principal_axes(self._problem.space.basis, loadings, loadings)[:2]

    @property
    def eigenvalues(self) -> Array:
        """The paper's λ, (n_components,). With finite ν they are scatter, not variance: see :meth:`variances`."""
        return frozen(self._axes[0] * self._problem.space.eigenvalue_unit)

    @property
    def noise_variance(self) -> Any:
        """The paper's σ², a scatter parameter like :attr:`eigenvalues`.

        It is beyond any known errors. Where it varies with time, this is its geometric mean over the observations.
        With several outcomes it is a Series. Binary values and counts have no such noise, and give NaN.
        """
        variances = self._parameters.noise_variance * self._problem.noise_units
        return self._problem.outcomes.by_name(variances.tolist(), "noise_variance")

    @property
    def dispersion(self) -> Any:
        """θ, in the negative binomial's variance μ + μ²/θ. It is ∞ for Poisson counts, and NaN for other values.

        With several outcomes it is a Series.
        """
        return self._problem.outcomes.by_name([own.family.dispersion for own in self._problem.outcomes], "dispersion")

    def noise_sd(self, t: Any, *, outcome: Any = None) -> Array:
        """The noise's standard deviation in typical curves, beyond any known errors.

        Returns ndarray, shape (n_times,)
            In the unit of the values, or on the transformed scale.

        >>> fit = brt.ReducedRankT(2, noise="varying").fit(brt.datasets.elnino())
        >>> fit.noise_sd([1, 7]).round(1)
        array([0.7, 0.3])
        """
        own, factor = (self._outcome(outcome), 1.0 if self.nu == math.inf else self._reference.noise_factor)
        relative = self._problem.noise.at_times(own, own.read_times(t), None) * (own.family.has_noise or np.nan)
        return own.space.scale * np.sqrt(factor * self._parameters.noise_variance * relative)

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of the variance of the noise-free curves."""
        return frozen(self._axes[0] / max(self._axes[0].sum(), 1e-300))

    @property
    def outcome_shares(self) -> pd.DataFrame:
        """Each outcome's share of each component: a row for each outcome, and columns that add up to 1.

        Outcomes are compared on their standardised scales, which :attr:`outcome_scales` gives.
        """
        terms = self._axes[1] * (self._problem.space.basis.gram @ self._axes[1])
        shares = [terms[outcome.block].sum(axis=0) for outcome in self._problem.outcomes]
        return pd.DataFrame(shares, self._outcome_index, pd.RangeIndex(self.n_components, name="component"))

    @property
    def outcome_scales(self) -> pd.Series:
        """A robust sd of each outcome about its mean curve, on the model's scale.

        With several outcomes, components are orthonormal once each outcome's part is divided by this, and integrals
        are replaced by averages over each outcome's domain. Scores and eigenvalues then have no unit.
        """
        return pd.Series([outcome.space.scale for outcome in self._problem.outcomes], self._outcome_index, name="scale")

    @property
    def selection(self) -> pd.DataFrame:
        """EM fits for each number of components tried. Lower AIC and BIC are better; higher ``cv`` is.

        ``last_share`` is λ_d/Σλ and ``last_to_noise`` is λ_d/σ², the paper's two subjective guides.
        ``prediction_error`` is the mean absolute error in predicting a point from the rest of its curve.
        An automatic fit has a row only for the numbers that it fitted on its final knots.
        """
        return pd.DataFrame(self._estimate.selection).set_index("n_components")

    def mean(
        self, t: Any, derivative: int = 0, *, covariates: Any = None, scale: str = "data", outcome: Any = None
    ) -> Array:
        """The typical curve. With a transform it is a median curve, and with a family a probability or a rate.

        Returns ndarray, shape (n_times,)

        >>> fit.mean([3, 9]).round(1)
        array([26.2, 20.4])
        """
        own, shape = self._outcome(outcome), Shape(effects=self._at(covariates), has_level=True)
        if average := self._average(own, shape, covariates, scale, derivative):
            return own.transform.inverse(average.at(own.read_times(t), self._parameters, self._factors[0]))
        whole = shape.coefficients(self._problem.space, own, self._parameters)
        return self._form(own, scale, derivative).values(own.read_times(t), whole)

    def mean_draws(
        self, t: Any, covariates: Any = None, *, derivative: int = 0, scale: str = "data", outcome: Any = None
    ) -> Any:
        """Draws of :meth:`mean`. Every call uses the same ones, so any difference, ratio or peak gets an interval.

        A posterior gives its own draws. A fit gives one chain, from a t distribution with the covariance of its bands.

        Returns xarray.DataArray
            With the dimensions ``chain``, ``draw`` and ``time``.

        >>> warmest = fit.mean_draws(fit.grid(221)).idxmax("time")
        >>> warmest.quantile([0.025, 0.975]).values.round()
        array([3., 3.])
        """
        own, shape = self._outcome(outcome), Shape(effects=self._at(covariates), has_level=True)
        times, coefficients_of = own.read_times(t), partial(shape.coefficients, self._problem.space, own)
        (draws, *_, chains), stretch = self._uncertainty, self._uncertainty.t_factors[:, None]
        check_size(draws.size * len(times), MAX_CELLS, "Draws x times", "Use fewer times.")
        if average := self._average(own, shape, covariates, scale, derivative):
            center = average.at(times, self._parameters, self._factors[0])
            drawn = average.at(times, draws, self._factors[1])
            values = own.transform.inverse(center + (drawn - center) * stretch)
        else:
            center, drawn = coefficients_of(self._parameters), coefficients_of(draws)
            values = self._form(own, scale, derivative).values(times, center + (drawn - center) * stretch)
        coords = {"chain": range(chains), "draw": range(len(drawn) // chains), "time": own.space.axis.decode(times)}
        return xr.DataArray(values.reshape(chains, len(drawn) // chains, -1), coords, list(coords), name="mean")

    def effect(
        self,
        term: str,
        t: Any,
        derivative: int = 0,
        *,
        contrast: Any = None,
        covariates: Any = None,
        outcome: Any = None,
    ) -> Array:
        """A term's function of time.

        For a number it is the change for each unit, and for a factor the difference from its first level.

        covariates : mapping, optional
            With ``contrast``, where to hold the others. Those not named are averaged over the training curves.

        Returns ndarray, shape (n_times,)

        >>> by_sex.effect("sex", [0.5, 2]).round(1)
        array([1.8, 1.5])
        """
        own, shape = (self._outcome(outcome), Shape(effects=self._terms.contrast(term, contrast, covariates)))
        design = own.space.design(own.read_times(t), derivative)
        return design @ shape.coefficients(self._problem.space, own, self._parameters)

    def effect_summary(
        self,
        term: str,
        kind: str = "average",
        over: Any = None,
        *,
        level: float = 0.95,
        contrast: Any = None,
        covariates: Any = None,
        scale: str = "model",
        outcome: Any = None,
    ) -> pd.DataFrame:
        """One number for :meth:`effect` over a stretch of time, with an interval and a p-value that agree.

        kind : {"average", "area", "change"}
            The effect's average over the stretch, its integral, or its value at the end less that at the start.
        over : pair of times, optional
            The stretch (a, b). The domain by default. The average over (a, a) is the effect at that time.
        covariates : mapping, optional
            With ``contrast``, where to hold the others. Those not named are averaged over the training curves.
        scale : {"model", "data"}
            With a transform: on the transformed scale, or as the difference of two typical curves in the data's units.

        Returns DataFrame, shape (1, 4)
            ``estimate``, ``lower``, ``upper`` and ``p_value``. Of a posterior, the last is twice the probability that
            the summary has the other sign.

        >>> by_sex.effect_summary("sex", over=(1, 2)).round(1)
              estimate  lower  upper  p_value
        term
        sex        1.5    0.8    2.3      0.0
        """
        own, shape = (self._outcome(outcome), Shape(effects=self._terms.contrast(term, contrast, covariates)))
        with concerning(own.label):
            times, weights = quadrature(own.space, kind, over)
        form, space = self._form(own, scale, 0), self._problem.space

        def summary(source: Draws | Parameters) -> Array:
            if form.transform._is_identity:
                design = weights @ own.space.design(times)
                is_zero = kind == "change" and self._is_constant(shape)  # and not the rounding error of that
                return shape.coefficients(space, own, source) @ design * (not is_zero)
            *sides, units = self._terms.sides(term, contrast, covariates)
            high, low = (Shape(effects=side, has_level=True).coefficients(space, own, source) for side in sides)
            return (form.values(times, high) - form.values(times, low)) @ weights / units

        draws, df = self._uncertainty.draws, self._df_of(shape, own, self._uncertainty)
        row = summarised(float(summary(self._parameters)), summary(draws), df, level)
        return pd.DataFrame(row, pd.Index([term], name="term"))

    def components(self, t: Any, derivative: int = 0, *, outcome: Any = None) -> Array:
        """The main ways that curves vary, orthonormal over the domain.

        Returns ndarray, shape (n_times, n_components)
            In falling order of eigenvalue.

        >>> fit.components([3, 6, 9]).round(1)
        array([[ 0.2, -0.4],
               [ 0.4, -0.2],
               [ 0.3,  0.3]])
        """
        own = self._outcome(outcome)
        design = own.space.design(own.read_times(t), derivative)
        return own.unit * design @ self._axes[1][own.block] / math.sqrt(self._problem.space.width)

    def covariance(self, s: Any, t: Any, *, outcome: Any = None, outcomes: Any = None) -> Array:
        """Σ λ_k φ_k(s) φ_k(t), on the scale of :attr:`eigenvalues`, without the noise.

        Returns ndarray, shape (len(s), len(t))

        >>> fit.covariance([3, 9], [3, 9]).round(1)
        array([[0.4, 0.3],
               [0.3, 0.6]])
        """
        left, right = self._loadings_at(s, t, outcome, outcomes)
        return left @ right.T

    def _loadings_at(self, s: Any, t: Any, outcome: Any, outcomes: Any) -> tuple[Array, Array]:
        pair = (outcome, outcome) if outcomes is None else outcomes
        if not isinstance(pair, tuple | list) or len(pair) != 2 or (outcome is not None and outcomes is not None):
            raise DataError(f"Give either outcome=, or outcomes= as a pair of names, not {outcomes!r}.")
        left, right = (self.components(times, outcome=name) for times, name in zip((s, t), pair, strict=True))
        check_size(len(left) * len(right), MAX_CELLS, "Cells of the covariance", "Use coarser grids.")
        return left * np.sqrt(self.eigenvalues), right * np.sqrt(self.eigenvalues)

    def _outcome(self, name: Any) -> Outcome:
        return self._problem.outcomes.named(name)

    def _by_outcome(self, value_of: Callable[[Outcome], Any]) -> Any:
        return self._problem.outcomes.by_name([value_of(outcome) for outcome in self._problem.outcomes])

    @property
    def _outcome_index(self) -> pd.Index:
        return pd.Index(self.curves.outcomes, name="outcome", tupleize_cols=False)

    @property
    def _tails(self) -> Tails:
        return JOINT if self.nu == math.inf else tails_of(self._problem.settings)

    @property
    def _separate(self) -> bool:
        return self._problem.settings.tails == "separate"

    @cached_property
    def _latents(self) -> Latents:
        return latents(self._problem.statistics, self._parameters, self._tails)

    @cached_property
    def _reference(self) -> NormalReference:
        return self._estimate.trimming.reference(self._latents, self._separate)

    @property
    def variance_factor(self) -> float:
        """Theorem 1's correction: :attr:`eigenvalues` times this estimate the variances of typical curves."""
        return 1.0 if self.nu == math.inf else self._reference.score_factor

    def _typical(self) -> Array:
        """The training curves that count in the fit and pass for Normal."""
        return self._problem.statistics.included & (q_values(np.exp(self._reference.log_p(self._latents))) > 0.05)

    @property
    def _terms(self) -> Terms:
        if self._problem.space.terms is None:
            raise DataError("This model has no covariates. Give it a formula, as in ReducedRankT(mean='sex').")
        return self._problem.space.terms

    def _at(self, covariates: Any) -> Array:
        """The standardised covariates are 0 on average."""
        return np.zeros(len(self._problem.space.constant_effects)) if covariates is None else self._terms.at(covariates)

    def _check_component(self, k: Any) -> int:
        if not is_integer(k) or not 0 <= k < self.n_components:
            have = f"k counts from 0 to {self.n_components - 1}" if self.n_components else "this result has none"
            raise DataError(f"There is no component {k!r}: {have}.")
        return int(k)

    def _form(self, outcome: Outcome, scale: str, derivative: int, has_level: bool = True) -> Form:
        check_choice(scale, "scale", SCALES)
        return Form(outcome.space, outcome.transform if scale == "data" else Transform(), derivative, has_level)

    def _average(self, outcome: Outcome, shape: Shape, covariates: Any, scale: str, derivative: int) -> Average | None:
        """Where that is what is wanted."""
        check_choice(scale, "scale", (*SCALES, "average"))
        if scale == "average" and derivative:
            raise DataError("scale='average' has no derivative. Take differences of its values, or of mean_draws.")
        rows = shape.effects[None]
        if covariates is None and scale == "average":
            behind = self._behind(outcome)
            rows = behind.covariates[behind.included]
        return Average(self._problem, outcome, rows) if scale == "average" else None

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return self._factors_of(self._uncertainty.draws)

    def _factors_of(self, draws: Draws) -> tuple[Array, Array]:
        """From the scatter parameters to variances: (d + 1,) for the estimate, and as many for each draw."""
        if self.nu == math.inf:
            return np.ones(self.n_components + 1), np.ones((draws.size, self.n_components + 1))
        return corrections(self._problem.statistics.including(self._typical()), self._parameters, draws)

    def _mean_band(self, t: Any, asked: Request, covariates: Any, outcome: Any) -> pd.DataFrame:
        own, shape = self._outcome(outcome), Shape(effects=self._at(covariates), has_level=True)
        average = self._average(own, shape, covariates, asked.scale, asked.derivative)
        return self._band(shape, t, asked, outcome, average)

    def _band(self, shape: Shape, t: Any, asked: Request, outcome: Any, average: Average | None = None) -> pd.DataFrame:
        check_probability(asked.level, "level")
        own, drawn = self._outcome(outcome), asked.uncertainty
        times, asked = own.read_times(t), asked._replace(uncertainty=drawn._replace(df=self._df_of(shape, own, drawn)))
        if average:
            check_size(drawn.draws.size * len(times), MAX_CELLS, "Draws x times", "Use fewer times.")
            factors, by_draw = self._factors if drawn is self._uncertainty else self._factors_of(drawn.draws)
            return average.band(times, (self._parameters, factors), by_draw, asked)
        coefficients_of = partial(shape.coefficients, self._problem.space, own)
        form = self._form(own, asked.scale, asked.derivative, shape.has_level)
        asked = asked._replace(simultaneous=asked.simultaneous and not self._is_constant(shape))
        counts = self._problem.statistics.gram.sum(axis=0)[own.block]
        return band(form, times, coefficients_of(self._parameters), coefficients_of, counts, asked)

    @property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """The draws from which every interval comes, unless another method is asked for."""

    def _is_constant(self, shape: Shape) -> bool:
        """Whether it is made of constant effects alone."""
        if shape.has_level or shape.component is not None:
            return False
        return bool(np.abs(shape.effects[~self._terms.constant]).sum() <= 1e-12 * np.abs(shape.effects).sum())

    def _df_of(self, shape: Shape, outcome: Outcome, uncertainty: Uncertainty) -> float | None:
        if uncertainty.df is None or shape.component is None:
            return uncertainty.df and self._df_of_contrasts(np.append(shape.has_level, shape.effects)[None], outcome)
        behind = self._behind(outcome)
        return max(len(units_of(behind)[1]) - 1.0 - behind.covariates.shape[1], 1.0)

    def _df_of_contrasts(self, contrasts: Array, outcome: Outcome) -> float:
        behind, share = self._behind(outcome), self._estimate.share
        if share is None:
            return satterthwaite_df(behind.covariates[behind.included], contrasts)
        return ClusteredDesign.of(behind, share).degrees_of_freedom(contrasts)

    def _behind(self, outcome: Outcome) -> Statistics:
        """The curves that have this outcome and count in the fit."""
        has_it = np.logical_or.reduceat(outcome_codes(self.curves) == outcome.code, self.curves.offsets[:-1])
        return self._estimate.trimming.included(self._problem.statistics).including(has_it)

    def _tied(self, draws: Draws) -> list[int]:
        """Components that over a tenth of the draws turn more than half-way into a neighbour."""
        if self.n_components < 2:
            return []
        overlaps = np.abs(self._axes[1].T @ self._problem.space.basis.gram @ draws.coefficients[..., 1:])
        return np.flatnonzero((overlaps.argmax(axis=1) != np.arange(self.n_components)).mean(axis=0) > 0.1).tolist()

    def _noise_correction(self, included: Array) -> float:
        """Fitting the functions used up some of the residuals' degrees of freedom."""
        d, residual_df = self.n_components, self._latents.residual_df[included].sum()
        used = max(self._estimate.chosen("df") - (d + 1) * (d + 2) / 2, 0.0)
        return 1 / (1 - min(used / max(residual_df, 1.0), 0.5))

    def _variances(self, uncertainty: Uncertainty, level: float) -> pd.DataFrame:
        check_probability(level, "level")
        space, draws, d = self._problem.space, uncertainty.draws.thinned(500), self.n_components
        units = np.append(np.full(d, space.eigenvalue_unit), self._problem.noise_units)
        columns = np.minimum(np.arange(len(units)), d)  # σ² stands once for each outcome
        estimate, drawn = (units * scatter(space.basis, source)[..., columns] for source in (self._parameters, draws))
        drawn[:, d:] = self._noise_draws(estimate[d:], drawn[:, d:])
        (factors, by_draw), floor = self._factors_of(draws), None
        if self.nu == math.inf and uncertainty.floor is not None:  # only a Normal model's is on the right scale
            floor = scatter(space.basis, uncertainty.floor)[:, columns]
        factors[-1] *= self._noise_correction(self._typical())
        pairs = {"scatter": (estimate, drawn), "variance": (estimate * factors[columns], drawn * by_draw[..., columns])}
        tables = [interval(*pair, level, uncertainty.df, floor).add_prefix(name) for name, pair in pairs.items()]
        noises = [own.owning("noise") for own in self._problem.outcomes]
        table = pd.concat(tables, axis=1).set_axis([*(f"component {k}" for k in range(d)), *noises])
        return table[~np.isnan(units)]

    def _noise_draws(self, estimates: Array, draws: Array) -> Array:
        """Of each outcome's σ², from (draws, outcomes) that have only the spread of the σ² that they share."""
        problem, draws = self._problem, draws * share_errors(self._problem, self._parameters, len(draws))
        noises = [problem.noise.of_outcome(outcome)[0] for outcome in problem.outcomes]
        return np.column_stack([noise.variance_draws(estimates[k], draws[:, k]) for k, noise in enumerate(noises)])
