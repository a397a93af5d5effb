"""Saved results, read back."""

from __future__ import annotations

import os

from ..storage import netcdf, records
from .fit import Fit
from .posterior import Posterior


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read a result that ``save`` wrote. Nothing in the file is executed."""
    return netcdf.read(path, _rebuild)


def _rebuild(record: records.Record) -> Fit | Posterior:
    problem = records.problem_of(record)
    common = (problem, records.parameters_of(record), records.selection_of(record), record.header["run_time"])
    if record.header["kind"] == "Posterior":
        return Posterior(*common, records.draws_of(record), records.tree_of(record, problem))
    return Fit(*common, records.estimate_of(record))
