"""What ArviZ's predictive checks, sensitivity analysis and LOO need beyond the stored draws."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support import Array, xr
from ..core.parameters import Draws
from ..core.statistics import PART
from ..limits import MAX_CELLS, check_size
from ..observation.problem import Problem
from .draws import Sample
from .groups import averages, dataset, observed_data, subjects_by_draw
from .predictive import simulated_values
from .stacks import arviz, as_idata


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
