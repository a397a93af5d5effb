"""What a result says about the curves as a whole: the mean, effects, components and variances."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._support import Array, frozen, pd
from ..core.latents import latents
from ..core.parameters import Draws, Parameters, principal_axes
from ..core.settings import tails_of
from ..core.terms import Terms
from ..data.curves import Curves
from ..errors import DataError
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT, Tails
from ..limits import MAX_CELLS, check_choice, check_probability, check_size, is_integer
from ..observation.problem import Problem
from ..observation.transform import Transform
from ..outliers.calibration import q_values
from ..outliers.reference import NormalReference
from ..robust.estimate import Estimate
from .bands import Shape, Uncertainty, band
from .forms import Form
from .variances import corrections, interval, scatter


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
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
        """The paper's d, as given or as chosen."""
        return self._parameters.n_components

    @property
    def nu(self) -> float:
        """The degrees of freedom, as given or as estimated. After reweighting it is ∞."""
        return self._parameters.nu

    @property
    def transform(self) -> Transform:
        """The one in use, as given or as chosen. It prints itself, and has ``forward`` and ``inverse``."""
        return self._problem.transform

    @property
    def domain(self) -> tuple[Any, Any]:
        """The first and the last time at which the functions are defined."""
        start, stop = self.grid(2).tolist()
        return start, stop

    @property
    def knots(self) -> Any:
        """The interior knots."""
        space = self._problem.space
        return space.axis.decode(space.start + space.width * np.array(space.basis.interior))

    def grid(self, size: int = 101) -> Any:
        """Equispaced times over the domain, of the same kind as the curves'.

        Parameters
        ----------
        size : int
            How many, with both ends.

        Returns
        -------
        ndarray or Index, shape (size,)

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> fit.grid(3)
        array([ 1. ,  6.5, 12. ])
        """
        return self._problem.space.axis.decode(self._problem.space.grid(size))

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
    def noise_variance(self) -> float:
        """The paper's σ², a scatter parameter like :attr:`eigenvalues`.

        It is beyond any known errors. Where it varies with time, this is its geometric mean over the observations.
        """
        return self._parameters.noise_variance * self._problem.noise_unit

    def noise_sd(self, t: Any) -> Array:
        """The noise's standard deviation in typical curves, beyond any known errors.

        Parameters
        ----------
        t : array_like, shape (n_times,)
            Times within the domain, of the same kind as the curves'.

        Returns
        -------
        ndarray, shape (n_times,)
            In the unit of the values, or on the transformed scale.

        Examples
        --------
        >>> fit = brt.ReducedRankT(2, noise="varying").fit(brt.datasets.elnino())
        >>> fit.noise_sd([1, 7]).round(1)
        array([0.7, 0.3])
        """
        space = self._problem.space
        factor = 1.0 if self.nu == math.inf else self._reference.noise_factor
        relative = self._problem.relative_noise(space.read_times(t), None)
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

    def mean(self, t: Any, derivative: int = 0, *, covariates: Any = None, scale: str = "data") -> Array:
        """The typical curve. With a transform it is a median curve.

        Parameters
        ----------
        t : array_like, shape (n_times,)
            Times within the domain, of the same kind as the curves'.
        derivative : int
            0 for the function itself, 1 for its slope in the curves' unit of time, and so on up to the degree.
        covariates : mapping, optional
            Values of covariates, such as ``{"sex": "female"}``. Those not named are averaged over the training curves.
        scale : {"data", "model"}
            With a transform: in the data's units, or on the transformed scale.

        Returns
        -------
        ndarray, shape (n_times,)

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> fit.mean([3, 9]).round(1)
        array([26.2, 20.4])
        """
        space, coefficients = self._problem.space, self._parameters.means(self._at(covariates))
        form, whole = Form(space, self._transform_to(scale), derivative), space.scale * (coefficients + space.pilot)
        return form.finished(form.linear(space.read_times(t), lambda design: design @ whole)[0])

    def effect(self, term: str, t: Any, derivative: int = 0, *, contrast: Any = None, covariates: Any = None) -> Array:
        """A term's function of time.

        For a number it is the change for each unit, and for a factor the difference from its first level.

        Parameters
        ----------
        term : str
            As in the formula. Of a term with several effects, name one, as ``"diet[B]"``.
        t : array_like, shape (n_times,)
            Times within the domain, of the same kind as the curves'.
        derivative : int
            0 for the function itself, 1 for its slope in the curves' unit of time, and so on up to the degree.
        contrast : pair, optional
            Two of the term's levels or values (a, b), for the mean at a less the mean at b.
        covariates : mapping, optional
            With ``contrast``, where to hold the others. Those not named are averaged over the training curves.

        Returns
        -------
        ndarray, shape (n_times,)

        Examples
        --------
        >>> visits = brt.datasets.growth_frame().dropna(subset="hgt")
        >>> curves = brt.Curves.from_frame(visits, "id", "age", "hgt", covariates="sex")
        >>> fit = brt.ReducedRankT(2, mean="sex").fit(curves)
        >>> fit.effect("sex", [0.5, 2]).round(1)
        array([1.8, 1.5])
        """
        space, weights = self._problem.space, self._terms.contrast(term, contrast, covariates)
        return space.scale * space.design(space.read_times(t), derivative) @ self._parameters.effects @ weights

    def components(self, t: Any, derivative: int = 0) -> Array:
        """The main ways that curves vary, orthonormal over the domain.

        Parameters
        ----------
        t : array_like, shape (n_times,)
            Times within the domain, of the same kind as the curves'.
        derivative : int
            0 for the function itself, 1 for its slope in the curves' unit of time, and so on up to the degree.

        Returns
        -------
        ndarray, shape (n_times, n_components)
            In falling order of eigenvalue.

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> fit.components([3, 6, 9]).round(1)
        array([[ 0.2, -0.4],
               [ 0.4, -0.2],
               [ 0.3,  0.3]])
        """
        space = self._problem.space
        return space.design(space.read_times(t), derivative) @ self._axes[1] / math.sqrt(space.width)

    def covariance(self, s: Any, t: Any) -> Array:
        """Σ λ_k φ_k(s) φ_k(t), on the scale of :attr:`eigenvalues`, without the noise.

        Parameters
        ----------
        s : array_like
            Times within the domain, for the rows.
        t : array_like
            Those for the columns.

        Returns
        -------
        ndarray, shape (len(s), len(t))

        Examples
        --------
        >>> fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())
        >>> fit.covariance([3, 9], [3, 9]).round(1)
        array([[0.4, 0.3],
               [0.3, 0.6]])
        """
        left, right = self.components(s), self.components(t)
        check_size(len(left) * len(right), MAX_CELLS, "Cells of the covariance", "Use coarser grids.")
        return (left * self.eigenvalues) @ right.T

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

    def _transform_to(self, scale: str) -> Transform:
        check_choice(scale, "scale", ("data", "model"))
        return self.transform if scale == "data" else Transform()

    def _band(
        self, shape: Shape, t: Any, uncertainty: Uncertainty, derivative: int, scale: str = "model", **options: Any
    ) -> pd.DataFrame:
        space = self._problem.space
        if self._estimate.scaling.loadings:  # a learned penalty's allowance for bias already covers thin stretches
            uncertainty = uncertainty._replace(floor=None)
        if uncertainty.df is not None and space.terms is not None:
            kept = self._estimate.trimming.included(self._problem.statistics)
            uncertainty = uncertainty._replace(df=shape.degrees_of_freedom(kept.covariates[kept.included]))
        coefficients_of = partial(shape.coefficients, space)
        form = Form(space, self._transform_to(scale), derivative, shape.has_level)
        return band(
            form, space.read_times(t), coefficients_of(self._parameters), coefficients_of, uncertainty, **options
        )

    def _tied(self, draws: Draws) -> list[int]:
        """Components that over a tenth of the draws turn more than half-way into a neighbour."""
        if self.n_components < 2:
            return []
        overlaps = np.abs(self._axes[1].T @ self._problem.space.basis.gram @ draws.coefficients[..., 1:])
        return np.flatnonzero((overlaps.argmax(axis=1) != np.arange(self.n_components)).mean(axis=0) > 0.1).tolist()

    def _noise_correction(self, included: Array) -> float:
        """Fitting the functions used up some of the residuals' degrees of freedom."""
        d, residual_df = self.n_components, self._latents.residual_df[included].sum()
        used = max(self._selection["df"][d] - (d + 1) * (d + 2) / 2, 0.0)
        return 1 / (1 - min(used / max(residual_df, 1.0), 0.5))

    def _variances(self, uncertainty: Uncertainty, level: float) -> pd.DataFrame:
        check_probability(level, "level")
        space, draws, d = self._problem.space, uncertainty.draws.thinned(500), self.n_components
        units = np.append(np.full(d, space.eigenvalue_unit), self._problem.noise_unit)
        estimate, drawn = (units * scatter(space.basis, source) for source in (self._parameters, draws))
        drawn[:, -1] = self._problem.noise.variance_draws(estimate[-1], drawn[:, -1])
        typical = self._typical()
        floor = None
        if self.nu < math.inf:
            factors, by_draw = corrections(self._problem.statistics.including(typical), self._parameters, draws)
        else:  # only a Normal model's own variance is on the right scale to serve as a floor
            factors, by_draw = np.ones(d + 1), np.ones(d + 1)
            floor = None if uncertainty.floor is None else scatter(space.basis, uncertainty.floor)
        factors[-1] *= self._noise_correction(typical)
        tables = [
            interval(*pair, level, uncertainty.df, floor).add_prefix(name)
            for name, pair in {"scatter": (estimate, drawn), "variance": (estimate * factors, drawn * by_draw)}.items()
        ]
        return pd.concat(tables, axis=1)
