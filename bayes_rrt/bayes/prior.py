"""The user's priors on the standardised scale, in the form that both the PyMC graph and NUTS use.

Each function's coefficients are Normal. In the eigenvectors of the roughness matrix (its *modes*) they are
independent, with precision 1/sd² + roughness/τ². A given α is τ² = 1/(2α); ``smoothing="auto"`` puts a
log-normal prior on τ, one for the mean and one for all loadings. With no smoothing given, EM's α stands.

Under joint t tails the loadings' sd is proportional to σ. Scaling Ξ, σ and the weights together barely changes
the likelihood, so an independent prior's volume, which grows as scale^(pd), would inflate every eigenvalue.
"""

import math
from dataclasses import replace

import numpy as np

from .._support import Array, linalg
from ..core.basis import Basis
from ..core.parameters import Draws, Parameters
from ..core.penalty import make_penalty
from ..core.priors import given_distributions
from ..core.settings import by_outcome, given_smoothing, is_smoothed, learns_smoothing, working_nu
from ..data.ragged import outcome_codes
from ..errors import DataError, FitWarning, warn
from ..kernels.penalty import penalty_and_gradient
from ..kernels.posterior import LOADINGS, MEAN, ScaledPrior
from ..observation.problem import Problem
from .draws import Sample

# EM chooses the loadings' α as if the scores and the rotation were known. As a prior it would be too tight, and
# would pull down the scale that a t model's scatter parameters share.
_LOOSER = 0.7
SHARE_DEGREES = 3.0  # of the Student-t prior in subjects.py; for one component, 95% of its icc lies under 0.91


def scaled_prior(problem: Problem, start: Parameters, fitted: Array) -> ScaledPrior:
    """``fitted`` are EM's smoothing parameters, which serve where no smoothing was given."""
    settings, space, codes = problem.settings, problem.space, outcome_codes(problem.curves)
    priors, basis, d = settings.priors, space.basis, start.n_components
    values = [problem.modelled.values[codes == outcome.code] for outcome in problem.outcomes]
    centers = [np.median(own) if priors.center is None else priors.center for own in values]
    spreads = (own.family.spread(values[own.code]) or space.scale for own in problem.outcomes)
    unit = (priors.scale or max(spreads)) / space.scale
    noise = priors.noise_scale / space.scale if priors.noise_scale else math.sqrt(start.noise_variance)
    distributions = given_distributions(priors)  # the Normal priors that these replace are flat here
    numbers = {"mean": priors.mean_sd, "loadings": priors.loading_sd}
    sds = [math.inf if name in distributions else sd for name, sd in numbers.items()]
    scaled = settings.tails == "joint" and working_nu(settings) < math.inf and sds[LOADINGS] < math.inf
    roughness, modes = _modes(basis) if is_smoothed(settings) else (np.zeros(basis.size), np.eye(basis.size))
    free_tau = settings.smoothing == "auto"
    tau_prior = (math.log(unit * priors.roughness_median), priors.roughness_log_sd)
    # Where EM has found a straight line, the posterior may still bend.
    looser, stiffest = np.append(1.0, np.full(d, _LOOSER)), 0.5 * math.exp(-2 * (tau_prior[0] - tau_prior[1]))
    if space.smoothing_by_outcome is not None:  # their α are in the space, and any τ is a factor that they share
        relative = space.relative_smoothing.copy()
        learned = [learns_smoothing(own) for own in by_outcome(settings, problem.curves.outcomes)]
        relative[:, :2] *= fitted[[0, -1]]
        relative[learned, :2] = np.minimum(relative[learned, :2] * [1.0, _LOOSER], stiffest)
        space, tau_prior = replace(space, smoothing_by_outcome=relative), (0.5 * math.log(0.5), tau_prior[1])
        smoothing = np.full(d + 1, float(not free_tau))
    elif free_tau:
        smoothing = np.zeros(d + 1)
    elif learns_smoothing(settings):
        smoothing = np.minimum(fitted * looser, stiffest)
    else:
        smoothing = given_smoothing(settings, d) * space.penalty_unit
    penalty = make_penalty(space, smoothing)
    common = np.array([smoothing[0], smoothing[1:].min() if d else 0.0])
    return ScaledPrior(
        center=(np.repeat(centers, np.diff(basis.edges)) - space.level) / space.scale - space.pilot,
        modes=np.ascontiguousarray(modes),
        roughness=roughness[:, None] * penalty.relative,
        precision=(unit * np.array(sds)) ** -2.0,
        stiffness=2 * common,
        extra=penalty._replace(smoothing=np.append(0.0, smoothing[1:] - common[1])),
        # A constant effect is one number, though it fills p coefficients.
        effect_precision=(unit * priors.mean_sd) ** -2.0
        / np.where(space.constant_effects, basis.size / len(values), 1),
        noise_sd=math.inf if "noise_sd" in distributions else noise * priors.noise_sd,
        anchor_variance=noise**2 * scaled,
        nu_prior=(priors.nu_shape, priors.nu_rate),
        tau_prior=tau_prior,
        free_nu=settings.nu == "auto",
        free_tau=free_tau,
    )


