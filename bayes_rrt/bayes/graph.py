"""The scale-mixture hierarchy as an ordinary PyMC model.

    u_i ~ Gamma(ν/2, rate ν/2)     z_i | u_i ~ N(0, I/u_i)     x_i | z_i, u_i ~ N(B_i(θ + Ξz_i), σ²I/u_i)

Free variables are on the standardised scale. The deterministics and the log-likelihood are in the user's units.
"""

from __future__ import annotations

import math
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._support import Array
from ..core.parameters import Parameters
from ..core.problem import Problem
from ..core.settings import is_smoothed, weight_law, working_nu
from ..data.curves import curve_of_rows
from ..errors import DataError
from ..kernels.mixture import GIVEN
from .ops import CurveLogDensity
from .prior import ScaledPrior
from .stacks import GRID_SIZE, curve_coordinate, time_coordinate


def build(problem: Problem, start: Parameters, prior: ScaledPrior, latent: str) -> pm.Model:
    space, d = problem.space, start.n_components
    grid = space.design(space.grid(GRID_SIZE))
    coords = {
        "curve": curve_coordinate(problem.curves),
        "time": time_coordinate(space),
        "basis": np.arange(space.basis.size),
        **({"component": np.arange(d)} if d else {}),
    }
    with pm.Model(coords=coords) as model:
        flat = prior.noise_sd == math.inf
        noise_sd = pm.HalfFlat("noise_sd") if flat else pm.HalfNormal("noise_sd", prior.noise_sd)
        coefficients = _coefficients(problem, prior, noise_sd, start)
        nu = pm.Gamma("nu", *prior.nu_law) if prior.free_nu else working_nu(problem.settings)
        weighted = latent != "none" and working_nu(problem.settings) < math.inf
        weights = _weights(problem, nu) if weighted else None
        if latent == "all":
            _observe_points(problem, coefficients, noise_sd, weights, d)
        else:
            _observe_curves(problem, coefficients, noise_sd, nu, weights)

        pm.Deterministic("mean", space.level + space.scale * grid @ (coefficients[:, 0] + space.pilot), dims="time")
        pm.Deterministic("noise_variance", (space.scale * noise_sd) ** 2)
        if d:
            eigenvalues = _axes(coefficients[:, 1:], space.basis.gram)[0]
            pm.Deterministic("eigenvalues", space.eigenvalue_unit * eigenvalues, dims="component")
    return model


def _coefficients(problem: Problem, prior: ScaledPrior, noise_sd: Any, start: Parameters) -> Any:
    """(p, 1 + d): θ, then Ξ."""
    groups: list[tuple[str, str, tuple[str, ...], Any, Array]] = [
        ("mean_coefficients", "mean", ("basis",), prior.center, start.coefficients[:, 0])
    ]
    if start.n_components:
        groups.append(("loadings", "loading", ("basis", "component"), 0.0, start.coefficients[:, 1:]))
    columns = []
    for group, (name, short, dims, center, value) in enumerate(groups):
        base = max(prior.precision[group], 1e-30)
        if group and prior.tied_variance:
            base *= prior.tied_variance / noise_sd**2
        if not is_smoothed(problem.settings):
            columns.append(_normal(name, center, base**-0.5, value, dims))
            continue
        stiffness = prior.stiffness[group]
        if prior.free_tau:
            stiffness = pm.LogNormal(f"{short}_roughness", *prior.tau_law) ** -2
        sd = (base + stiffness * prior.roughness) ** -0.5
        if problem.settings.smoothing is None:
            columns.append(_correlated_normal(name, center, prior.modes, sd[:, None] if group else sd, value, dims))
            continue
        modal = _normal(f"{short}_modes", 0.0, sd[:, None] if group else sd, prior.modes.T @ (value - center), dims)
        columns.append(pm.Deterministic(name, center + pt.dot(prior.modes, modal), dims=dims))
    if prior.extra.strengths.any():
        axes = columns[1] @ _axes(columns[1], prior.extra.gram)[1]
        cost = prior.extra.strengths[1:] * axes * pt.dot(prior.extra.roughness, axes)
        pm.Potential("unequal_smoothing", -cost.sum())
    return pt.concatenate([columns[0][:, None], *columns[1:]], axis=1)


