"""The user's priors on the standardised scale, in the form that both the PyMC graph and NUTS use.

Each function's coefficients are Normal. In the eigenvectors of the roughness matrix (its *modes*) they are
independent, with precision 1/sd² + roughness/τ². A given α is τ² = 1/(2α); ``smoothing="auto"`` puts a
log-normal prior on τ, one for the mean and one for all loadings. With no smoothing given, EM's α stands.

Under joint t tails the loadings' sd is proportional to σ. Scaling Ξ, σ and the weights together barely changes
the likelihood, so an independent prior's volume, which grows as scale^(pd), would inflate every eigenvalue.
"""

from __future__ import annotations

import math

import numpy as np

from .._support import Array
from ..core.parameters import Draws, Parameters
from ..core.penalty import make_penalty
from ..core.problem import Problem
from ..core.settings import given_strengths, is_smoothed, learns_smoothing, working_nu
from ..errors import DataError, FitWarning, warn
from ..kernels.posterior import ScaledPrior

# EM chooses the loadings' α as if the scores and the rotation were known. As a prior it would be too tight, and
# would pull down the scale that a t model's scatter parameters share.
_LOOSER = 0.7


def scaled_prior(problem: Problem, start: Parameters, fitted: Array) -> ScaledPrior:
    """``fitted`` are EM's strengths, which serve where no smoothing was given."""
    settings, space, values = problem.settings, problem.space, problem.curves.values
    priors, basis, d = settings.priors, space.basis, start.n_components
    center = float(np.median(values)) if priors.center is None else priors.center
    unit = (priors.scale or _spread(problem)) / space.scale
    noise = priors.noise_scale / space.scale if priors.noise_scale else math.sqrt(start.noise_variance)
    tied = settings.tails == "joint" and working_nu(settings) < math.inf and priors.loading_sd < math.inf
    roughness, modes = np.zeros(basis.size), np.eye(basis.size)
    if is_smoothed(settings):
        roughness, modes = np.linalg.eigh(basis.roughness)
        roughness[: basis.n_unpenalised] = 0.0
    free_tau = settings.smoothing == "auto"
    tau_law = (math.log(unit * priors.roughness_median), priors.roughness_log_sd)
    if free_tau:
        strengths = np.zeros(d + 1)
    elif learns_smoothing(settings):  # where EM has found a straight line, the posterior may still bend
        strengths = np.minimum(
            fitted * np.append(1.0, np.full(d, _LOOSER)), 0.5 * math.exp(-2 * (tau_law[0] - tau_law[1]))
        )
    else:
        strengths = given_strengths(settings, d) * space.penalty_unit
    common = np.array([strengths[0], strengths[1:].min() if d else 0.0])
    return ScaledPrior(
        center=(center - space.level) / space.scale - space.pilot,
        modes=np.ascontiguousarray(modes),
        roughness=roughness,
        precision=(unit * np.array([priors.mean_sd, priors.loading_sd])) ** -2.0,
        stiffness=2 * common,
        extra=make_penalty(space, np.append(0.0, strengths[1:] - common[1])),
        noise_sd=noise * priors.noise_sd,
        tied_variance=noise**2 * tied,
        nu_law=(priors.nu_shape, priors.nu_rate),
        tau_law=tau_law,
        free_nu=settings.nu == "auto",
        free_tau=free_tau,
    )


def _spread(problem: Problem) -> float:
    """The sd for Normal values. A high quantile, since a peak may hold few of the observations."""
    departures = np.abs(problem.curves.values - np.median(problem.curves.values))
    middle, high = np.quantile(departures, [0.5, 0.9])
    return float(min(high / 1.645, 20 * middle) or high / 1.645 or problem.space.scale)


def _base_precision(prior: ScaledPrior, variances: Array) -> Array:
    """(len(variances), 2): 1/sd² at each σ²."""
    ratios = prior.tied_variance / variances if prior.tied_variance else np.ones(len(variances))
    return prior.precision * np.column_stack([np.ones(len(variances)), ratios])


def check_prior(prior: ScaledPrior, parameters: Parameters, information: Array) -> None:
    """Warn when the data insist on something that the prior all but rules out."""
    columns = parameters.n_components + 1
    sizes = np.abs(parameters.coefficients)
    sizes[:, 0] = np.abs(parameters.coefficients[:, 0] - prior.center)
    precision = _base_precision(prior, np.array([parameters.noise_variance]))[0, np.minimum(np.arange(columns), 1)]
    variance = np.diag(np.linalg.inv(information + 1e-9 * np.eye(len(information)))).reshape(-1, columns)
    excess = (sizes * np.sqrt(precision / (1 + precision * variance))).max(axis=0)
    found = {"mean_sd": excess[0], "loading_sd": excess[1:].max(initial=0)}
    found["noise_sd"] = math.sqrt(parameters.noise_variance) / prior.noise_sd
    for name, distance in found.items():
        if distance > 5:
            warn(
                f"The EM estimate lies {distance:.0f} prior standard deviations out, so the prior will pull on the "
                f"posterior. Unless you mean it to, raise Priors.{name}.",
                FitWarning,
            )


def prior_draws(problem: Problem, prior: ScaledPrior, d: int, size: int, rng: np.random.Generator) -> Draws:
    """Of unequal α_k, the smallest serves every component here."""
    if not (prior.precision.all() and prior.noise_sd < math.inf):
        raise DataError("Flat priors cannot be drawn from. Give finite values in Priors.")
    stiffness = np.exp(-2 * rng.normal(*prior.tau_law, (size, 2))) if prior.free_tau else prior.stiffness[None]
    variances = rng.normal(0, prior.noise_sd, size) ** 2
    precision = _base_precision(prior, variances)[:, None] + prior.roughness[:, None] * stiffness[:, None]
    precision = precision[..., np.minimum(np.arange(d + 1), 1)]
    coefficients = prior.modes @ (rng.standard_normal((size, len(prior.modes), d + 1)) / np.sqrt(precision))
    coefficients[..., 0] += prior.center
    shape, rate = prior.nu_law
    nu = rng.gamma(shape, 1 / rate, size) if prior.free_nu else np.full(size, working_nu(problem.settings))
    return Draws(coefficients, variances, nu)
