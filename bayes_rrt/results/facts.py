"""The lines with which every result describes its model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._display import plural
from .._support import Array
from ..core.parameters import Parameters
from ..core.settings import criterion
from ..observation.problem import Problem


def model_facts(problem: Problem, parameters: Parameters, noise_sd: Callable[[Any], Array]) -> list[tuple[str, str]]:
    settings, space = problem.settings, problem.space
    chosen = ""
    if isinstance(settings.n_components, float):
        chosen = f", the fewest that hold {100 * settings.n_components:g}% of the variance"
    elif isinstance(settings.n_components, str):
        by = criterion(settings, problem.censoring.is_exact)
        chosen = f", chosen by {'prediction error and BIC' if by == 'prediction' else by.upper()}"
    family = "Normal" if parameters.nu == math.inf else f"t with nu = {parameters.nu:.3g}, {settings.tails} tails"
    splines = f"{'periodic, ' if space.basis.periodic else ''}degree {space.basis.degree}"
    domain = f"[{space.describe(space.start)}, {space.describe(space.stop)}]"
    noise = f"{parameters.noise_variance * problem.noise_unit:.4g}{' (scatter)' if parameters.nu < math.inf else ''}"
    noise += problem.noise.describe(noise_sd(space.axis.decode(space.grid(101))))
    facts = [
        ("data", f"{plural(len(problem.curves), 'curve')}, {plural(len(problem.curves.times), 'observation')}"),
        ("model", f"{family}; {plural(parameters.n_components, 'component')}{chosen}"),
        ("splines", f"{splines}, {plural(len(space.basis.interior), 'knot')} on {domain}"),
        ("noise variance", noise),
    ]
    if space.terms is not None:
        facts.insert(2, ("mean", " + ".join(term.name for term in space.terms.terms)))
    return facts + _transform_facts(problem) + problem.censoring.facts() + problem.points.facts()


def _transform_facts(problem: Problem) -> list[tuple[str, str]]:
    transform, chosen = problem.transform, ""
    if problem.settings.transform == "auto":
        signed = problem.curves.values.min() < 0
        chosen = ", as some values are negative" if signed else ", chosen by likelihood and prediction error"
    if transform._is_identity:
        return [("transform", f"none{chosen}")] if chosen else []
    return [
        ("transform", transform._of(problem.curves.names.value) + chosen),
        ("in the data's units", "the mean, its bands, predictions and the log-likelihood"),
        ("on that scale", "components, eigenvalues, scores, effects and the noise"),
    ]
