"""Refits to resamples of whole curves, or of whole subjects: the bootstrap, and folds."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._parallel import run_jobs
from .._support import Array
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from ..errors import DataError, FitWarning, warn
from ..observation.problem import Problem
from .loop import follow
from .nesting import fit_levels
from .solver import Collapse, Objective, solve

_BATCH = 25

T = TypeVar("T")


def units_of(statistics: Statistics) -> tuple[Array, Array]:
    """The code of each curve's independent unit, which is its subject or itself; and the units that are included."""
    codes = np.arange(statistics.n_curves) if statistics.subjects is None else statistics.subjects
    return codes, np.unique(codes[statistics.included])


def over_folds(
    refits: Sequence[Callable[[Objective], T]], objective: Objective, folds: Sequence[Array], n_jobs: int | None
) -> Iterator[T]:
    """Each refit is given the objective of the curves outside its fold."""
    rests = (objective.including(~np.isin(np.arange(objective.statistics.n_curves), fold)) for fold in folds)
    return run_jobs(operator.call, zip(refits, rests, strict=True), n_jobs)


def bootstrap(
    problem: Problem, objective: Objective, parameters: Parameters, samples: int, seed: int, n_jobs: int | None
) -> Draws:
    """Refit to resamples of the included curves, from the estimate, with d, ν and the smoothing held fixed."""
    objective = replace(objective, tol=1e-7)
    batches = [range(first, min(first + _BATCH, samples)) for first in range(0, samples, _BATCH)]
    jobs = [(problem, objective, parameters, seed, batch) for batch in batches]
    fits = [fit for batch in run_jobs(_refits, jobs, n_jobs) for fit in batch]
    if len(fits) < samples / 2:
        raise DataError("Most bootstrap samples could not be fitted. Use fewer components, or method='sandwich'.")
    if len(fits) < samples:
        warn(f"{samples - len(fits)} of {samples} bootstrap samples could not be fitted and are left out.", FitWarning)
    return Draws(*map(np.array, zip(*fits, strict=True)))


def _refits(problem: Problem, objective: Objective, start: Parameters, seed: int, samples: range) -> list[Parameters]:
    (codes, included), fits = units_of(objective.statistics), []
    for sample in samples:
        picks = np.random.default_rng([seed, sample]).choice(included, len(included))
        resampled = objective.including(np.bincount(picks, minlength=len(codes))[codes])
        try:
            solution = follow(problem, resampled, solve(resampled, start))[1]
        except Collapse:
            continue
        if solution.converged:
            fits.append(completed(resampled, solution.parameters))
    return fits


def completed(objective: Objective, parameters: Parameters) -> Parameters:
    """From the fit to independent curves to the whole estimate."""
    nested = objective.statistics.subjects is not None
    return fit_levels(objective.roughly(1e-5), parameters)[0] if nested else parameters
