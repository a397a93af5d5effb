"""NUTS by nutpie, for each of the three ways to write the model."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from ..core.parameters import Draws, Parameters
from ..core.penalty import make_penalty
from ..core.problem import Problem
from ..core.settings import is_smoothed, weight_law
from ..em.solver import Objective
from ..kernels.expectation import NO_WEIGHTS
from ..kernels.posterior import LOG_NU, LOG_SD, LOG_TAU, Geometry, log_posterior, unpack
from .geometry import starting_geometry, whitened
from .prior import ScaledPrior, check_prior, scaled_prior
from .stacks import quiet_import

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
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


class Sample(NamedTuple):
    """Arrays run over all chains' draws, chain by chain."""

    parameters: Draws  # loadings in the sampler's own rotation
    statistics: dict[str, Array]  # (chains, draws)
    roughness: dict[str, Array]  # τ, where it was learned
    weights: Array | None = None  # (draws, 2, curves), where NUTS drew them
    scores: Array | None = None  # (draws, curves, d), likewise


def sample(problem: Problem, start: Parameters, strengths: Array, latent: str, run: Run) -> Sample:
    prior = scaled_prior(problem, start, strengths)
    objective = Objective(problem.statistics, weight_law(problem.settings), make_penalty(problem.space, strengths))
    check_prior(prior, start, objective.information(start))
    if latent == "none":
        return _sample_marginal(objective, starting_geometry(objective, start, strengths, prior), prior, run)
    return _sample_graph(problem, start, prior, latent, run)


def marginal_density(objective: Objective, prior: ScaledPrior) -> Any:
    """``density(x, geometry)`` gives the log posterior and its gradient."""
    statistics = objective.statistics
    data = (statistics.packed, statistics.counts, statistics.n_observations, objective.law, NO_WEIGHTS)
    return lambda x, geometry: log_posterior(x, geometry, prior, data)


def _threads_pay(objective: Objective, geometry: Geometry) -> bool:
    """On a cheap gradient, threads lose more to the interpreter lock than they gain."""
    return objective.statistics.packed.features.size * len(geometry.origin) > _THREADED_WORK


def _sample_marginal(objective: Objective, geometry: Geometry, prior: ScaledPrior, run: Run) -> Sample:
    with quiet_import():
        from nutpie.compiled_pyfunc import from_pyfunc

    density = marginal_density(objective, prior)
    geometry = whitened(geometry, density)
    size = geometry.whitening.shape[1]

    def start(seed: int) -> Array:
        return np.random.default_rng(seed).normal(0, _START_SPREAD, (size,))

    compiled = from_pyfunc(
        size,
        lambda: partial(density, geometry=geometry),
        lambda *seeds: lambda x: {"x": x},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=start,
    )
    values, statistics = _nuts(compiled, run, None if _threads_pay(objective, geometry) else 1)
    points, _, coefficients = map(np.array, zip(*(unpack(x, geometry, prior) for x in values["x"]), strict=True))
    nu = np.exp(points[:, LOG_NU]) if prior.free_nu else np.full(len(points), geometry.nu)
    learned = ["mean_roughness", "loading_roughness"][: min(2, coefficients.shape[2]) * prior.free_tau]
    roughness = {name: np.exp(points[:, LOG_TAU + group]) for group, name in enumerate(learned)}
    return Sample(Draws(coefficients, np.exp(2 * points[:, LOG_SD]), nu), statistics, roughness)


def _sample_graph(problem: Problem, start: Parameters, prior: ScaledPrior, latent: str, run: Run) -> Sample:
    if run.progressbar:
        print(f"bayes-rrt: compiling the PyMC graph for latent={latent!r}, up to a minute.", file=sys.stderr)
    with quiet_import():
        import nutpie

        from .graph import build

    model = build(problem, start, prior, latent)
    free = {variable.name for variable in model.free_RVs}
    # The jitter is U(-1, 1). On the loadings or on rough modes it would throw a chain far from the fit.
    still = {"loadings", "loading_modes", "mean_modes"}
    if is_smoothed(problem.settings):
        still.add("mean_coefficients")
    compiled = nutpie.compile_pymc_model(
        model,
        jitter_rvs={model[name] for name in free - still},
        var_names=sorted(free | ({"mean_coefficients", "loadings"} & set(model.named_vars))),
    )
    values, statistics = _nuts(compiled, run, None)
    mean, size = values["mean_coefficients"][..., None], len(values["noise_sd"])
    coefficients = np.concatenate([mean, values["loadings"]], axis=2) if "loadings" in values else mean
    parameters = Draws(coefficients, values["noise_sd"] ** 2, values.get("nu", np.full(size, start.nu)))
    roughness = {name: value for name, value in values.items() if name.endswith("_roughness")}
    weights = None
    if "weight" in values:
        weights = np.stack([values["weight"], values.get("score_weight", values["weight"])], axis=1)
    return Sample(parameters, statistics, roughness, weights, values.get("z"))


def _nuts(compiled: Any, run: Run, cores: int | None) -> tuple[dict[str, Array], dict[str, Array]]:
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
    statistics = {ours: np.array(trace.sample_stats[theirs]) for theirs, ours in _STATISTICS.items()}
    if statistics["lp"].shape != (run.chains, run.draws) or np.isnan(statistics["lp"]).any():
        raise KeyboardInterrupt  # nutpie swallows the interrupt and hands back ragged chains
    values = {name: np.array(variable) for name, variable in trace.posterior.data_vars.items()}
    return {name: value.reshape(-1, *value.shape[2:]) for name, value in values.items()}, statistics
