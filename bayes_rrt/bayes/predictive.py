"""Predictive checks: curves simulated at the observed times, their groups for ArviZ, and leave-one-out."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support import Array, xr
from ..core.latents import latents
from ..core.nested import MORE_DEGREES, Nested, roots_of
from ..core.parameters import Draws
from ..core.settings import tails_of
from ..core.statistics import PART
from ..data.curves import Curves
from ..data.ragged import curve_of_rows, sizes_of
from ..limits import MAX_CELLS, check_size
from ..observation.imputation import for_weights
from ..observation.problem import Problem
from .draws import Sample
from .groups import averages, dataset, observed_data, subjects_by_draw
from .stacks import arviz, as_idata


def replicate(problem: Problem, draws: Draws, rng: np.random.Generator, own_weights: bool) -> list[Curves]:
    check_size(draws.size * len(problem.curves.values), MAX_CELLS, "Simulated observations", "Ask for fewer draws.")
    return [problem.family.replicate(own, problem.curves) for own in simulated_values(problem, draws, rng, own_weights)]


def simulated_values(problem: Problem, draws: Draws, rng: np.random.Generator, own_weights: bool) -> Iterator[Array]:
    """A data set for each draw, with new scores and noise, and new weights or each curve's own."""
    curves, space, n = problem.modelled, problem.space, len(problem.curves)
    design, curve = space.design(curves.times), curve_of_rows(curves)
    relative = problem.noise.relative(space.positions(curves.times), curves.errors)
    of_weights = for_weights(problem, draws.one(0)) if own_weights else problem.statistics
    for index in range(draws.size):
        parameters = draws.one(index)
        coefficients, variance, nu, effects = parameters
        if own_weights:
            own = latents(of_weights, parameters, tails_of(problem.settings))
            weights = np.stack([own.noise_weight, own.score_weight])
        elif nu < math.inf:
            weights = rng.gamma(nu / 2, 2 / nu, (1 + (problem.settings.tails == "separate"), n)).clip(1e-100)
        else:
            weights = np.ones((1, n))
        scores = rng.standard_normal((n, parameters.n_components)) / np.sqrt(weights[-1, :, None])
        if (subjects := problem.statistics.subjects) is not None:
            of_subjects, share = np.ones(subjects.max() + 1), draws.share_at(index)
            if own_weights:
                by_curve, of_subjects = Nested.at(of_weights, parameters, share).weights
                scores, weights = scores * np.sqrt(weights[-1] / by_curve)[:, None], by_curve[None]
            elif nu < math.inf:
                of_subjects = rng.gamma((nu + MORE_DEGREES) / 2, 2 / (nu + MORE_DEGREES), len(of_subjects))
            shared, (between, within) = rng.standard_normal((len(of_subjects), len(share))), roots_of(share)
            scores = (shared / np.sqrt(of_subjects)[:, None] @ between)[subjects] + scores @ within
        departures = (design @ coefficients[:, 1:] * scores[curve]).sum(axis=1)
        if effects.size:
            departures += (design @ effects * problem.statistics.covariates[curve]).sum(axis=1)
        trajectories = space.values(design, coefficients[:, 0]) + space.scale * departures
        noise = space.scale * rng.standard_normal(len(curve)) * np.sqrt(variance * relative / weights[0, curve])
        values = problem.family.recorded(problem.outcomes.restored(trajectories + noise, curves), problem.curves)
        for family, rows in problem.readings.discrete(problem.outcomes.with_dispersions(draws.dispersions_at(index))):
            eta = problem.outcomes.restored(trajectories, curves, "model")[rows]
            values[rows] = family.simulate(rng, eta, sizes_of(problem.curves)[rows])
        yield values


def on_kept_draws(groups: dict[str, Any]) -> tuple[dict[str, Any], Array]:
    """Every group cut down to the draws that kept their per-curve values, and those draws' positions."""
    posterior = groups["posterior"]
    kept = groups.get("curve_posterior", posterior)["draw"].values
    cut = {name: group.sel(draw=kept) if "draw" in group.dims else group for name, group in groups.items()}
    if "curve_posterior" in cut:
        cut["posterior"] = cut["posterior"].assign(cut.pop("curve_posterior").data_vars)
    return cut, (posterior.sizes["draw"] * np.arange(posterior.sizes["chain"])[:, None] + kept).ravel()


def predictive_group(problem: Problem, sample: Sample, rng: np.random.Generator, own: bool, by_curve: bool) -> Any:
    """Laid out like ``observed_data``. With ``own``, each curve keeps its weight."""
    observed = observed_data(problem, by_curve)["observed"]
    check_size(sample.parameters.size * observed.size, MAX_CELLS, "Simulated numbers", "Lower curve_draws.")
    replicates = simulated_values(problem, sample.parameters, rng, own)
    values = np.array([averages(problem, values) if by_curve else values for values in replicates])
    if not by_curve and not problem.outcomes.noisy.any():
        values = values.astype(np.int64)
    return dataset(problem, {"observed": (observed.dims, values)}, sample.chains).assign_coords(observed.coords)


def _log_likelihoods(problem: Problem, draws: Draws, chains: int) -> Iterator[Array]:
    """(chains, draws, curves), for a bounded number of curves at a time."""
    if problem.statistics.subjects is not None:
        each = [own for _, own in subjects_by_draw(problem, Sample(chains, draws, {}, {}), np.arange(draws.size))]
        yield np.reshape(each, (chains, draws.size // chains, -1))
        return
    for part in np.array_split(np.arange(len(problem.curves)), -(-len(problem.curves) // PART)):
        own = problem.of_curves(part)
        each = [own.with_dispersions(draws.dispersions_at(k)).log_densities(draws.one(k)) for k in range(draws.size)]
        yield np.reshape(each, (chains, -1, len(part)))


def leave_one_out(problem: Problem, draws: Draws, posterior: Any, stored: Array | None) -> tuple[Array, Array]:
    """Each curve's elpd and Pareto k from all the draws, whose log-likelihoods may not have been ``stored``."""
    az, found = arviz(), []
    # ArviZ 0.23 would otherwise take the scale from its settings; ArviZ 1 has only this one.
    options = {"scale": "log"} if az.__version__.startswith("0.") else {}
    for by_chain in _log_likelihoods(problem, draws, posterior.sizes["chain"]) if stored is None else [stored]:
        likelihood = xr.Dataset({"observed": (("chain", "draw", "curve"), by_chain)})
        idata = as_idata({"posterior": posterior, "log_likelihood": likelihood})
        result = az.loo(idata, pointwise=True, **options)
        found.append([result.elpd_i if hasattr(result, "elpd_i") else result.loo_i, result.pareto_k])
    elpd, pareto_k = np.hstack([np.array(pair) for pair in found])
    return elpd, pareto_k
