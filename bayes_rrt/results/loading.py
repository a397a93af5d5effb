"""Saved results, read back."""

from __future__ import annotations

import os

from .._docstrings import documented
from ..observation.imputation import for_result
from ..storage import netcdf, records
from .fit import Fit
from .posterior import Posterior


@documented()
def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read a result that ``save`` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path
        A file of this release or of any earlier one.

    >>> brt.ReducedRankT(2).fit(brt.datasets.elnino()).save("fit.nc")
    >>> brt.load("fit.nc").n_components
    2
    """
    return netcdf.read(path, _rebuild)


def _rebuild(record: records.Record) -> Fit | Posterior:
    problem = records.problem_of(record)
    estimate = records.estimate_of(record, problem)
    common = (for_result(problem, estimate.parameters), record.header["run_time"], estimate)
    earlier = {f"_{name}": record.header.get(name, True) for name in ("auto_is_normal", "assumes_independence")}
    if record.header["kind"] == "Posterior":
        draws, tree = records.draws_of(record), records.tree_of(record, problem)
        em_noise = record.header.get("em_noise_variance", record.header["noise_variance"])
        return Posterior(*common, draws, tree, em_noise, **earlier)
    return Fit(*common, **earlier)
