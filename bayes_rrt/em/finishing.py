"""From a search to the fit: the chosen d to full precision, and every other d with a measurement of its own."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..core.parameters import principal_axes, strongest
from ..core.settings import criterion, is_automatic
from .loop import follow, settle
from .sequence import Search
from .solver import Collapse
from .stage import Options, Stage, make_objective
from .tuning import degrees_of_freedom, polish


def finish(found: Search, options: Options, held: bool = False) -> Search:
    """If ``held``, the noise and the inliers stay as the search had them."""
    problem, settings = found.problem, found.problem.settings
    automatic, searched = is_automatic(settings), not isinstance(settings.n_components, int)
    if isinstance(share := settings.n_components, float) and found.chosen:
        explained = np.cumsum(principal_axes(problem.space.basis, found.best.parameters.coefficients[:, 1:])[0])
        found = _choosing(found, int(np.searchsorted(explained, share * explained[-1])) + 1, options)
    while automatic:
        objective = make_objective(problem, options.roughly(1e-5) if problem.weighs_points and not held else options)
        found = found.replacing(found.best.refitted(problem, polish(problem, objective, found.best.solution)))
        if found.best.supported or not searched or not found.chosen:  # a component can dwindle on the way up
            break
        found = _choosing(found, found.chosen - 1, options)
    if not problem.weighs_points:
        return found
    stages = {found.chosen: settled(found.best, options, held=held)}
    for d, stage in found.stages.items():
        if automatic and (held or not problem.learns_weights):
            stages.setdefault(d, stage)
        elif d != found.chosen:
            with suppress(Collapse):
                stages[d] = settled(stage, options.roughly(1e-4) if automatic else options, automatic, held)
    found = found._replace(stages=dict(sorted(stages.items())))
    # Likelihoods of different inliers cannot be compared, so there the search's choice stands.
    if isinstance(settings.n_components, str) and not automatic and not settings.robust_points:
        for d, stage in found.stages.items():
            if stage.supported and stage.beats(found.best, criterion(settings)):
                found = _choosing(found, d, options)
    return found


def settled(stage: Stage, options: Options, rough: bool = False, held: bool = False) -> Stage:
    """With the measurement that goes with its own parameters."""
    problem, objective = stage.problem, make_objective(stage.problem, options)
    if held:
        return stage.refitted(*follow(problem, objective.smoothed_like(stage.solution).nearby(), stage.solution))
    return stage.refitted(*settle(problem, objective, stage.solution, rough))


def _choosing(found: Search, d: int, options: Options) -> Search:
    """A d that the search passed over starts from the strongest components of the best."""
    if d not in found.stages:
        problem, best = found.problem, found.best.solution
        cut = strongest(best.parameters, d, problem.statistics.gram)
        start = best._replace(parameters=cut, smoothing=best.smoothing[: d + 1], prior=None)
        df = degrees_of_freedom(problem, make_objective(problem, options), start)
        found = found.replacing(Stage(problem, start, df))
    return found._replace(chosen=d, at_cap=found.at_cap and d == found.chosen)
