"""Refits without each fold of the curves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from .._parallel import run_jobs
from .._support import Array
from .solver import Objective

T = TypeVar("T")


def over_folds(
    refits: Sequence[Callable[[Objective], T]], objective: Objective, folds: Sequence[Array], n_jobs: int | None
) -> Iterator[T]:
    """Each refit is given the objective of the curves outside its fold."""
    return run_jobs(_without, [(refit, objective, fold) for refit, fold in zip(refits, folds, strict=True)], n_jobs)


def _without(refit: Callable[[Objective], T], objective: Objective, fold: Array) -> T:
    return refit(objective.including(~np.isin(np.arange(objective.statistics.n_curves), fold)))
