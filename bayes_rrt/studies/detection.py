"""Flags against the truth on the nine models of R's fdaoutlier, the usual benchmark for outlying curves."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import Array, pd
from ..data.curves import Curves
from ..model import ReducedRankT
from .runner import Row, Study, run

MODELS = ("shift", "spike", "step", "mirrored", "rough", "bump", "wave", "phase", "amplitude")
TIMES = np.linspace(0, 1, 100)
DESIGNS: dict[str, dict[str, Any]] = {
    "standard": {},
    "10 points": {"points": 10},
    "40 curves": {"n": 40},
    "1,000 curves": {"n": 1000},
    "0% outliers": {"fraction": 0.0},
    "1% outliers": {"fraction": 0.01},
    "20% outliers": {"fraction": 0.2},
}
_VARIATION_REPLICATES = 5


@documented()
def detection(study: Study | None = None) -> pd.DataFrame:
    """Matthews correlation, and percent of planted and of clean curves flagged, by default fits; 30 replicates.

    The standard design has 200 curves of 100 points, a tenth of them outliers. The others change one thing, and
    all but the thinned one stop at 5 replicates. The model "all" is the average over the nine.

    >>> list(studies.detection(studies.Study(replicates=2)).index.names)
    ['design', 'measure', 'model', 'estimator']
    """
    return run(study, _detection, 30, ("design", "measure", "model", "estimator"))


def _detection(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    for design in designs_of(seed[1]):
        for estimator, reweight in (("plain", False), ("reweighted", True)):
            found = []
            for model in MODELS:
                curves, planted = contaminated(model, seed, **DESIGNS[design])
                table = ReducedRankT().fit(curves, reweight=reweight, progressbar=False).outliers()
                found.append(measures(table["outlier"].sort_index().to_numpy(), planted))
            rows += summarise(design, estimator, found)
    return rows


def designs_of(replicate: int) -> list[str]:
    return list(DESIGNS)[: None if replicate < _VARIATION_REPLICATES else 2]


def summarise(design: str, estimator: str, by_model: list[dict[str, float]]) -> list[Row]:
    rows: list[Row] = []
    for measure in by_model[0]:
        values = [found[measure] for found in by_model]
        rows += [(design, measure, model, estimator, value) for model, value in zip(MODELS, values, strict=True)]
        rows.append((design, measure, "all", estimator, np.mean(values)))
    return rows


def measures(flagged: Array, planted: Array) -> dict[str, float]:
    found = {"% of clean flagged": 100 * float(flagged[~planted].mean())}
    if planted.any():
        found["% of planted found"] = 100 * float(flagged[planted].mean())
        found["MCC"] = float(np.corrcoef(flagged, planted)[0, 1]) if 0 < flagged.mean() < 1 else 0.0
    return found


@cache
def _root(variance: float, decay: float, power: float) -> Array:
    return np.linalg.cholesky(variance * np.exp(-decay * np.abs(TIMES[:, None] - TIMES) ** power))


def contaminated(
    model: str, seed: list[int], n: int = 200, fraction: float = 0.1, points: int = len(TIMES)
) -> tuple[Curves, Array]:
    """One sample, and which of its curves were planted. With fewer ``points``, each curve keeps a random few."""
    rng, t = np.random.default_rng([*seed, MODELS.index(model)]), TIMES
    planted = rng.permutation(n) < round(fraction * n)
    sign = rng.choice([-1.0, 1.0], (n, 1))
    early, central = rng.uniform(0.1, 0.9, (n, 1)), rng.uniform(0.25, 0.75, (n, 1))

    def process(variance: float = 1.0, decay: float = 1.0, power: float = 1.0) -> Array:
        return rng.standard_normal((n, len(t))) @ _root(variance, decay, power).T

    noise = process(0.3, 1 / 0.3) if model == "mirrored" else process()
    typical = 4 * t + noise
    match model:
        case "shift":
            outlying = typical + 8 * sign
        case "spike":
            outlying = typical + 8 * sign * ((early <= t) & (t <= early + 0.05))
        case "step":
            outlying = typical + 6 * sign * (t >= early)
        case "mirrored":
            typical, outlying = 30 * t * (1 - t) ** 1.5 + noise, 30 * t**1.5 * (1 - t) + noise
        case "rough":
            outlying = 4 * t + process(5.0, 2.0, 0.5)
        case "bump":
            outlying = typical + sign * (1.8 - np.exp(-50 * (t - central) ** 2) / math.sqrt(0.02 * math.pi))
        case "wave":
            outlying = typical + 2 * np.sin(4 * np.pi * (t + central))
        case "phase":
            typical, outlying = (2 * np.sin(15 * np.pi * t + phase) + noise for phase in (0, 2))
        case _:
            waves = np.stack([np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)])
            extreme = np.where(sign > 0, rng.uniform(9, 10.5, (n, 2)), rng.uniform(1.5, 2.5, (n, 2)))
            typical, outlying = rng.uniform(3, 8, (n, 2)) @ waves + noise, extreme @ waves + noise
    values = np.where(planted[:, None], outlying, typical)
    values[rng.random(values.shape).argsort(axis=1) >= points] = np.nan
    return Curves.from_matrix(values, t), planted
