"""Replicates through joblib, with progress and a checkpoint from which a run resumes."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._display import is_watched
from .._docstrings import documented
from .._parallel import run_jobs
from .._support import Array, pd
from ..errors import BayesRRTWarning, DataError, silenced
from ..limits import MAX_DRAWS, check_count, check_seed
from .simulation import Simulation

GRID = (np.arange(200) + 0.5) / 200  # midpoints, for integrals over [0, 1]
Row = tuple[Any, ...]  # the labels of a cell, then one replicate's value there
_CHECKPOINT_FORMAT = 1


@documented()
@dataclass(frozen=True, kw_only=True)
class Study:
    """How a study is run. Only ``replicates`` and ``seed`` affect its result.

    Parameters
    ----------
    replicates : int, optional
        At least 2. The study's own size by default.
    seed : int
        Each replicate has its own stream of random numbers from it.
    n_jobs : int, optional
        joblib's workers. By default it follows ``joblib.parallel_config``, which may name a Dask cluster.
    checkpoint : str or path, optional
        Each finished replicate is appended to this file, and one that is already there is not run again.
    progress : bool
        Whether to show a progress bar.

    >>> plan = studies.Study(replicates=2, checkpoint="table1.jsonl")
    >>> studies.table1(plan).columns.tolist()
    ['estimate', 'se', 'replicates', 'printed']
    """

    replicates: int | None = None
    seed: int = 0
    n_jobs: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool = True


def run(
    study: Study | None, replicate: Callable[[list[int]], list[Row]], size: int, labels: Sequence[str]
) -> pd.DataFrame:
    """Mean and standard error of each cell. A ``measure`` named "… error" holds squares, and gets their root."""
    from tqdm.auto import tqdm

    study = study or Study()
    size = check_count(size if study.replicates is None else study.replicates, "replicates", 2, MAX_DRAWS)
    heading = {"format": _CHECKPOINT_FORMAT, "study": replicate.__name__.strip("_"), "seed": check_seed(study.seed)}
    path = None if study.checkpoint is None else Path(study.checkpoint)
    done = {} if path is None else _resume(path, heading)
    jobs = [(replicate, study.seed, index) for index in range(size) if index not in done]
    hidden = not (study.progress and is_watched())
    with tqdm(total=size, initial=size - len(jobs), desc=heading["study"], disable=hidden) as bar:
        for index, rows in run_jobs(_quietly, jobs, study.n_jobs, ordered=False) if jobs else ():
            done[index] = rows
            if path is not None:
                with path.open("a", encoding="utf-8") as file:
                    file.write(json.dumps([index, rows]) + "\n")
            bar.update()
    values = pd.DataFrame([row for index in range(size) for row in done[index]], columns=[*labels, "value"])
    table = values.groupby(list(labels), sort=False)["value"].agg(estimate="mean", se="sem", replicates="count")
    squared = table.index.get_level_values("measure").str.endswith("error")
    table.loc[squared, "estimate"] **= 0.5
    table.loc[squared, "se"] /= 2 * table.loc[squared, "estimate"]
    return table


def _quietly(replicate: Callable[[list[int]], list[Row]], seed: int, index: int) -> tuple[int, list[Row]]:
    with silenced(BayesRRTWarning):  # a doubtful fit counts like any other
        return index, [(*row[:-1], float(row[-1])) for row in replicate([seed, index])]


def _resume(path: Path, heading: dict[str, Any]) -> dict[int, list[Row]]:
    first = (json.dumps(heading) + "\n").encode()
    content = path.read_bytes() if path.exists() else b""
    if first.startswith(content):
        path.write_bytes(first)
        return {}
    if not content.startswith(first):
        raise DataError(f"{path} is not a checkpoint of this study and seed. Name another file, or delete it.")
    whole = content[: content.rindex(b"\n") + 1]
    try:
        done = dict(json.loads(line) for line in whole.splitlines()[1:])
    except (ValueError, TypeError):
        raise DataError(f"The checkpoint {path} is damaged. Delete it to start again.") from None
    os.truncate(path, len(whole))  # an interruption may have cut the last line short
    return done


def mean_error(result: Any) -> float:
    """‖μ̂ − μ‖²."""
    return float(np.mean((result.mean(GRID) - Simulation.mean(GRID)) ** 2))


def true_component(result: Any, k: int = 0) -> Array:
    """φ_k on the grid, with the sign that suits the estimate."""
    truth = Simulation.components(GRID)[:, k]
    return truth * np.copysign(1.0, truth @ result.components(GRID)[:, k])


def component_error(result: Any) -> float:
    """‖φ̂₁ − φ₁‖², with the better sign."""
    return float(np.mean((result.components(GRID)[:, 0] - true_component(result)) ** 2))


def covered(band: pd.DataFrame, truth: Array) -> Array:
    return (band["lower"].to_numpy() <= truth) & (truth <= band["upper"].to_numpy())
