"""The scale-mixture hierarchy as an ordinary PyMC model.

    u_i ~ Gamma(ν/2, rate ν/2)     z_i | u_i ~ N(0, I/u_i)     x_i | z_i, u_i ~ N(B_i(θ + Ξz_i), σ²I/u_i)

Free variables are on the standardised scale. The deterministics and the log-likelihood are in the user's units.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..core.settings import working_nu
from ..errors import DataError
from ..observation.problem import Problem
from ..robust.estimate import Estimate
from .draws import PARTS, fingerprint
from .observed import Observed, Unknowns
from .prior import scaled_prior
from .stacks import coordinates, means_on_grid
from .subjects import ObservedBySubject, add_levels, check_combination, within_subjects
from .variables import Variables, principal_axes


def build(problem: Problem, fitted: Estimate, latent: str, compiled: bool = True) -> pm.Model:
    settings, space, start = problem.settings, problem.space, fitted.parameters
    d, has_tails = start.n_components, working_nu(settings) < math.inf
    if (not compiled or problem.weighs_points) and latent == "none" and settings.tails == "separate" and has_tails:
        raise DataError(
            "With ops='pytensor', several outcomes, known errors, varying noise, robust points or censoring, "
            "the graph cannot integrate out both weights of tails='separate'. Use latent='weights'."
        )
    if fitted.share is not None:
        check_combination(problem, latent, has_tails)
        start, odds = within_subjects(start, fitted.share)
    integrates = latent != "all" and problem.outcomes.noisy.all()  # only Normal values let the scores be integrated out
    prior = scaled_prior(problem, start, fitted.smoothing)
    variables = Variables(problem, start, fitted.smoothing, prior, textbook=latent == "all")
    coords = coordinates(problem) | {"basis": np.arange(space.basis.size)}
    coords |= ({"component": np.arange(d)} if d else {}) | {"part": PARTS}
    with pm.Model(coords=coords) as model:
        pm.Data("fingerprint", fingerprint(problem), dims="part")
        noise_sd = variables.noise_sd()
        sds, typical_sd = problem.noise.term(noise_sd, space, problem.modelled, variables.normal)
        coefficients = pt.specify_shape(variables.coefficients(typical_sd), start.coefficients.shape)
        nu, weights = pt.as_tensor(variables.nu(), dtype="float64"), pt.constant(np.empty((2, 0)))
        if (latent != "none" or not integrates) and has_tails:
            weights = pt.stack(variables.weights(nu, typical_sd, coefficients))
        columns = coefficients
        if start.effects.size:
            columns = pt.specify_shape(pt.concatenate([coefficients, variables.effects()], axis=1), start.columns.shape)
        unknowns, observed = Unknowns(columns, sds, nu, weights), Observed(problem, start, compiled)
        add_scores, loadings, gram = variables.scores, coefficients[:, 1:], space.basis.gram
        if fitted.share is not None:
            levels = add_levels(loadings, gram, start, odds, nu if has_tails else None)
            observed = ObservedBySubject(problem, start, compiled, levels)
            add_scores = observed.scores
            if d:
                within = pt.sum(loadings * pt.dot(gram, loadings))
                loadings = pt.concatenate([loadings, loadings @ levels[0]], axis=1)
                pm.Deterministic("icc", 1 - within / pt.sum(loadings * pt.dot(gram, loadings)))
        if integrates:
            observed.by_curve(unknowns, variables.positive)
        else:
            observed.by_point(unknowns, add_scores)

        stacked = partial(problem.outcomes.stacked, axis=0, stack=pt.stack)
        dims, means = stacked(means_on_grid(problem, coefficients[:, 0]), "time")
        pm.Deterministic("mean", means, dims=dims)
        if problem.outcomes.noisy.any():
            variances = problem.noise.reported(noise_sd, model)
            dims, variances = stacked([unit * variances[k] for k, unit in enumerate(problem.outcomes.noise_scales)])
            pm.Deterministic("noise_variance", variances, dims=dims or None)
        if d:
            eigenvalues = principal_axes(loadings, gram)[0][:d]
            pm.Deterministic("eigenvalues", space.eigenvalue_unit * eigenvalues, dims="component")
    return model
