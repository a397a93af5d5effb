"""The graph's free variables: their priors, where they start, and the coordinates in which they are sampled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._support import Array
from ..core.latents import latents
from ..core.likelihood import mean_information
from ..core.parameters import Parameters
from ..core.priors import describe, given_distributions
from ..core.settings import is_smoothed, tails_of, working_nu
from ..kernels.posterior import LOADINGS, MEAN
from ..observation.imputation import for_weights
from ..observation.problem import Problem
from . import distributions, plain
from .prior import ScaledPrior, effect_sds, starting_log_tau
from .transforms import Borrowed, Conditional, LogRatio, Relative, Whitened, WhitenedLoadings, whitening_steps

_DIMS = (("basis",), ("basis", "component"))


def _variable(
    name: str,
    label: str,
    dist: Callable[..., Any],
    logp: Callable[..., Any],
    parameters: Sequence[Any],
    start: Array,
    dims: tuple[str, ...],
    transform: Any,
    unit: Any,
) -> Any:
    """A variable that starts at the EM estimate, since PyMC's default of Ξ = 0 is a saddle.

    ``initval=`` would do as much, but then ``pm.compute_log_likelihood`` and ``pm.do`` refuse the model.
    ``unit`` is for the transform alone. Left to derive ``logp``, PyMC would hand that the inner variable's inputs.
    """
    count, inputs = len(parameters), [*parameters] if unit is None else [*parameters, unit]
    variable = pm.CustomDist.dist(
        *inputs,
        dist=lambda *given: dist(*given[:count]),
        logp=lambda value, *given: logp(value, *given[:count]),
        support_point=lambda *_: pt.as_tensor(start),
        shape=start.shape,
        class_name=label,
    )
    if isinstance(transform, Relative) and unit is not None:
        transform.position = variable.owner.inputs.index(unit)
    return pm.modelcontext(None).register_rv(variable, name, dims=dims, default_transform=transform)


@dataclass(frozen=True, eq=False)
class Variables:
    """Each method adds to the model in context. A ``textbook`` graph has PyMC's own coordinates."""

    problem: Problem
    start: Parameters
    smoothing: Array  # EM's
    prior: ScaledPrior
    textbook: bool

    def noise_sd(self) -> Any:
        if not self.problem.outcomes.noisy.any():
            return pt.constant(math.sqrt(self.start.noise_variance), dtype="float64")
        scale, start = self.problem.space.scale, math.sqrt(self.start.noise_variance * self.problem.noise_unit)
        if "noise_sd" in self._distributions:
            return pm.Deterministic("noise_sd", self._given("noise_sd", "sigma", np.array(start)) / scale)
        if self.prior.noise_sd == math.inf:
            return pm.HalfFlat("noise_sd")
        return pm.HalfNormal("noise_sd", self.prior.noise_sd)

    def normal(self, name: str, dimension: str, sd: float | Array, start: Array, precision: Array) -> Any:
        """For a part of the measurement."""
        transform = None if self.textbook else Whitened(start, whitening_steps(precision, np.empty(0)))
        pm.modelcontext(None).add_coord(dimension, np.arange(len(start)))
        sds = pt.as_tensor(np.full(len(start), sd))
        return _correlated_normal(name, 0.0, None, sds, start, (dimension,), transform, None)

    def positive(self, name: str, dimension: str, start: Array) -> Any:
        """With a flat prior, for an unknown whose density is part of the likelihood."""

        def dist() -> Any:  # nothing that is simulated depends on these draws
            return pm.Exponential.dist(1 / start)

        pm.modelcontext(None).add_coord(dimension, np.arange(len(start)))
        return _variable(name, "HalfFlat", dist, pt.zeros_like, [], start, (dimension,), LogRatio(), None)

    def scores(self, columns: Any, weight: Any) -> Any:
        """(curves, d), for values whose likelihood cannot be integrated over them. ``weight`` is (curves,)."""
        problem, start = self.problem, self.start
        shape = (len(problem.curves), start.n_components)
        if self.textbook:
            return pm.Normal("z", 0.0, weight[:, None] ** -0.5, dims=("curve", "component"))
        working = problem.at(start, afresh=True)
        inner = plain.inner_from_features(working.statistics, columns, math.sqrt(start.noise_variance))
        inner *= (working.working.weights * problem.statistics.included)[:, None, None]
        precision = inner + weight[:, None, None] * np.eye(shape[1] + 1)

        def dist(weight: Any) -> Any:
            return pm.Normal.dist(0.0, weight[:, None] ** -0.5, shape=shape)

        def logp(value: Any, weight: Any) -> Any:
            return pm.logp(dist(weight), value)

        dims, transform = ("curve", "component"), Conditional(shape[1])
        return _variable("z", "Normal", dist, logp, [weight], np.zeros(shape), dims, transform, precision)

    def nu(self) -> Any:
        if "nu" in self._distributions:
            return self._given("nu", "nu", np.array(min(self.start.nu, 50.0)))
        return pm.Gamma("nu", *self.prior.nu_prior) if self.prior.free_nu else working_nu(self.problem.settings)

    def coefficients(self, noise_sd: Any) -> Any:
        """(p, 1 + d): θ, then Ξ."""
        columns = [self._function(MEAN, noise_sd)[:, None]]
        if self.start.n_components:
            columns.append(self._function(LOADINGS, noise_sd))
        if (extra := self.prior.extra).smoothing.any():
            axes = columns[1] @ principal_axes(columns[1], extra.gram)[1]
            pm.Potential("unequal_smoothing", -pt.sum(extra.smoothing[1:] * axes * pt.dot(extra.roughness, axes)))
        return pt.concatenate(columns, axis=1)

    def effects(self) -> Any:
        """(p, q): of the standardised covariates."""
        model, prior, start = pm.modelcontext(None), self.prior, self.start.effects
        constant, sds, parts = prior.extra.constant, effect_sds(prior), []
        model.add_coord("effect", np.arange(len(constant)))
        if not constant.all():
            model.add_coord("varying_effect", np.flatnonzero(~constant))
            precision = (prior.modes / np.mean(sds[:, ~constant] ** 2, axis=1)) @ prior.modes.T
            transform = self._whitened(MEAN, start[:, ~constant], precision, np.eye(len(start)))
            dims, sd = ("basis", "varying_effect"), pt.as_tensor(sds[:, ~constant])
            varying = start[:, ~constant]
            parts.append(_correlated_normal("varying_effects", 0.0, prior.modes, sd, varying, dims, transform, None))
        if constant.any():
            edges = self.problem.space.basis.edges  # a constant effect is one number for each outcome
            sizes, values = np.diff(edges), start[edges[:-1]][:, constant].ravel()
            model.add_coord("constant_effect", np.flatnonzero(np.tile(constant, len(sizes))))
            sd = pt.as_tensor((sds[edges[:-1]][:, constant] / np.sqrt(sizes)[:, None]).ravel())
            steps = np.eye(len(values)) / math.sqrt(self._information.sum() / len(sizes))
            transform = None if self.textbook else Whitened(values, steps)
            level = _correlated_normal("constant_effects", 0.0, None, sd, values, ("constant_effect",), transform, None)
            parts.append(level.reshape((len(sizes), -1))[np.repeat(np.arange(len(sizes)), sizes)])
        effects = pt.concatenate(parts, axis=1)[:, np.argsort(np.argsort(constant, kind="stable"))]
        return pm.Deterministic("effect_coefficients", effects, dims=("basis", "effect"))

    def weights(self, nu: Any, noise_sd: Any, coefficients: Any) -> tuple[Any, Any]:
        """The noise's weight and the scores'."""
        problem = self.problem
        found = latents(for_weights(problem, self.start), self.start, tails_of(problem.settings))
        weight = self._weight("weight", nu, found.noise_weight, noise_sd**2 / self.start.noise_variance)
        if problem.settings.tails == "joint":
            return weight, weight
        root, size = problem.space.basis.gram_root, None
        if self.start.n_components:
            size = pt.sum(pt.dot(root, coefficients[:, 1:]) ** 2) / np.sum((root @ self._start_of(LOADINGS)) ** 2)
        return weight, self._weight("score_weight", nu, found.score_weight, size)

    @cached_property
    def _distributions(self) -> dict[str, Any]:
        return given_distributions(self.problem.settings.priors)

    @cached_property
    def _information(self) -> Array:
        """About the mean, and roughly about any loading too."""
        return mean_information(self.problem.statistics, self.start)

    def _weight(self, name: str, nu: Any, start: Array, unit: Any) -> Any:
        if self.textbook:
            return pm.Gamma(name, nu / 2, nu / 2, dims="curve")

        def dist(nu: Any) -> Any:
            return pm.Gamma.dist(nu / 2, nu / 2, shape=start.shape)

        def logp(value: Any, nu: Any) -> Any:
            return pm.logp(dist(nu), value)

        nu, start = pt.as_tensor(nu, dtype="float64"), np.where(self.problem.statistics.included, start.clip(1e-200), 1)
        return _variable(name, "Gamma", dist, logp, [nu], start, ("curve",), LogRatio(), unit)

    def _function(self, group: int, noise_sd: Any) -> Any:
        """The mean's coefficients, or the loadings."""
        prior, settings = self.prior, self.problem.settings
        name, short = ("loadings", "loading") if group else ("mean_coefficients", "mean")
        stiffness = pm.LogNormal(f"{short}_roughness", *prior.tau_prior) ** -2 if prior.free_tau else None
        unit = None
        if group == LOADINGS and settings.tails == "joint":
            unit = noise_sd / math.sqrt(self.start.noise_variance)
        if ("loadings" if group else "mean") in self._distributions:
            return pm.Deterministic(name, self._given_function(group, stiffness, unit), dims=_DIMS[group])

        def precision(variance: Any, stiffness: Any) -> Any:
            base = max(prior.precision[group], 1e-30)
            if group == LOADINGS and prior.anchor_variance:
                base *= prior.anchor_variance / variance
            return base + stiffness * prior.roughness[:, group]

        by_mode = precision(noise_sd**2, prior.stiffness[group] if stiffness is None else stiffness)
        usual = precision(self.start.noise_variance, self._usual_stiffness(group))
        sd = pt.as_tensor(by_mode**-0.5)[:, None] if group else pt.as_tensor(by_mode**-0.5)
        center, value = (0.0 if group else prior.center), self._start_of(group)
        if settings.smoothing is None or not is_smoothed(settings):
            transform = self._whitened(group, value, (prior.modes * usual) @ prior.modes.T, np.eye(len(usual)))
            return _correlated_normal(name, center, prior.modes, sd, value, _DIMS[group], transform, unit)

        if prior.free_tau:  # each mode is measured in its own conditional sd, or τ would form a funnel with it
            information = np.diag(prior.modes.T @ self._information @ prior.modes)
            squeeze = pt.sqrt((information + usual) / (information + precision(self.start.noise_variance, stiffness)))
            unit = (squeeze[:, None] if group else squeeze) * (1.0 if unit is None else unit)
        value = prior.modes.T @ (value - center)
        transform = self._whitened(group, value, np.diag(usual), prior.modes)
        modal = _correlated_normal(f"{short}_modes", 0.0, None, sd, value, _DIMS[group], transform, unit)
        return pm.Deterministic(name, center + pt.dot(prior.modes, modal), dims=_DIMS[group])

    def _start_of(self, group: int) -> Array:
        return self.start.coefficients[:, 1:] if group else self.start.coefficients[:, 0]

    def _usual_stiffness(self, group: int) -> float:
        if self.prior.free_tau:
            return math.exp(-2 * starting_log_tau(self.prior, self.smoothing)[group])
        return self.prior.stiffness[group]

    def _whitened(self, group: int, start: Array, precision: Array, frame: Array, scale: float = 1.0) -> Any:
        """For a variable that holds the coefficients in ``frame``, times ``scale``."""
        if self.textbook:
            return None
        loadings = frame.T @ self.start.coefficients[:, 1:]
        steps = whitening_steps(frame.T @ self._information @ frame + precision, loadings)
        if group == MEAN or self.start.n_components == 1:
            return Whitened(0.0 if group else start, scale * steps)
        return WhitenedLoadings(scale * steps, np.linalg.svd(np.linalg.solve(steps, loadings), compute_uv=False))

    def _given_function(self, group: int, stiffness: Any, unit: Any) -> Any:
        """Under the user's own distribution, which the roughness penalty multiplies."""
        space, basis = self.problem.space, self.problem.space.basis
        offset = 0.0 if group else space.level + space.scale * space.pilot
        start = offset + space.scale * self._start_of(group)
        precision = self._usual_stiffness(group) * basis.roughness + 1e-2 * basis.gram
        whitened = self._whitened(group, start, precision, np.eye(basis.size), space.scale)
        field, name = ("loadings", "xi") if group else ("mean", "theta")
        variable = self._given(field, name, start, _DIMS[group], whitened, unit)
        if is_smoothed(self.problem.settings):
            stiffness = self.prior.stiffness[group] if stiffness is None else stiffness
            whole = variable / space.scale if group else (variable - space.level) / space.scale
            cost = stiffness * pt.sum(whole * pt.dot(basis.roughness, whole))
            if self.prior.free_tau:
                cost -= (start.size - start.size // basis.size * basis.n_unpenalised) * pt.log(stiffness)
            pm.Potential(f"{name}_smoothing", -0.5 * cost)
        return (variable - offset) / space.scale

    def _given(
        self, field: str, name: str, start: Array, dims: tuple[str, ...] = (), unbounded: Any = None, unit: Any = None
    ) -> Any:
        distribution, bounds, start = distributions.bounds_and_start(field, self._distributions[field], start)
        label, transform = describe(self._distributions[field]).split("(")[0], unbounded
        if bounds is not None or unbounded is None:
            transform, unit = bounds and Borrowed(bounds, distribution), None
        dist, logp = partial(distributions.repeated, distribution, ()), partial(pm.logp, distribution)
        return _variable(name, label, dist, logp, [], start, dims, transform, unit)


def _correlated_normal(
    name: str, center: Any, modes: Array | None, sd: Any, start: Array, dims: tuple[str, ...], transform: Any, unit: Any
) -> Any:
    """``center + modes @ Normal(0, sd)``, with the sum itself as the free variable."""
    modes = np.eye(len(start)) if modes is None else modes

    def dist(sd: Any) -> Any:
        return center + pt.dot(modes, pm.Normal.dist(0.0, sd, shape=start.shape))

    def logp(value: Any, sd: Any) -> Any:
        return pm.logp(pm.Normal.dist(0.0, sd), pt.dot(modes.T, value - center))

    unit = None if transform is None else unit
    return _variable(name, "Normal", dist, logp, [sd], start, dims, transform, unit)


def principal_axes(loadings: Any, gram: Array) -> tuple[Any, Any]:
    """Eigenvalues, falling, and the rotation to them."""
    values, vectors = pt.linalg.eigh(loadings.T @ pt.dot(gram, loadings))
    return values[::-1], vectors[:, ::-1]