def starting_log_tau(prior: ScaledPrior, smoothing: Array) -> Array:
    """EM's choice for the mean and for the loadings, within reach of the prior."""
    middle, spread = prior.tau_prior
    return (-0.5 * np.log(2 * smoothing[[0, -1]].clip(1e-300))).clip(middle - spread, middle + 3 * spread)


def _modes(basis: Basis) -> tuple[Array, Array]:
    """The roughness of each, and the modes as columns. None reaches from one outcome to another."""
    found = [np.linalg.eigh(block.roughness) for block in basis.blocks]
    for (roughness, _), block in zip(found, basis.blocks, strict=True):
        roughness[: block.n_unpenalised] = 0.0
    return np.concatenate([roughness for roughness, _ in found]), linalg.block_diag(*(modes for _, modes in found))


def _base_precision(prior: ScaledPrior, variances: Array) -> Array:
    """(len(variances), 2): 1/sd² at each σ²."""
    ratios = prior.anchor_variance / variances if prior.anchor_variance else np.ones(len(variances))
    return prior.precision * np.column_stack([np.ones(len(variances)), ratios])


def check_prior(prior: ScaledPrior, parameters: Parameters, information: Array) -> None:
    """Warn when the data insist on something that the prior all but rules out."""
    columns = parameters.n_components + 1
    sizes = np.abs(parameters.coefficients)
    sizes[:, 0] = np.abs(parameters.coefficients[:, 0] - prior.center)
    precision = _base_precision(prior, np.array([parameters.noise_variance]))[0, np.minimum(np.arange(columns), 1)]
    variance = np.diag(np.linalg.inv(information + 1e-9 * np.eye(len(information))))
    variance = variance.reshape(len(sizes), -1)[:, :columns]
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


def _mode_precisions(prior: ScaledPrior, variances: Array, stiffness: Array, d: int) -> Array:
    """(draws, p, 1 + d), from σ² and from 1/τ² of shape (draws, 2)."""
    precision = _base_precision(prior, variances)[:, None] + prior.roughness[:, :2] * stiffness[:, None]
    return precision[..., np.minimum(np.arange(d + 1), LOADINGS)]


def prior_draws(problem: Problem, prior: ScaledPrior, d: int, size: int, rng: np.random.Generator) -> Sample:
    """The smallest of unequal α_k serves every component. A given distribution is drawn from with no penalty."""
    space, given = problem.space, given_distributions(problem.settings.priors)
    proper = {"mean": prior.precision[MEAN] > 0, "loadings": prior.precision[LOADINGS] > 0}
    proper["noise_sd"] = prior.noise_sd < math.inf
    if not all(is_proper or name in given for name, is_proper in proper.items()):
        raise DataError("Flat priors cannot be drawn from. Give finite values in Priors.")
    drawn = {}
    if given:
        from . import distributions

        shapes = {"mean": (space.basis.size,), "loadings": (space.basis.size, d)}
        drawn = {name: distributions.draw(name, own, shapes.get(name, ()), size, rng) for name, own in given.items()}
    stiffness = np.exp(-2 * rng.normal(*prior.tau_prior, (size, 2))) if prior.free_tau else prior.stiffness[None]
    sds = drawn["noise_sd"] / space.scale if "noise_sd" in drawn else rng.normal(0, prior.noise_sd, size)
    sds = sds if problem.outcomes.noisy.any() else np.ones(size)
    precision = _mode_precisions(prior, sds**2, stiffness, d).clip(1e-30)
    coefficients = prior.modes @ (rng.standard_normal((size, len(prior.modes), d + 1)) / np.sqrt(precision))
    coefficients[..., 0] += prior.center
    if "mean" in drawn:
        coefficients[..., 0] = (drawn["mean"] - space.level) / space.scale - space.pilot
    if "loadings" in drawn:
        coefficients[..., 1:] = drawn["loadings"] / space.scale
    shape, rate = prior.nu_prior
    nu = rng.gamma(shape, 1 / rate, size) if prior.free_nu else np.full(size, working_nu(problem.settings))
    taus = {name: stiffness[:, group] ** -0.5 for group, name in enumerate(roughness_names(prior, d))}
    effects = prior.modes @ (rng.standard_normal((size, *effect_sds(prior).shape)) * effect_sds(prior))
    for rows in space.basis.slices:
        effects[:, rows, prior.extra.constant] = effects[:, rows, prior.extra.constant].mean(axis=1, keepdims=True)
    thetas = np.column_stack([own.family.prior_dispersions(rng, size) for own in problem.outcomes])
    draws = Draws(coefficients, sds**2, drawn.get("nu", nu), effects, thetas)
    if problem.statistics.subjects is not None:
        draws = draws.with_subjects(np.tril(rng.standard_t(SHARE_DEGREES, (size, d, d))))
    return Sample(1, draws, {}, taus)


