"""The questions that a Fit and a Posterior both answer."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import Overview, listing, plural
from .._support import Array, frozen, pd
from ..checks.inspection import Inspection
from ..core.latents import latents
from ..core.parameters import Draws, Parameters, principal_axes
from ..core.problem import Problem
from ..core.settings import weight_law
from ..core.statistics import Statistics, reduce_curves
from ..core.terms import Terms
from ..data.curves import Curves, check_curves, keep_rows, take
from ..em.estimate import Estimate
from ..errors import DataError, DataWarning, warn
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT, WeightLaw
from ..limits import MAX_CELLS, check_probability, check_size, is_integer
from ..outliers.calibration import q_values
from ..outliers.reference import NormalReference
from ..outliers.table import outlier_columns
from ..storage import netcdf
from ..storage.records import Record, make_record
from .bands import Shape, Uncertainty, band
from .facts import model_facts
from .flags import Judge
from .points import PointJudge
from .prediction import Interval, trajectories
from .variances import corrections, interval, scatter

if TYPE_CHECKING:
    from .plotting import Plots


@dataclass(frozen=True, eq=False, repr=False)
class Result(ABC):
    _problem: Problem
    run_time: float  # seconds
    _estimate: Estimate  # of a posterior: its centre, with the smoothing that EM chose
    _auto_is_normal: bool = field(default=False, kw_only=True)

    @property
    def _parameters(self) -> Parameters:
        return self._estimate.parameters

    @property
    def _selection(self) -> dict[str, Array]:
        return self._estimate.selection

    @property
    def curves(self) -> Curves:
        """The training curves."""
        return self._problem.curves

    @property
    def n_components(self) -> int:
        return self._parameters.n_components

    @property
    def nu(self) -> float:
        return self._parameters.nu

    @property
    def domain(self) -> tuple[Any, Any]:
        start, stop = self.grid(2).tolist()
        return start, stop

    @property
    def knots(self) -> Any:
        """The interior knots."""
        space = self._problem.space
        return space.axis.decode(space.start + space.width * np.array(space.basis.interior))

    def grid(self, size: int = 101) -> Any:
        """Equispaced times over the domain, of the same kind as the curves'."""
        return self._problem.space.axis.decode(self._problem.space.grid(size))

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Standardised eigenvalues and component coefficients."""
        loadings = self._parameters.coefficients[:, 1:]
        return principal_axes(self._problem.space.basis, loadings, loadings)[:2]

    @property
    def eigenvalues(self) -> Array:
        """The paper's λ. With finite ν these are scatter parameters, not variances: see :meth:`variances`."""
        return frozen(self._axes[0] * self._problem.space.eigenvalue_unit)

    @property
    def noise_variance(self) -> float:
        """The paper's σ², a scatter parameter like :attr:`eigenvalues`.

        It is beyond any known errors. Where it varies with time, this is its geometric mean over the observations.
        """
        return self._parameters.noise_variance * self._problem.space.noise_unit

    def noise_sd(self, t: Any) -> Array:
        """The noise's standard deviation in typical curves, beyond any known errors: (len(t),)."""
        space = self._problem.space
        factor = 1.0 if self.nu == math.inf else self._reference.noise_factor
        relative = space.relative_noise(space.read_times(t), None)
        return space.scale * np.sqrt(factor * self._parameters.noise_variance * relative)

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of the variance of the noise-free curves."""
        return frozen(self._axes[0] / max(self._axes[0].sum(), 1e-300))

    @property
    def selection(self) -> pd.DataFrame:
        """EM fits for each number of components tried. Lower AIC and BIC are better; higher ``cv`` is.

        ``last_share`` is λ_d/Σλ and ``last_to_noise`` is λ_d/σ², the paper's two subjective guides.
        ``prediction_error`` is the mean absolute error in predicting a point from the rest of its curve.
        """
        return pd.DataFrame(self._selection).rename_axis("n_components")

    def mean(self, t: Any, derivative: int = 0, *, covariates: Any = None) -> Array:
        """The typical curve: (len(t),).

        ``covariates``, such as ``{"sex": "female"}``, gives that of such curves. Those not named are averaged over
        the training curves.
        """
        space, coefficients = self._problem.space, self._parameters.means(self._at(covariates))
        return space.values(space.design(space.read_times(t), derivative), coefficients, derivative)

    def effect(self, term: str, t: Any, derivative: int = 0, *, contrast: Any = None, covariates: Any = None) -> Array:
        """A term's function of time: (len(t),).

        Parameters
        ----------
        term
            As in the formula. For a number it gives the change for each unit, and for a factor the difference from
            its first level. Of a term with several effects, name one, as ``"diet[B]"``.
        t, derivative
            As for :meth:`mean`.
        contrast
            A pair (a, b) of the term's levels or values, for the mean at a less the mean at b.
        covariates
            With ``contrast``, where to hold the others. Those not named are averaged over the training curves.
        """
        space, weights = self._problem.space, self._terms.contrast(term, contrast, covariates)
        return space.scale * space.design(space.read_times(t), derivative) @ self._parameters.effects @ weights

    def components(self, t: Any, derivative: int = 0) -> Array:
        """The main ways that curves vary, orthonormal over the domain: (len(t), d)."""
        space = self._problem.space
        return space.design(space.read_times(t), derivative) @ self._axes[1] / math.sqrt(space.width)

    def covariance(self, s: Any, t: Any) -> Array:
        """Σ λ_k φ_k(s) φ_k(t), on the scale of :attr:`eigenvalues`: (len(s), len(t))."""
        left, right = self.components(s), self.components(t)
        check_size(len(left) * len(right), MAX_CELLS, "Cells of the covariance", "Use coarser grids.")
        return (left * self.eigenvalues) @ right.T

    def within_domain(self, curves: Curves) -> Curves:
        """``curves`` without their points outside the domain, which cannot be scored. A warning counts those."""
        check_curves(curves)
        space = self._problem.space
        outside = space.outside(space.axis.convert(curves.times, curves.axis))
        if not outside.any():
            return curves
        domain = f"the domain [{space.describe(space.start)}, {space.describe(space.stop)}]"
        if outside.all():
            raise DataError(f"Every observation lies outside {domain}. Check the unit of the times.")
        inside = keep_rows(curves, ~outside)
        emptied = curves.ids[inside.n_obs == 0].tolist()
        lost = f", and with them {plural(len(emptied), 'whole curve')} ({listing(emptied)})" if emptied else ""
        warn(f"Left out {plural(int(outside.sum()), 'observation')} outside {domain}{lost}.", DataWarning)
        return take(inside, np.flatnonzero(inside.n_obs))

    def scores(self, curves: Curves | None = None) -> pd.DataFrame:
        """A row for each curve, such that its trajectory is ``mean(t) + components(t) @ row``.

        With covariates, that is the mean at its own.
        """
        curves, statistics = self._reduced(curves)
        scores = self._latents_of(statistics).scores * np.sqrt(self.eigenvalues)
        return pd.DataFrame(scores, index=curves.ids, columns=pd.RangeIndex(self.n_components, name="component"))

    def outliers(self, curves: Curves | None = None, fdr: float = 0.05, *, reference: str = "auto") -> pd.DataFrame:
        """A row for each curve, most outlying first.

        Parameters
        ----------
        curves
            New curves, which are scored without a refit. The training curves by default.
        fdr
            The false-discovery rate at which the column ``outlier`` flags. ``reason`` then says why: "magnitude",
            "shape", "spike" or "noise".
        reference
            What the p-values take typical curves to be like. ``"normal"``: Normal, about this very fit.
            ``"fitted"``: as the training curves show. ``"auto"``: Normal unless the data clearly reject that.
            The last two measure from a fit without the outliers, and :meth:`summary` says what was done.

        ``log_p_value`` gives the order, and still separates curves whose p-values round to zero.
        """
        check_probability(fdr, "fdr")
        curves, statistics = self._reduced(curves)
        found = self._latents_of(statistics)
        verdict = self._judge.verdict(reference, statistics, found)
        columns = outlier_columns(found, verdict.log_p, fdr) | self._weight_columns(statistics, found, reference)
        sound = self._points.without_slips(curves)
        columns["reason"] = self._judge.reasons(reference, sound, statistics, verdict, columns["outlier"])
        if self._problem.settings.robust_points:
            columns |= {"n_obs": curves.n_obs, "n_discounted": curves.n_obs - sound.n_obs}
        return pd.DataFrame(columns, index=curves.ids).iloc[np.argsort(verdict.log_p, kind="stable")]

    def point_outliers(self, curves: Curves | None = None, fdr: float = 0.05) -> pd.DataFrame:
        """A row for each observation, most outlying first, indexed by its position in ``curves.to_frame()``.

        Parameters
        ----------
        curves
            New curves, which are scored without a refit. The training curves by default.
        fdr
            The false-discovery rate at which the column ``outlier`` flags.

        ``expected`` is what the curve's other sound points predict, and ``z`` the departure from it in standard
        errors. ``ambiguous`` marks points among which a curve is too short to say which is wrong.
        """
        check_probability(fdr, "fdr")
        if curves is not None:
            check_curves(curves)
        table = self._points.table(self.curves if curves is None else curves, fdr)
        return table.iloc[np.lexsort((-table["z"].abs(), table["p_value"]))]

    def predict(
        self,
        curves: Curves | None = None,
        times: Any = None,
        level: float = 0.95,
        *,
        derivative: int = 0,
        noise: bool = False,
    ) -> pd.DataFrame:
        """Noise-free trajectories with pointwise intervals, at ``times`` or else at each curve's own times.

        ``derivative=1`` gives each curve's own velocity, in the values' unit for each unit of time.
        ``noise=True`` gives the interval for a new observation. With known errors, it has the error of the point
        itself or, at ``times``, the median of its curve's.
        """
        check_probability(level, "level")
        if noise and derivative:
            raise DataError("noise=True is about a new observation, which has no derivative. Leave one of them out.")
        grid = None if times is None else self._problem.space.read_times(times)
        return self._trajectories(curves, grid, self._interval(level), derivative, bool(noise))

    def residuals(self, curves: Curves | None = None) -> pd.DataFrame:
        """A row for each observation: ``id``, ``time``, ``value``, ``estimate`` and ``residual``."""
        table = self._trajectories(curves, None, None)
        table.insert(2, "value", (self.curves if curves is None else curves).values)
        return table.assign(residual=table["value"] - table["estimate"])

    @property
    def plot(self) -> Plots:
        from .plotting import Plots

        return Plots(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, training curves included, that ``bayes_rrt.load`` reads."""
        netcdf.write(self._record(), path)

    def summary(self, fdr: float = 0.05, *, reference: str = "auto") -> Overview:
        """The model, its doubts and the most outlying curves, as text that a notebook shows as tables."""
        table = self.outliers(fdr=fdr, reference=reference)
        flags = self._flag_facts(table, fdr, reference)
        shown = ["n_obs", "weight", "score_weight", "distance", "p_value", "q_value", "outlier_probability"]
        shown += ["outlier", "reason"]
        findings = [("finding", finding.advice) for finding in self._inspection.findings]
        top = ("Most outlying curves", table[[name for name in shown if name in table]].head(10))
        return Overview.of(
            self._title(), [*self._facts(), *flags, *findings], [*self._component_table(), *self._term_table(), top]
        )

    def __repr__(self) -> str:
        return str(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()

    @abstractmethod
    def _interval(self, level: float) -> Interval: ...

    @abstractmethod
    def _weight_columns(self, statistics: Statistics, found: Latents, reference: str) -> dict[str, Array]: ...

    def _record(self) -> Record:
        return make_record(type(self).__name__, self._problem, self._estimate, self.run_time, self._auto_is_normal)

    def _overview(self) -> Overview:
        return Overview.of(self._title(), self._facts(), self._component_table())

    def _title(self) -> str:
        return f"{type(self).__name__} of {self.curves.names.value} against {self.curves.names.time}"

    def _facts(self) -> list[tuple[str, str]]:
        return model_facts(self._problem, self._parameters, self.noise_sd)

    def _term_table(self) -> list[tuple[str, pd.DataFrame]]:
        return []

    def _component_table(self) -> list[tuple[str, pd.DataFrame]]:
        table = pd.DataFrame({"eigenvalue": self.eigenvalues, "share": self.explained_variance_ratio})
        caption = "Components (eigenvalues are scatter parameters)" if self.nu < math.inf else "Components"
        return [(caption, table.rename_axis(columns="component"))] if self.n_components else []

    @property
    def _law(self) -> WeightLaw:
        return JOINT if self.nu == math.inf else weight_law(self._problem.settings)

    @property
    def _separate(self) -> bool:
        return self._problem.settings.tails == "separate"

    @cached_property
    def _latents(self) -> Latents:
        return latents(self._problem.statistics, self._parameters, self._law)

    def _latents_of(self, statistics: Statistics) -> Latents:
        own = statistics is self._problem.statistics
        return self._latents if own else latents(statistics, self._parameters, self._law)

    def _reduced(self, curves: Curves | None) -> tuple[Curves, Statistics]:
        if curves is None or curves is self.curves:
            return self.curves, self._problem.statistics
        check_curves(curves)
        return curves, reduce_curves(self._points.without_slips(curves), self._problem.space)

    def _trajectories(
        self,
        curves: Curves | None,
        grid: Array | None,
        interval: Interval | None,
        derivative: int = 0,
        noise: bool = False,
    ) -> pd.DataFrame:
        space, (curves, statistics) = self._problem.space, self._reduced(curves)
        return trajectories(space, curves, statistics, self._parameters, self._law, grid, interval, derivative, noise)

    @cached_property
    def _points(self) -> PointJudge:
        return PointJudge(self._problem, self._parameters)

    @cached_property
    def _reference(self) -> NormalReference:
        return self._estimate.trimming.reference(self._latents, self._separate)

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self._problem, self._estimate, self._reference, self._auto_is_normal)

    def _flag_facts(self, table: pd.DataFrame, fdr: float, reference: str) -> list[tuple[str, str]]:
        return [
            ("outliers", f"{table['outlier'].sum():,} flagged at a false-discovery rate of {100 * fdr:g}%"),
            ("reference", self._judge.reference(reference).describe()),
        ]

    @property
    def variance_factor(self) -> float:
        """Theorem 1's correction: :attr:`eigenvalues` times this estimate the variances of typical curves."""
        return 1.0 if self.nu == math.inf else self._reference.score_factor

    def _typical(self) -> Array:
        """The training curves that count in the fit and pass for Normal."""
        return self._problem.statistics.counted & (q_values(np.exp(self._reference.log_p(self._latents))) > 0.05)

    def _flagged_points(self) -> Array:
        return self._points.columns(self.curves)["q_value"] <= 0.05

    @cached_property
    def _inspection(self) -> Inspection:
        return Inspection(self._problem, self._parameters, self._typical, self._flagged_points)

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

    def _band(self, shape: Shape, t: Any, uncertainty: Uncertainty, **options: Any) -> pd.DataFrame:
        space = self._problem.space
        if self._estimate.ties.loadings:  # a learned penalty's allowance for bias already covers thin stretches
            uncertainty = uncertainty._replace(floor=None)
        if uncertainty.df is not None and space.terms is not None:
            counted = self._estimate.trimming.counted(self._problem.statistics)
            uncertainty = uncertainty._replace(df=shape.degrees_of_freedom(counted.covariates[counted.counted]))
        coefficients_of = partial(shape.coefficients, space)
        table = band(
            space, space.read_times(t), coefficients_of(self._parameters), coefficients_of, uncertainty, **options
        )
        return table + (space.level if shape.has_level and not options["derivative"] else 0.0)

    def _tied(self, draws: Draws) -> list[int]:
        """Components that over a tenth of the draws turn more than half-way into a neighbour."""
        if self.n_components < 2:
            return []
        overlaps = np.abs(self._axes[1].T @ self._problem.space.basis.gram @ draws.coefficients[..., 1:])
        return np.flatnonzero((overlaps.argmax(axis=1) != np.arange(self.n_components)).mean(axis=0) > 0.1).tolist()

    def _noise_correction(self, counted: Array) -> float:
        """Fitting the functions used up some of the residuals' degrees of freedom."""
        d, spare = self.n_components, self._latents.spare[counted].sum()
        used = max(self._selection["df"][d] - (d + 1) * (d + 2) / 2, 0.0)
        return 1 / (1 - min(used / max(spare, 1.0), 0.5))

    def _variances(self, uncertainty: Uncertainty, level: float) -> pd.DataFrame:
        check_probability(level, "level")
        space, draws, d = self._problem.space, uncertainty.draws.thinned(500), self.n_components
        units = np.append(np.full(d, space.eigenvalue_unit), space.noise_unit)
        estimate, drawn = (units * scatter(space.basis, source) for source in (self._parameters, draws))
        if space.noise is not None and space.noise.has_errors:  # σ² is only a part of what the draws measure
            share = max(min(space.noise.share, 1.0), 0.05)
            drawn[:, -1] = estimate[-1] * (drawn[:, -1] / estimate[-1]) ** (1 / share)
        typical = self._typical()
        floor = None
        if self.nu < math.inf:
            factors, by_draw = corrections(self._problem.statistics.counting(typical), self._parameters, draws)
        else:  # only a Normal model's own variance is on the right scale to serve as a floor
            factors, by_draw = np.ones(d + 1), np.ones(d + 1)
            floor = None if uncertainty.floor is None else scatter(space.basis, uncertainty.floor)
        factors[-1] *= self._noise_correction(typical)
        tables = [
            interval(*pair, level, uncertainty.df, floor).add_prefix(name)
            for name, pair in {"scatter": (estimate, drawn), "variance": (estimate * factors, drawn * by_draw)}.items()
        ]
        return pd.concat(tables, axis=1)
