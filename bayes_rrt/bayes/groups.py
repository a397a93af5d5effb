"""The groups of ``idata``: identified quantities, with the user's labels and units."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._parallel import in_threads
from .._support import Array, xr
from ..core.latents import latents, weight_shape
from ..core.nested import Nested, Weights
from ..core.settings import tails_of
from ..core.statistics import Statistics
from ..data.ragged import curve_of_rows, outcome_codes
from ..kernels.latents import Randomness
from ..kernels.propagation import FINE, ROUGH
from ..observation.problem import Problem
from ..version import __version__
from .draws import Sample, central_parameters
from .stacks import GRID_SIZE, coordinates, curve_coordinate, grid_design, means_on_grid, time_coordinate

_DRAWS_A_JOB = 100  # fixed, so that the draws do not depend on the number of threads
Variables = dict[str, tuple[tuple[str, ...], Array]]  # dims after chain and draw; values by draw


def dataset(problem: Problem, variables: Variables, chains: int, **attrs: str) -> Any:
    data = {
        name: (("chain", "draw", *dims), values.reshape(chains, -1, *values.shape[1:]))
        for name, (dims, values) in variables.items()
        if values.size
    }
    found = xr.Dataset(data, attrs={"created_by": f"bayes-rrt {__version__}", **attrs})
    labels = coordinates(problem)
    if problem.space.terms is not None:
        labels["effect"] = np.array(problem.space.terms.labels, dtype=object)
    found = found.assign_coords({dim: labels.get(dim, np.arange(size)) for dim, size in found.sizes.items()})
    if "outcome" in found.dims and len({(own.space.start, own.space.stop) for own in problem.outcomes}) > 1:
        times = [time_coordinate(own.space) for own in problem.outcomes]
        return found.assign_coords(outcome_time=problem.outcomes.stacked(times, "time", axis=0))
    return found


def shared_variables(problem: Problem, sample: Sample) -> Variables:
    space, draws = problem.space, sample.parameters
    outcomes, loadings = problem.outcomes, draws.coefficients[..., 1:]
    norms = np.linalg.norm(space.basis.gram_root @ loadings, axis=1)
    designs = [grid_design(own.space) for own in outcomes]

    def functions(coefficients: Array, dimension: str) -> tuple[tuple[str, ...], Array]:
        each = [own.unit * designs[own.code] @ coefficients[:, own.block] for own in outcomes]
        return outcomes.stacked(each, "time", dimension)

    variances = draws.noise_variance[:, None] * [noise.shares for noise in sample.noises or [problem.noise]]
    shared: Variables = {
        "mean": outcomes.stacked(means_on_grid(problem, draws.coefficients[..., 0]), "time"),
        "components": functions(loadings / norms[:, None] / math.sqrt(space.width), "component"),
        "eigenvalues": (("component",), norms**2 * space.eigenvalue_unit),
    }
    # ArviZ takes no NaN, so an outcome that lacks noise has 0.
    if outcomes.noisy.any():
        shared["noise_variance"] = outcomes.stacked(list((variances * outcomes.noise_scales).T))
    for own in (own for own in outcomes if own.family.n_parameters and draws.dispersions.size):
        shared[f"dispersion{outcomes.suffix(own)}"] = ((), draws.dispersions[:, own.code])
    positions = np.concatenate([own.positions(own.space.grid(GRID_SIZE)) for own in outcomes])
    for name, values in sample.by_noise(lambda noise: noise.functions(positions)).items():
        parts = zip(outcomes, np.split(values, len(outcomes), axis=1), strict=True)
        shared[name] = outcomes.stacked([own.unit**2 * part for own, part in parts], "time")
    if space.terms is not None:
        shared["effects"] = functions(space.scale * draws.effects @ space.terms.effects.T, "effect")
    if draws.shares.size:
        shared["icc"] = ((), np.einsum("ka,kaa->k", norms**2, draws.shares) / np.sum(norms**2, axis=1))
    if problem.settings.nu == "auto":
        shared["nu"] = ((), draws.nu)
    for name, tau in sample.roughness.items():
        shared[name.replace("roughness", "smoothing")] = ((), 0.5 / tau**2 / space.penalty_unit)
    return shared


def observed_data(problem: Problem, by_curve: bool = True) -> Any:
    """By curve, or by subject if there are any, it lines up with the log-likelihood, as LOO-PIT needs."""
    curves, ids = problem.curves, curve_coordinate(problem.curves)
    if by_curve:
        unit = "curve" if problem.statistics.subjects is None else "subject"
        return xr.Dataset({"observed": (unit, averages(problem, curves.values))}, {unit: coordinates(problem)[unit]})
    places = {"observation": np.arange(len(curves.values)), "curve": ("observation", ids[curve_of_rows(curves)])}
    for name, labels in problem.outcomes.column(lambda: outcome_codes(curves)).items():
        places[name] = ("observation", np.array(labels.map(str), dtype=object))
    values = curves.values if problem.outcomes.noisy.any() else curves.values.astype(np.int64)
    return xr.Dataset({"observed": ("observation", values)}, places)


def averages(problem: Problem, values: Array) -> Array:
    """Of each curve or subject. Several outcomes are first standardised by their observed medians and spreads."""
    curves, subjects = problem.curves, problem.statistics.subjects
    totals = np.add.reduceat(problem.outcomes.comparable(values, curves), curves.offsets[:-1])
    if subjects is None:
        return totals / curves.n_obs
    return np.bincount(subjects, totals) / np.bincount(subjects, curves.n_obs)


def labelled_tree(problem: Problem, sample: Sample, log_priors: dict[str, Array], curve_draws: int, seed: int) -> Any:
    """The DataTree behind ``idata``. ``curve_draws`` of each chain's draws keep their per-curve values."""
    chains, shared = sample.chains, shared_variables(problem, sample)
    draws = sample.parameters.size // chains
    groups = {"observed_data": observed_data(problem)}
    for name, scalars in (("sample_stats", sample.statistics), ("log_prior", log_priors)):
        if scalars:
            groups[name] = dataset(problem, {key: ((), values.ravel()) for key, values in scalars.items()}, chains)
    if curve_draws:
        kept = np.arange(curve_draws) * draws // curve_draws
        chosen = (draws * np.arange(chains)[:, None] + kept).ravel()
        own = (_curve_draws if problem.statistics.subjects is None else _subject_draws)(problem, sample, chosen, seed)
        for name in {"scores", "subject_scores"} & own.keys():
            own[name][1][:] *= np.sqrt(shared["eigenvalues"][1][chosen, None])
        groups["log_likelihood"] = dataset(problem, {"observed": own.pop("observed")}, chains)
        if curve_draws == draws:
            shared |= own
        else:  # one group has one draw axis
            groups["curve_posterior"] = dataset(problem, own, chains).assign_coords(draw=kept)
            groups["log_likelihood"] = groups["log_likelihood"].assign_coords(draw=kept)
    posterior = dataset(problem, shared, chains, inference_library=sample.library)
    return xr.DataTree.from_dict({"posterior": posterior, **groups})


