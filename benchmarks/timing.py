"""How the benchmarks of speed measure and report."""

import statistics
import time
from collections.abc import Callable
from typing import Any

FIRST_FIT = """
import bayes_rrt as brt, numpy as np
rng = np.random.default_rng(0); t = rng.random((100, 20))
x = rng.normal(size=(100, 2, 1)) * np.sin(np.pi * t[:, None] * [[1], [2]])
brt.ReducedRankT(2, knots=5).fit(brt.Curves.from_lists(list(t), list(x.sum(1) + rng.normal(0, 0.5, t.shape))))
"""


def medians(*jobs: Callable[[], Any], repeats: int = 5, warm: bool = True) -> list[float]:
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats + warm):
        for job, record in zip(jobs, times, strict=True):
            began = time.perf_counter()
            job()
            record.append(time.perf_counter() - began)
    return [statistics.median(record[warm:]) for record in times]


def report(what: str, measured: str, value: float, target: str) -> None:
    met = value >= float(target[1:]) if target[0] == "≥" else value <= float(target[1:])
    print(f"{what:44} {measured:40} {value:9.2f}  target {target:6} {'met' if met else 'MISSED'}", flush=True)
