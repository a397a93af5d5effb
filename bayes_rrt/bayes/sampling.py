"""NUTS by nutpie, for each of the three ways to write the model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._progress import notice
from .._support import Array
from ..core.parameters import Draws
from ..core.penalty import make_penalty
from ..core.priors import given_distributions
from ..core.settings import tails_of
from ..em.solver import Objective
from ..kernels.expectation import NO_RECORD, NO_WEIGHTS
from ..kernels.jit import entry_point
from ..kernels.mixture import Tails
from ..kernels.penalty import Penalty
from ..kernels.posterior import LOG_NU, LOG_SD, LOG_TAU, Data, Geometry, log_posterior, unpack
from ..observation.problem import Problem
from ..robust.estimate import Estimate
from .draws import Sample, groups_of, read_sample, sampler_statistics
from .geometry import starting_geometry, whitened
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
    objective = Objective(problem.statistics, tails_of(problem.settings), make_penalty(problem.space, smoothing))
    check_prior(prior, start, objective.information(start))
    if latent == "none" and problem.weighs_points and problem.settings.tails == "separate":
        latent = "weights"  # the same posterior, in a form that the graph has
    if latent == "none" and not (given_distributions(problem.settings.priors) or problem.weighs_points):
        return _sample_marginal(objective, starting_geometry(objective, start, smoothing, prior), prior, run)
    return _sample_graph(problem, fitted, latent, run)


def marginal_density(objective: Objective, prior: ScaledPrior) -> Any:
    """``density(x, geometry)`` gives the log posterior and its gradient."""
    fixed = _fixed_arguments(objective, prior)
    return lambda x, geometry: log_posterior(x, geometry, *fixed)


def _fixed_arguments(objective: Objective, prior: ScaledPrior) -> tuple[ScaledPrior, Penalty | None, Data, Tails]:
    statistics = objective.statistics
    data = Data(statistics.packed, statistics.counts, statistics.n_observations, NO_WEIGHTS, NO_RECORD)
    extra = prior.extra if prior.extra.smoothing.any() or len(prior.effect_precision) else None
    return prior, extra, data, objective.tails


def _threads_pay(objective: Objective, geometry: Geometry) -> bool:
    """On a cheap gradient, threads lose more to the interpreter lock than they gain."""
    return objective.statistics.packed.features.size * len(geometry.origin) > _THREADED_WORK


def _sample_marginal(objective: Objective, geometry: Geometry, prior: ScaledPrior, run: Run) -> Sample:
    with quiet_import():
        from nutpie.compiled_pyfunc import from_pyfunc

    geometry = whitened(geometry, marginal_density(objective, prior))
    size, fixed = geometry.whitening.shape[1], (geometry, *_fixed_arguments(objective, prior))
    density = entry_point(log_posterior, np.zeros(size), *fixed)

    def start(seed: int) -> Array:
        return np.random.default_rng(seed).normal(0, _START_SPREAD, (size,))

    compiled = from_pyfunc(
        size,
        lambda: lambda x: density(np.ascontiguousarray(x, float), *fixed),
        lambda *seeds: lambda x: {"x": x},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=start,
    )
    groups = _nuts(compiled, run, None if _threads_pay(objective, geometry) else 1)
    drawn = np.array(groups["posterior"]["x"]).reshape(-1, size)
    points, _, columns = map(np.array, zip(*(unpack(x, geometry, prior) for x in drawn), strict=True))
    coefficients, effects = np.split(columns, [columns.shape[2] - len(prior.effect_precision)], axis=2)
    nu = np.exp(points[:, LOG_NU]) if prior.free_nu else np.full(len(points), geometry.nu)
    learned = roughness_names(prior, coefficients.shape[2] - 1)
    roughness = {name: np.exp(points[:, LOG_TAU + group]) for group, name in enumerate(learned)}
    parameters = Draws(coefficients, np.exp(2 * points[:, LOG_SD]), nu, effects)
    return Sample(run.chains, parameters, sampler_statistics(groups["sample_stats"]), roughness)


def _sample_graph(problem: Problem, fitted: Estimate, latent: str, run: Run) -> Sample:
    if run.progressbar:
        notice(f"compiling the PyMC graph for latent={latent!r}, up to a minute.")
    with quiet_import():
        import nutpie

        from .graph import build

    model = build(problem, fitted, latent)
    # The jitter is U(-1, 1). Outside whitened coordinates, it would throw a function far from the fit.
    jittered = {
        variable
        for variable in model.free_RVs
        if not {"basis", "noise_step", "constant_effect"} & set(model.named_vars_to_dims.get(variable.name, ()))
        or model.rvs_to_values[variable].name.endswith("_whitened__")
    }
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=jittered)
    return read_sample(problem, fitted.parameters, _nuts(compiled, run, None))


def _nuts(compiled: Any, run: Run, cores: int | None) -> dict[str, Any]:
    import nutpie

    trace = nutpie.sample(
        compiled,
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=cores,
        seed=run.seed,
        target_accept=run.target_accept,
        progress_bar=run.progressbar,
        save_warmup=False,
    )
    groups = groups_of(trace)
    densities = groups["sample_stats"]["logp"].values
    if densities.shape != (run.chains, run.draws) or np.isnan(densities).any():
        raise KeyboardInterrupt  # nutpie swallows the interrupt and hands back ragged chains
    return groups