def _renewed_by_draw(problem: Problem, sample: Sample) -> Callable[[int], tuple[Statistics, Array]]:
    """From a draw's position to its statistics, and to what each curve's log density lacks with them."""

    def at_draw(index: int) -> tuple[Statistics, Array]:
        own = problem.refreshed(noise=sample.noises[index]) if sample.noises else problem
        own = own.with_dispersions(sample.parameters.dispersions_at(index)).at(sample.parameters.one(index), rule=ROUGH)
        return own.statistics, own.log_jacobians

    return at_draw


def _held_at_centre(problem: Problem, sample: Sample) -> Callable[[int], tuple[Statistics, Array]]:
    """The same from the working observations of the posterior's centre, and a linear term in log θ.

    For discrete values that is right to the first order, and renewing them would take far longer than the sampling.
    """
    centre, curves = problem.at(central_parameters(problem, sample.parameters), rule=FINE, afresh=True), problem.curves
    linear = np.zeros((sample.parameters.size, 1))
    for own, rows in problem.outcomes.rows(curves):
        if own.family.n_parameters:
            by_row = own.family.slopes(curves.values[rows], centre.working.theta_slopes[rows])
            moves = np.log(sample.parameters.dispersions[:, own.code] / own.family.dispersion)
            linear = linear + np.outer(moves, np.bincount(curve_of_rows(curves)[rows], by_row, len(curves)))
    return lambda index: (centre.statistics, centre.log_jacobians + linear[index])


