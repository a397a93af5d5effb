"""Results put together from any sampler's draws, or from a saved file."""

import math
import os
import time
from dataclasses import replace
from typing import Any

import numpy as np

from .._docstrings import documented
from ..bayes.draws import Sample, central_parameters, identified
from ..bayes.groups import labelled_tree
from ..bayes.prior import log_priors, scaled_prior, top_level
from ..limits import MAX_CELLS, MAX_DRAWS, check_count, check_size
from ..observation.imputation import for_result
from ..observation.problem import Problem
from ..robust.estimate import Estimate
from ..robust.trimming import NoTrimming, Trimming
from ..storage import netcdf, records
from .fit import Fit
from .posterior import Posterior

_AUTO_CURVE_NUMBERS = 20_000_000  # 160 MB


def kept_draws(problem: Problem, found: Estimate, chains: int, draws: int, wanted: Any, sampled: bool) -> int:
    """How many draws a chain keep their per-curve values. Those that are ``sampled`` are all held for a while."""
    d = found.parameters.n_components
    per_draw = len(problem.curves) * (d + 2)
    if isinstance(wanted, str) and wanted == "auto":
        wanted = min(draws, max(_AUTO_CURVE_NUMBERS // (chains * per_draw), 1))
    kept = min(check_count(wanted, "curve_draws, unless 'auto',", 0, MAX_DRAWS), draws)
    numbers = draws * (found.parameters.coefficients.size + 50 * (d + 1) + per_draw * sampled) + kept * per_draw
    check_size(chains * numbers, 5 * MAX_CELLS, "Numbers to store", "Lower draws or curve_draws.")
    return kept


def _corrected(drawn: Sample, trimming: Trimming | NoTrimming) -> Sample:
    """As a reweighted fit is: trimming shrinks the variances, and magnifies the errors of the mean and the effects."""
    if isinstance(trimming, NoTrimming):
        return drawn
    (of_scores, of_noise), draws = trimming.factors, drawn.parameters
    coefficients, effects = draws.coefficients * math.sqrt(of_scores), draws.effects.copy()
    coefficients[..., 0] = draws.coefficients[..., 0]
    for functions in (coefficients[..., 0], effects):
        if functions.size:
            functions += (trimming.inflation - 1) * (functions - functions.mean(axis=0))
    draws = draws._replace(coefficients=coefficients, noise_variance=of_noise * draws.noise_variance, effects=effects)
    scores = None if drawn.scores is None else drawn.scores / math.sqrt(of_scores)
    return drawn._replace(parameters=draws, scores=scores)


def make_posterior(problem: Problem, found: Estimate, drawn: Sample, kept: int, seed: int, began: float) -> Posterior:
    densities = log_priors(problem, top_level(problem, scaled_prior(problem, found.parameters, found.smoothing)), drawn)
    if drawn.factors is not None:
        drawn = drawn._replace(parameters=drawn.parameters.with_subjects(drawn.factors))
    problem = problem.refreshed(noise=problem.noise.centre(drawn.noises))
    if drawn.parameters.dispersions.size:
        problem = problem.with_dispersions(np.median(drawn.parameters.dispersions, axis=0))
    drawn = identified(problem, _corrected(drawn, found.trimming), found.parameters)
    central = central_parameters(problem, drawn.parameters)
    problem = for_result(problem, central)
    in_sample = replace(problem, statistics=found.trimming.included(problem.statistics))
    tree = labelled_tree(in_sample, drawn, densities, kept, seed)
    center = replace(found, parameters=central, shrinkage=1.0, has_prior=False)
    center = replace(center, share=drawn.parameters.shares.mean(axis=0)) if drawn.parameters.shares.size else center
    em_noise = found.parameters.noise_variance
    posterior = Posterior(problem, time.perf_counter() - began, center, drawn.parameters, tree, em_noise)
    posterior._inspection.warn_of_serious()
    posterior._warn_of_doubts()
    return posterior


@documented()
def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read a result that ``save`` wrote. Nothing in the file is executed.

    path : str or path
        A file of this release or of any earlier one.

    >>> brt.ReducedRankT(2).fit(brt.datasets.elnino()).save("fit.nc")
    >>> brt.load("fit.nc").n_components
    2
    """
    return netcdf.read(path, _rebuild)


def _rebuild(record: records.Record) -> Fit | Posterior:
    problem = records.problem_of(record)
    estimate = records.estimate_of(record, problem)
    common = (for_result(problem, estimate.parameters), record.header["run_time"], estimate)
    earlier = {f"_{name}": record.header.get(name, True) for name in ("auto_is_normal", "assumes_independence")}
    if record.header["kind"] == "Posterior":
        draws, tree = records.draws_of(record), records.tree_of(record, problem)
        em_noise = record.header.get("em_noise_variance", record.header["noise_variance"])
        return Posterior(*common, draws, tree, em_noise, **earlier)
    return Fit(*common, **earlier)
