"""Curves simulated from the model at the times of the observed ones."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.nested import MORE_DEGREES, Nested, roots_of
from ..core.parameters import Draws
from ..core.settings import tails_of
from ..data.curves import Curves
from ..data.ragged import curve_of_rows, sizes_of
from ..limits import MAX_CELLS, check_size
from ..observation.imputation import for_weights
from ..observation.problem import Problem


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