def _curve_draws(problem: Problem, sample: Sample, chosen: Array, seed: int) -> Variables:
    """Marginal log densities, and exact conditional draws of whatever the sampler did not draw itself."""
    statistics, tails, draws = problem.statistics, tails_of(problem.settings), sample.parameters
    n, d = statistics.n_curves, draws.coefficients.shape[2] - 1
    density, scores = np.empty((len(chosen), n)), np.empty((len(chosen), n, d))
    weights = np.empty((1 + (problem.settings.tails == "separate"), len(chosen), n))
    included = statistics.included  # of the other curves, the sampler has seen only the prior
    at_draw = (_renewed_by_draw if problem.outcomes.noisy.any() else _held_at_centre)(problem, sample)

    def fill(row: int, index: int, rng: np.random.Generator) -> None:
        parameters = draws.one(index)
        statistics, constants = at_draw(index)
        shape = weight_shape(statistics.sizes, parameters.nu, tails)
        gamma = rng.standard_gamma(shape) / shape if parameters.nu < math.inf else np.ones(n)
        random = Randomness(rng.random(n), gamma, rng.standard_normal((n, d)))
        drawn = latents(statistics, parameters, tails, randomness=random)
        density[row] = drawn.log_density + constants
        weights[:, row], scores[row] = (drawn.noise_weight, drawn.score_weight)[: len(weights)], drawn.scores
        if sample.weights is not None:
            weights[:, row, included] = sample.weights[index, : len(weights)][:, included]
        if sample.scores is not None:
            scores[row, included] = sample.scores[index, included]
        elif sample.weights is not None:
            given = random._replace(gamma=np.ones(n))
            drawn = latents(statistics, parameters, tails, randomness=given, weights=sample.weights[index])
            scores[row, included] = drawn.scores[included]

    def job(first: int) -> None:
        rng = np.random.default_rng([seed, 1, first])
        for row, index in enumerate(chosen[first : first + _DRAWS_A_JOB], first):
            fill(row, index, rng)

    # Only values that are not exact take long enough in a kernel to repay threads.
    in_threads(job, range(0, len(chosen), _DRAWS_A_JOB), threads=1 if problem.direct.all() else statistics.threads)
    named = {name: (("curve",), own) for name, own in zip(("weight", "score_weight"), weights, strict=False)}
    return {**named, "scores": (("curve", "component"), scores), "observed": (("curve",), density)}


def subjects_by_draw(problem: Problem, sample: Sample, chosen: Array) -> Iterator[tuple[Nested, Array]]:
    """The E step at each chosen draw, and the subjects' log densities with all their latents integrated out."""
    at_draw, start = _renewed_by_draw(problem, sample), None
    for index in chosen:
        (statistics, constants), parameters = at_draw(index), sample.parameters.one(index)
        found = Nested.at(statistics, parameters, sample.parameters.share_at(index), start)
        start = found.weights
        yield found, found.log_densities(parameters.noise_variance, constants + statistics.log_jacobians)


def _subject_draws(problem: Problem, sample: Sample, chosen: Array, seed: int) -> Variables:
    """The scores at both levels are drawn exactly, given the weights that the sampler drew."""
    rng, rows = np.random.default_rng([seed, 1]), []
    for index, (found, density) in zip(chosen, subjects_by_draw(problem, sample, chosen), strict=True):
        if sample.weights is not None and sample.subject_weights is not None:
            by_curve = np.where(found.counted, sample.weights[index, 0], found.weights.curves)
            found = replace(found, weights=Weights(by_curve, sample.subject_weights[index]))
        rows.append((density, *found.weights, *found.drawn(rng)))
    dims = {"observed": ("subject",), "weight": ("curve",), "subject_weight": ("subject",)}
    names = {**dims, "scores": ("curve", "component"), "subject_scores": ("subject", "component")}
    return {name: (names[name], np.array(own)) for name, own in zip(names, zip(*rows, strict=True), strict=True)}