def effect_sds(prior: ScaledPrior) -> Array:
    """(p, q): of each mode of each effect. A constant effect is the average of such coefficients."""
    return (prior.effect_precision.clip(1e-30) + 2 * prior.roughness[:, 2:] * prior.extra.effects) ** -0.5


def roughness_names(prior: ScaledPrior, d: int) -> list[str]:
    return ["mean_roughness", "loading_roughness"][: 1 + (d > 0)] if prior.free_tau else []


def top_level(problem: Problem, prior: ScaledPrior) -> ScaledPrior:
    """Without any roughness penalty that was learned from the data, for power-scaling.

    Such a penalty is a middle level of the hierarchy, like the scores' distribution. It alone holds the rough modes,
    whose squares add to the eigenvalues, so to scale it would show a conflict for any data.
    """
    if not learns_smoothing(problem.settings):
        return prior
    extra = prior.extra._replace(smoothing=0 * prior.extra.smoothing)
    return prior._replace(roughness=0 * prior.roughness, extra=extra)


def log_priors(problem: Problem, prior: ScaledPrior, sample: Sample) -> dict[str, Array]:
    """Each draw's log prior density by variable, up to a constant. The loadings must be as they were drawn."""
    (coefficients, variances, nu, effects), space = sample.parameters[:4], problem.space
    size, d = len(nu), coefficients.shape[2] - 1
    found, stiffness = {}, np.tile(prior.stiffness, (size, 1))
    for group, name in enumerate(roughness_names(prior, d)):
        log_tau = np.log(sample.roughness[name]) if name in sample.roughness else np.full(size, prior.tau_prior[0])
        found[name] = -log_tau - 0.5 * ((log_tau - prior.tau_prior[0]) / prior.tau_prior[1]) ** 2
        stiffness[:, group] = np.exp(-2 * log_tau)
    precision = _mode_precisions(prior, variances, stiffness, d)
    modal = prior.modes.T @ (coefficients - np.outer(prior.center, np.eye(1, d + 1)))
    # The loadings are taken in the unit that σ sets for them. Power-scaling that volume would pass for a conflict.
    volume = _mode_precisions(prior._replace(anchor_variance=0.0), variances, stiffness, d)
    terms = 0.5 * (np.log(np.where(volume > 0, volume, 1.0)) - precision * modal**2).sum(axis=1)
    own = variances * [noise.share for noise in sample.noises or [problem.noise]]  # beyond any known errors
    found["mean"] = terms[:, 0]
    if problem.outcomes.noisy.any():
        found["noise_sd"] = -0.5 * own / prior.noise_sd**2
    found |= sample.by_noise(lambda noise: noise.log_priors())
    if d:
        found["loadings"] = terms[:, 1:].sum(axis=1)
    if prior.extra.smoothing.any():
        found["loadings"] -= [penalty_and_gradient(prior.extra, draw.copy())[0] for draw in coefficients]
    if effects.size:
        found["effects"] = -0.5 * np.sum((prior.modes.T @ effects / effect_sds(prior)) ** 2, axis=(1, 2))
    if (entries := sample.factor_entries) is not None:
        found["factor_entries"] = -(SHARE_DEGREES + 1) / 2 * np.log1p(entries**2 / SHARE_DEGREES).sum(axis=1)
    if prior.free_nu:
        found["nu"] = (prior.nu_prior[0] - 1) * np.log(nu) - prior.nu_prior[1] * nu
    values = {"mean": space.level + space.scale * (coefficients[..., 0] + space.pilot), "nu": nu}
    values |= {"loadings": space.scale * coefficients[..., 1:], "noise_sd": space.scale * np.sqrt(own)}
    for name, distribution in given_distributions(problem.settings.priors).items():
        from . import distributions

        if name in found:
            penalty = 0.0 if name == "nu" else found[name]
            found[name] = penalty + distributions.log_density(distribution, values[name]).reshape(size, -1).sum(axis=1)
    return found