def _normal(name: str, mean: Any, sd: Any, start: Array, dims: tuple[str, ...]) -> Any:
    """A Normal variable that starts at the EM estimate, since PyMC's default of Ξ = 0 is a saddle.

    ``initval=`` would do as much, but then ``pm.compute_log_likelihood`` and ``pm.do`` refuse the model.
    """

    def dist(mean: Any, sd: Any, size: Any) -> Any:
        return pm.Normal.dist(mean, sd, size=size)

    def support_point(*_: Any) -> Any:
        return pt.as_tensor(start)

    return pm.CustomDist(name, mean, sd, dist=dist, support_point=support_point, shape=start.shape, dims=dims)


def _correlated_normal(name: str, center: Any, modes: Array, sd: Any, start: Array, dims: tuple[str, ...]) -> Any:
    """Like ``center + modes @ _normal(…)``, but with the coefficients themselves as the free variable."""

    def dist(sd: Any, size: Any) -> Any:
        return center + pt.dot(modes, pm.Normal.dist(0.0, sd, shape=start.shape))

    def logp(value: Any, sd: Any) -> Any:
        return pm.logp(pm.Normal.dist(0.0, sd), pt.dot(modes.T, value - center))

    def support_point(*_: Any) -> Any:
        return pt.as_tensor(start)

    return pm.CustomDist(name, sd, dist=dist, logp=logp, support_point=support_point, shape=start.shape, dims=dims)


def _axes(loadings: Any, gram: Array) -> tuple[Any, Any]:
    values, vectors = pt.linalg.eigh(loadings.T @ pt.dot(gram, loadings))
    return values[::-1], vectors[:, ::-1]


def _weights(problem: Problem, nu: Any) -> tuple[Any, Any]:
    """The noise's weight and the scores'."""
    weight = pm.Gamma("weight", nu / 2, nu / 2, dims="curve")
    separate = problem.settings.tails == "separate"
    return weight, pm.Gamma("score_weight", nu / 2, nu / 2, dims="curve") if separate else weight


def _observe_points(problem: Problem, coefficients: Any, noise_sd: Any, weights: Any, d: int) -> None:
    curves, space = problem.curves, problem.space
    counted = problem.statistics.counted[curve_of_rows(curves)]
    design, curve = space.design(curves.times[counted]), curve_of_rows(curves)[counted]
    noise_weight, score_weight = weights or (np.ones(len(curves)),) * 2
    fitted = pt.dot(design, coefficients[:, 0] + space.pilot)
    if d:
        scores = pm.Normal("z", 0.0, score_weight[:, None] ** -0.5, dims=("curve", "component"))
        fitted += (pt.dot(design, coefficients[:, 1:]) * scores[curve]).sum(axis=1)
    pm.modelcontext(None).add_coord("observation", np.arange(len(curve)))
    sd = space.scale * noise_sd * noise_weight[curve] ** -0.5
    pm.Normal("observed", space.level + space.scale * fitted, sd, observed=curves.values[counted], dims="observation")


def _observe_curves(problem: Problem, coefficients: Any, noise_sd: Any, nu: Any, weights: Any) -> None:
    """The observed variable stands for whole curves, so PyMC's pointwise log-likelihood is by curve."""
    statistics = problem.statistics
    law, given = (weight_law(problem.settings), np.empty((2, 0))) if weights is None else (GIVEN, pt.stack(weights))
    density = CurveLogDensity(statistics, law)(coefficients, noise_sd**2, nu, given)
    density -= statistics.sizes * math.log(problem.space.scale)
    if not statistics.counted.all():
        density *= statistics.counted
    observe_curves("observed", density, statistics.sizes)


def observe_curves(name: str, log_density: Any, sizes: Array) -> Any:
    return pm.CustomDist(name, log_density, logp=_given_density, random=_no_draws, observed=sizes, dims="curve")


def _given_density(value: Any, log_density: Any) -> Any:
    return log_density + pt.zeros_like(value)


def _no_draws(*_: Any, rng: Any = None, size: Any = None) -> NoReturn:
    raise DataError(
        "With the scores integrated out, PyMC cannot simulate curves. Use build(latent='all'), "
        "model.prior_predictive(curves) or posterior.predictive()."
    )
