"""The lines with which every result describes its model."""

import math
from collections.abc import Callable

from .._display import plural
from .._support import Array
from ..core.parameters import Parameters
from ..core.settings import criterion, has_free_hand
from ..observation.margins import Margin
from ..observation.problem import Problem


def model_facts(
    problem: Problem, margins: list[Margin], parameters: Parameters, noise_sd: Callable[..., Array]
) -> list[tuple[str, str]]:
    tails = f"t with nu = {parameters.nu:.3g}, {problem.settings.tails} tails" if parameters.nu < math.inf else "Normal"
    components = plural(parameters.n_components, "component") + _choice(problem)
    facts = [("data", _counts(problem)), ("model", f"{tails}; {components}")]
    if problem.space.terms is not None:
        facts.append(("mean", " + ".join(term.name for term in problem.space.terms.terms)))
        if levels := sorted(f"{own.covariate} = {first!r}" for own, (first, *_) in problem.space.terms.levels.items()):
            facts.append(("reference levels", ", ".join(levels)))
    for margin in margins:
        own = _outcome_facts(margin, parameters, noise_sd)
        if margin.problem is problem:
            facts += own + _scale_facts(problem)
        else:
            details = "; ".join(f"{name} {text}" if name != "splines" else text for name, text in own)
            facts.append((str(margin.outcome.name), f"{_counts(margin.problem)}; {details}"))
    return facts + problem.family.facts(problem.curves) + problem.points.facts()


def _counts(problem: Problem) -> str:
    return f"{plural(len(problem.curves), 'curve')}, {plural(len(problem.curves.times), 'observation')}"


def _choice(problem: Problem) -> str:
    wanted = problem.settings.n_components
    if isinstance(wanted, float):
        return f", the fewest that hold {100 * wanted:g}% of the variance"
    if isinstance(wanted, int):
        return ""
    if problem.outcomes.several and has_free_hand(problem.settings):
        return ", from what each outcome needs alone"
    by = criterion(problem.settings)
    return f", chosen by {'prediction error and BIC' if by == 'prediction' else by.upper()}"


def _outcome_facts(margin: Margin, joint: Parameters, noise_sd: Callable[..., Array]) -> list[tuple[str, str]]:
    problem, space, parameters = margin.problem, margin.outcome.space, margin.parameters(joint)
    splines = f"{'periodic, ' if space.basis.periodic else ''}degree {space.basis.degree}"
    splines += f", {plural(len(space.basis.interior), 'knot')} on {space.domain_text}"
    if not problem.family.has_noise:
        return [("splines", splines), ("family", str(problem.family))]
    noise = f"{parameters.noise_variance * problem.noise_unit:.4g}{' (scatter)' if parameters.nu < math.inf else ''}"
    noise += problem.noise.describe(noise_sd(space.axis.decode(space.grid(101)), outcome=margin.outcome.name))
    return [("splines", splines), ("noise variance", noise), *_transform_facts(problem)]


def _transform_facts(problem: Problem) -> list[tuple[str, str]]:
    transform, chosen = problem.transform, ""
    if problem.settings.transform == "auto":
        signed = problem.curves.values.min() < 0
        chosen = ", as some values are negative" if signed else ", chosen by likelihood and prediction error"
    if transform._is_identity:
        return [("transform", f"none{chosen}")] if chosen else []
    return [("transform", transform._of(problem.curves.names.value) + chosen)]


def _scale_facts(problem: Problem) -> list[tuple[str, str]]:
    if problem.transform._is_identity:
        return []
    facts = [("in the data's units", "the mean, its bands, predictions and the log-likelihood")]
    if problem.family.has_noise:
        return [*facts, ("on that scale", "components, eigenvalues, scores, effects and the noise")]
    return [*facts, ("on the link's scale", "components, eigenvalues, scores and effects")]
