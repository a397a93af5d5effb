"""Checksums that a graph leaves in its draws, by which they are known as those of these curves and settings."""

from __future__ import annotations

import zlib
from dataclasses import fields
from typing import Any

import numpy as np

from .._support import Array
from ..core.priors import given_distributions
from ..core.settings import BY_OUTCOME, Settings
from ..observation.problem import Problem

PARTS = ("curves", "settings", "priors")


def fingerprint(problem: Problem) -> Array:
    """Only what the user gave goes in, since what EM chose can differ in its last digits between machines."""
    curves, settings = problem.curves, problem.settings
    arrays: list[Any] = [curves.times, curves.values, curves.offsets, curves.errors, curves.censored]
    arrays += [curves._outcome_codes, curves.trials, curves.exposure, problem.statistics.subjects]
    data = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays if array is not None)
    if problem.space.terms is not None:
        data += repr([column.tolist() for column in problem.space.terms.training.values()]).encode()
    # Settings that an earlier release lacked count only if they are used.
    unused = [name for name in ("transform", "bounds", "family") if getattr(settings, name) == BY_OUTCOME[name]]
    options = [str(getattr(settings, f.name)) for f in fields(Settings) if f.name not in ("priors", *unused)]
    priors = {field.name: getattr(settings.priors, field.name) for field in fields(settings.priors)}
    priors |= dict.fromkeys(given_distributions(settings.priors), "given")
    return np.array([zlib.crc32(part) for part in (data, repr(options).encode(), repr(priors).encode())], dtype=float)
