"""NUTS by nutpie, for each of the three ways to write the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._display import notice
from .._support import Array
from ..core.parameters import Draws, Parameters
from ..core.penalty import make_penalty
from ..core.priors import given_distributions
from ..core.settings import tails_of
from ..em.solver import Objective
from ..kernels.count_posterior import count_log_posterior, scores_at
from ..kernels.expectation import NO_RECORD, NO_WEIGHTS
from ..kernels.jit import entry_point
from ..kernels.mixture import Tails
from ..kernels.penalty import Penalty
from ..kernels.posterior import LOG_NU, LOG_SD, LOG_TAU, N_SCALARS, Data, Geometry, log_posterior, unpack
from ..kernels.row_posterior import row_log_posterior, unpack_with_noise
from ..observation.problem import Problem
from ..robust.estimate import Estimate
from .densities import Measurement, counts_of, starting_geometry, whitened
from .draws import Sample, groups_of, read_sample, sampler_statistics
from .prior import ScaledPrior, check_prior, roughness_names, scaled_prior
from .stacks import quiet_import

_START_SPREAD = 2.0  # posterior standard deviations, so that R-hat can see chains that have not met
_THREADED_WORK = 560_000  # features x curves x parameters


@dataclass(frozen=True)
class Run:
    draws: int
    tune: int
    chains: int
    seed: int
    target_accept: float
    progressbar: bool


def sample(problem: Problem, fitted: Estimate, latent: str, run: Run) -> Sample:
    start, smoothing = fitted.parameters, fitted.smoothing
    prior = scaled_prior(problem, start, smoothing)
    noisy, penalty = problem.outcomes.noisy, make_penalty(problem.space, smoothing)
    working = problem if noisy.all() else problem.at(start, afresh=True)
    objective = Objective(working.statistics, tails_of(problem.settings), penalty, noise_fixed=not noisy.any())
    check_prior(prior, start, objective.information(start))
    has_two_weights = fitted.share is not None or (problem.weighs_points and problem.settings.tails == "separate")
    if latent == "none" and has_two_weights:
        latent = "weights"  # the same posterior, in a form that the graph has
    if latent != "none" or given_distributions(problem.settings.priors) or noisy.any() != noisy.all():
        return _sample_graph(problem, fitted, latent, run)
    geometry = starting_geometry(objective, start, smoothing, prior)
    if not noisy.any():
        return _sample_counts(working, start, whitened(geometry, marginal_density(objective, prior)), prior, run)
    if not problem.weighs_points:
        return _sample_marginal(objective, geometry, prior, run)
    if (measurement := Measurement.of(problem, start, geometry, prior)) is None:
        return _sample_graph(problem, fitted, latent, run)
    return _sample_rows(problem, measurement, prior, run)


def marginal_density(objective: Objective, prior: ScaledPrior) -> Any:
    """``density(x, geometry)`` gives the log posterior and its gradient."""
    fixed = _fixed_arguments(objective, prior)
    return lambda x, geometry: log_posterior(x, geometry, *fixed)


def _fixed_arguments(objective: Objective, prior: ScaledPrior) -> tuple[ScaledPrior, Penalty | None, Data, Tails]:
    statistics = objective.statistics
    data = Data(statistics.packed, statistics.counts, statistics.n_observations, NO_WEIGHTS, NO_RECORD)
    return prior, _extra(prior), data, objective.tails


def _extra(prior: ScaledPrior) -> Penalty | None:
    return prior.extra if prior.extra.smoothing.any() or len(prior.effect_precision) else None


def _sample_marginal(objective: Objective, geometry: Geometry, prior: ScaledPrior, run: Run) -> Sample:
    geometry = whitened(geometry, marginal_density(objective, prior))
    # On a cheap gradient, threads lose more to the interpreter lock than they gain.
    cores = None if objective.statistics.packed.features.size * len(geometry.origin) > _THREADED_WORK else 1
    fixed = (geometry, *_fixed_arguments(objective, prior))
    drawn, statistics = _compiled_nuts(log_posterior, fixed, np.empty(0), run, cores)
    points, _, columns = map(np.array, zip(*(unpack(x, geometry, prior) for x in drawn), strict=True))
    return _as_sample(points, columns, geometry, prior, statistics, run)


def _sample_rows(problem: Problem, measurement: Measurement, prior: ScaledPrior, run: Run) -> Sample:
    further, last = np.zeros(len(measurement.depths.rows)), np.arange(-N_SCALARS - len(measurement.noise.prior_sds), 0)
    fixed = (prior, _extra(prior), *measurement[:3])
    geometry = whitened(measurement.geometry, lambda x, own: row_log_posterior(x, own, *fixed), len(further))
    drawn, statistics = _compiled_nuts(row_log_posterior, (geometry, *fixed), further, run, None)
    unpacked = (unpack_with_noise(x, geometry, prior, measurement.noise) for x in drawn)
    points, columns = map(np.array, zip(*((point[last], own) for point, _, _, own, _, _ in unpacked), strict=True))
    found = _as_sample(points, columns, geometry, prior, statistics, run)
    reported, shapes = found.parameters.noise_variance, points[:, :-N_SCALARS]
    variances, noises = problem.noise.drawn(reported, lambda *_: shapes, problem.space, problem.modelled)
    return found._replace(parameters=found.parameters._replace(noise_variance=variances), noises=noises)


def _sample_counts(problem: Problem, start: Parameters, geometry: Geometry, prior: ScaledPrior, run: Run) -> Sample:
    (data, geometry), size, nu = counts_of(problem, start, geometry, prior), geometry.whitening.shape[1], start.nu
    thetas, free = np.transpose([(own.family.dispersion, own.family.n_parameters) for own in problem.outcomes])
    further = np.append(-0.5 * np.log(thetas[free > 0]), np.zeros(len(data.roots) * start.n_components))
    fixed = (geometry, prior, _extra(prior), data)
    drawn, statistics = _compiled_nuts(count_log_posterior, fixed, further, run, None, keeps_further=True)
    points, _, columns = map(np.array, zip(*(unpack(x, geometry, prior) for x in drawn), strict=True))
    scores = np.array([scores_at(x, point, data.roots) for x, point in zip(drawn, points, strict=True)])
    thetas = np.tile(thetas, (len(drawn), 1))
    thetas[:, free > 0] = np.exp(-2 * drawn[:, size : size + int(free.sum())])
    found = _as_sample(points, columns, geometry, prior, statistics, run)
    if nu < np.inf:
        weights = np.random.default_rng([run.seed, 2]).gamma((nu + scores.shape[2]) / 2, 2 / (nu + (scores**2).sum(2)))
        found = found._replace(weights=np.broadcast_to(weights[:, None], (len(drawn), 2, weights.shape[1])))
    draws = found.parameters._replace(dispersions=thetas) if free.any() else found.parameters
    return found._replace(scores=scores, parameters=draws)


def _compiled_nuts(
    kernel: Any, fixed: tuple[Any, ...], further: Array, run: Run, cores: int | None, keeps_further: bool = False
) -> tuple[Array, dict[str, Array]]:
    """Draws of the whitened coordinates. ``fixed`` starts with their geometry; ``further`` are the other starts."""
    with quiet_import():
        from nutpie.compiled_pyfunc import from_pyfunc

    size = fixed[0].whitening.shape[1]
    kept = size + keeps_further * len(further)
    density = entry_point(kernel, np.zeros(size + len(further)), *fixed)

    def start(seed: int) -> Array:
        return np.append(np.random.default_rng(seed).normal(0, _START_SPREAD, size), further)

    densities = (size + len(further), lambda: lambda x: density(np.ascontiguousarray(x, float), *fixed))
    outputs = (lambda *seeds: lambda x: {"x": x[:kept].copy()}, [np.dtype(float)], [(kept,)], ["x"])
    compiled = from_pyfunc(*densities, *outputs, make_initial_point_fn=start)
    groups = _nuts(compiled, run, cores)
    return np.array(groups["posterior"]["x"]).reshape(-1, kept), sampler_statistics(groups["sample_stats"])


def _as_sample(
    points: Array, columns: Array, geometry: Geometry, prior: ScaledPrior, statistics: dict[str, Array], run: Run
) -> Sample:
    coefficients, effects = np.split(columns, [columns.shape[2] - len(prior.effect_precision)], axis=2)
    nu = np.exp(points[:, LOG_NU]) if prior.free_nu else np.full(len(points), geometry.nu)
    learned = roughness_names(prior, coefficients.shape[2] - 1)
    roughness = {name: np.exp(points[:, LOG_TAU + group]) for group, name in enumerate(learned)}
    return Sample(run.chains, Draws(coefficients, np.exp(2 * points[:, LOG_SD]), nu, effects), statistics, roughness)


def _sample_graph(problem: Problem, fitted: Estimate, latent: str, run: Run) -> Sample:
    if run.progressbar:
        notice(f"compiling the PyMC graph for latent={latent!r}, up to a minute.")
    with quiet_import():
        import nutpie

        from .graph import build

    model = build(problem, fitted, latent)
    # The jitter is U(-1, 1). Outside whitened coordinates, it would throw a function far from the fit.
    of_functions, dims = {"basis", "noise_step", "constant_effect"}, model.named_vars_to_dims
    jittered = {own for own in model.free_RVs if of_functions.isdisjoint(dims.get(own.name, ()))}
    jittered |= {own for own in model.free_RVs if model.rvs_to_values[own].name.endswith("_whitened__")}
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=jittered)
    return read_sample(problem, fitted.parameters, _nuts(compiled, run, None))


def _nuts(compiled: Any, run: Run, cores: int | None) -> dict[str, Any]:
    import nutpie

    options = {name: getattr(run, name) for name in ("draws", "tune", "chains", "seed", "target_accept")}
    groups = groups_of(nutpie.sample(compiled, cores=cores, progress_bar=run.progressbar, save_warmup=False, **options))
    densities = groups["sample_stats"]["logp"].values
    if densities.shape != (run.chains, run.draws) or np.isnan(densities).any():
        raise KeyboardInterrupt  # nutpie swallows the interrupt and hands back ragged chains
    return groups
