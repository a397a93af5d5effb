"""Noise that differs between observations: σ²(t), known errors, or both.

An observation's variance is σ²(t) + error². The kernels' σ² is the geometric mean of those variances.

For given weights on the points, EM finds the rest. So a quasi-Newton search of the profile likelihood, over the few
numbers behind the weights, has an exact gradient. The smoothness of σ²(t) comes from its marginal likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._support import Array, linalg, optimize, pt
from ..core.basis import Basis, shared_basis
from ..core.knots import Schedule, at_quantiles
from ..core.latents import latents
from ..core.likelihood import Moments
from ..core.settings import Settings
from ..core.space import Space, unit_positions
from ..data.curves import Curves
from ..errors import DataError
from ..kernels.mixture import JOINT
from ..kernels.row_posterior import Design, Variances
from ..kernels.small_matrices import times_by_curve
from .noise import AddNormal, Climb, Draws, Noise

DEGREE, _KNOTS = 2, 12
_FLOOR = 1e-4  # of the noise variance, were it constant
_SHAPE_SDS = np.geomspace(0.01, 2.0, 40)
_LEVEL_SD = 10.0  # of the prior on contrasts between outcomes' log variances, which is all but flat
_REACH = 25.0  # of a log variance, which keeps a trial step finite


@dataclass(frozen=True, eq=False)
class HeteroscedasticNoise(Noise):
    """Variances are in the user's units. σ²(t) = variance · exp(b(t)ᵀ · modes · shape) + floor."""

    basis: Basis
    modes: Array  # (basis.size, k): each averages 0 over the observations; k = 0 if σ² is constant
    shape: Array  # (k,)
    variance: float
    has_errors: bool
    floor: float = 0.0  # values that are all equal at some time would otherwise take σ²(t) to zero there
    shape_sd: float = 1.0  # the prior sd of each entry of ``shape``, as EM chose it
    df: float = 0.0  # how many of them the data determine
    typical: float = 1.0  # the geometric mean of σ²(t) + error²

    @classmethod
    def start(cls, settings: Settings, schedule: Schedule) -> Noise:
        """Constant in time, and about as large as the known errors."""
        errors = schedule.curves.errors
        positions = unit_positions(schedule.curves.times, schedule.domain, settings.periodic)
        basis = shared_basis(at_quantiles(schedule.positions, _KNOTS), DEGREE, settings.periodic)
        modes = _random_walk_modes(basis, positions) if settings.noise == "varying" else np.empty((basis.size, 0))
        variance = 1.0 if errors is None else float(np.median(errors) ** 2)
        return cls(basis, modes, np.zeros(modes.shape[1]), variance, errors is not None).centred(positions, errors)

    @classmethod
    def restored(cls, saved: dict[str, Any], settings: Settings) -> Noise:
        arrays: dict[str, Any] = {name: np.array(saved[name]) for name in ("modes", "shape")}
        arrays["basis"] = shared_basis(tuple(saved["basis"]), DEGREE, settings.periodic)
        return cls(**saved | arrays)

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"basis": self.basis.interior, "modes": self.modes.tolist(), "shape": self.shape.tolist()}

    @property
    def share(self) -> float:
        return self.variance / self.typical

    @property
    def n_parameters(self) -> float:
        return self.df + self.n_levels

    @property
    def n_levels(self) -> int:
        """How many leading entries of ``shape`` tell outcomes apart, and so are not smoothed."""
        return 0

    @property
    def levels(self) -> Array:
        return np.array([self.variance])

    @property
    def shares(self) -> Array:
        return self.levels / self.typical

    @property
    def varies(self) -> bool:
        return len(self.shape) > self.n_levels

    @property
    def prior_sds(self) -> Array:
        return np.where(np.arange(len(self.shape)) < self.n_levels, _LEVEL_SD, self.shape_sd)

    def check(self, curves: Curves) -> None:
        if not self.has_errors:
            super().check(curves)
        elif curves.errors is None:
            raise DataError("The fit was made with known errors, and these curves have none. Give them error= too.")

    def at(self, positions: Array) -> Array:
        """σ²(t)."""
        if not len(self.shape):
            return np.full(len(positions), self.variance)
        return self.variance * np.exp(self.basis.sparse_design(positions) @ (self.modes @ self.shape)) + self.floor

    def relative(self, positions: Array, errors: Array | None) -> Array:
        return (self.at(positions) + (0.0 if errors is None else errors**2)) / self.typical

    def centred(self, positions: Array, errors: Array | None) -> Self:
        """With ``typical`` taken from these observations."""
        return replace(self, typical=self.typical * float(np.exp(np.log(self.relative(positions, errors)).mean())))

    def update(self, climb: Climb, precision: float) -> None:
        fitted, varies = climb.parameters.noise_variance * climb.space.scale**2, self.varies
        floor = self.floor or varies * _FLOOR * fitted * self.share * (self.levels.min() / self.variance)
        profile = Profile(climb, replace(self, floor=float(floor)))
        # EM has scaled all the variances alike, but known errors stay as they are.
        variance = max(self.variance + fitted - self.typical, 0.1 * self.variance)
        point = np.append(math.log(variance if self.has_errors else fitted * self.share), self.shape)
        profile.move(point)
        for remaining in reversed(range(4)):
            information, before = profile.information(), profile.noise.shape_sd
            if varies:
                profile.learn_smoothness(information, point)
            settled = not remaining or abs(math.log(profile.noise.shape_sd / before)) < 0.2
            point = profile.maximise(point, information, precision if settled else 0.5)
            if settled:
                break

    def term(self, noise_sd: Any, space: Space, curves: Curves, add_normal: AddNormal) -> tuple[Any, Any]:
        variance = noise_sd**2 * pt.ones(len(curves.times))
        if len(self.shape):
            modes = self.basis.sparse_design(space.positions(curves.times)) @ self.modes
            precision = modes.T @ modes / 4 + np.diag(self.prior_sds**-2)
            shape = add_normal("noise_shape", "noise_step", self.prior_sds, self.shape, precision)
            variance = variance * pt.exp(pt.dot(modes, shape)) + self.floor / space.scale**2
        if curves.errors is None:
            return pt.sqrt(variance), noise_sd
        sds = pt.sqrt(variance + (curves.errors / space.scale) ** 2)
        return sds, pt.exp(pt.mean(pt.log(sds)))

    def compiled(self, space: Space, curves: Curves, rows: Array) -> tuple[Variances, Array]:
        known = self.floor + (np.zeros(len(rows)) if curves.errors is None else curves.errors[rows] ** 2)
        spline = (Design.of(*self.basis.live(space.positions(curves.times[rows]))), np.ascontiguousarray(self.modes))
        return Variances(*spline, known / space.scale**2, self.prior_sds, curves.errors is not None), self.shape

    def drawn(self, variances: Array, read: Callable[..., Array], space: Space, curves: Curves) -> tuple[Array, Draws]:
        shapes = read("noise_shape", len(self.shape)) if len(self.shape) else np.empty((len(variances), 0))
        positions, pairs = space.positions(curves.times), zip(variances * space.scale**2, shapes, strict=True)
        draws = [replace(self, variance=float(v), shape=shape).centred(positions, curves.errors) for v, shape in pairs]
        return np.array([one.typical for one in draws]) / space.scale**2, draws

    def centre(self, draws: Any) -> Noise:
        variance, typical = np.median([(one.variance, one.typical) for one in draws], axis=0).tolist()
        return replace(self, variance=variance, shape=np.mean([one.shape for one in draws], axis=0), typical=typical)

    def log_priors(self) -> dict[str, float]:
        return {"noise_shape": -0.5 * np.sum((self.shape / self.prior_sds) ** 2)} if len(self.shape) else {}

    def functions(self, positions: Array) -> dict[str, Array]:
        return {"noise_profile": self.at(positions)} if self.varies else {}

    def variance_draws(self, estimate: float, draws: Array) -> Array:
        """Beside known errors, σ² is only a part of what the draws measure."""
        return estimate * (draws / estimate) ** (1 / max(min(self.share, 1.0), 0.05)) if self.has_errors else draws

    def describe(self, sds: Array) -> str:
        varying = f"; the sd varies with time, from {sds.min():.3g} to {sds.max():.3g}" if len(self.shape) else ""
        return (", beyond the known errors" if self.has_errors else "") + varying


def _random_walk_modes(basis: Basis, positions: Array) -> Array:
    """Independent N(0, sd²) amounts of these make a random walk of the coefficients, with steps of that sd."""
    if basis.periodic:
        identity = np.eye(basis.size)
        steps = identity - np.roll(identity, 1, axis=0)
        values, vectors = np.linalg.eigh(steps.T @ steps)
        # The symmetric root, since pairs of equal eigenvalues leave eigh free to differ between machines.
        modes = ((vectors[:, 1:] / np.sqrt(values[1:])) @ vectors[:, 1:].T) @ np.linalg.qr(steps.T[:, 1:])[0]
    else:
        modes = np.tri(basis.size, basis.size - 1, -1)
    return modes - basis.sparse_design(positions).mean(axis=0) @ modes


class Profile:
    """A point is log σ², then the shape. Each evaluation moves the climb there."""

    def __init__(self, climb: Climb, noise: HeteroscedasticNoise) -> None:
        self.climb, self.noise, self.rows = climb, noise, climb.rows(inliers=True)
        self.included = climb.statistics.included[self.rows.curve]
        self.design = noise.basis.sparse_design(self.rows.positions)
        self.modes = np.column_stack([np.ones(noise.basis.size), noise.modes])

    def move(self, point: Array) -> None:
        level = math.log(self.noise.typical)
        variance = math.exp(np.clip(point[0], level - _REACH, level + _REACH))
        noise = replace(self.noise, variance=variance, shape=point[1:].clip(-_REACH, _REACH))
        self.noise = noise.centred(self.rows.positions, self.rows.curves.errors)
        self.climb.refit(self.noise.typical / self.climb.space.scale**2, noise=self.noise)

    def _terms(self) -> tuple[Array, Array, Array]:
        """Each whitened departure and loading, and how the row's log variance moves with log σ²(t)."""
        parameters, own, errors = self.climb.parameters, self.noise.at(self.rows.positions), self.rows.curves.errors
        whole = own if errors is None else own + errors**2
        sds = np.sqrt(parameters.noise_variance * whole / self.noise.typical / self.rows.precisions)
        return *self.rows.whitened(parameters.columns, sds), (own - self.noise.floor) / whole

    def gradient(self) -> Array:
        (departures, loadings, shares), climb = self._terms(), self.climb
        columns = np.column_stack([-departures, loadings])
        moments = Moments.of(climb.statistics, climb.parameters, climb.tails).products
        squares = np.sum(columns * times_by_curve(moments, self.rows.curve, columns), axis=1)
        slopes = 0.5 * self.included * (squares - self.rows.counts)
        # What the likelihood does not explain of the slope in the typical σ² is due to a penalty that scales with it.
        slopes += (climb.variance_slope() - slopes.sum()) / len(slopes)
        return self.modes.T @ (self.design.T @ (slopes * shares))

    def information(self) -> Array:
        _, loadings, shares = self._terms()
        scatter = latents(self.climb.statistics, self.climb.parameters, JOINT).score_scatter
        leverage = np.sum(loadings * times_by_curve(scatter, self.rows.curve, loadings), axis=1)
        weights = 0.5 * self.included * (shares * (1 - leverage) * self.rows.precisions) ** 2
        return self.modes.T @ (self.design.T @ self.design.multiply(weights[:, None])).toarray() @ self.modes

    def learn_smoothness(self, information: Array, point: Array) -> None:
        """The likeliest ``shape_sd`` under a quadratic likelihood, with the overall size of each σ² free."""
        free, rest = slice(1 + self.noise.n_levels), slice(1 + self.noise.n_levels, None)
        slope = information @ point + self.gradient()
        along_size = information[rest, free] @ np.linalg.pinv(information[free, free])
        values, vectors = np.linalg.eigh(information[rest, rest] - along_size @ information[free, rest])
        slope, variances = vectors.T @ (slope[rest] - along_size @ slope[free]), _SHAPE_SDS[:, None] ** 2
        spread = 1 + variances * values.clip(0)
        shape_sd = float(_SHAPE_SDS[np.argmax(np.sum(variances * slope**2 / spread - np.log(spread), axis=1))])
        values = np.linalg.eigvalsh(information[rest, rest]).clip(0)
        self.noise = replace(self.noise, shape_sd=shape_sd, df=float(np.sum(values / (values + shape_sd**-2))))

    def maximise(self, start: Array, information: Array, precision: float) -> Array:
        stiffness = np.append(0.0, self.noise.prior_sds**-2)
        root = linalg.cholesky(information + np.diag(stiffness) + np.eye(len(start)))
        steps = linalg.solve_triangular(root, np.eye(len(start)))

        def loss(whitened: Array) -> tuple[float, Array]:
            point = start + steps @ whitened
            self.move(point)
            return 0.5 * stiffness @ point**2 - self.climb.value, -steps.T @ (self.gradient() - stiffness * point)

        options = {"maxfun": 60, "gtol": precision, "ftol": 1e-13}
        best = start + steps @ optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options).x
        self.move(best)
        return best
