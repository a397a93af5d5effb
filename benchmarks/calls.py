"""The calls that users make, at their usual size and at ten times the curves or the points.

Run: python benchmarks/calls.py [call ...]

A time is a median, with the three sizes taking turns. Memory is the peak of what Python, NumPy and Numba allocate
during the call, by tracemalloc, so it leaves out the libraries themselves and the input.
"""

import io
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from timing import medians

import bayes_rrt as brt

Job = Callable[[], Any]
MOST_TIME = MOST_MEMORY = 12  # targets for a tenfold step
FOLDER = tempfile.TemporaryDirectory()


def simulated(n: int, points: int) -> brt.Curves:
    return brt.simulate(n, points=points, contamination="exogenous", fraction=0.03, symmetric=True, seed=0).curves


def fitting(curves: brt.Curves, reweight: bool = False, **settings: Any) -> Callable[[], brt.Fit]:
    return partial(brt.ReducedRankT(**settings).fit, curves, reweight=reweight, progressbar=False)


def with_table(curves: brt.Curves) -> Job:
    return lambda: fitting(curves)().outliers()


def with_predictions(curves: brt.Curves) -> Job:
    return lambda: fitting(curves)().predict()


def with_overview(curves: brt.Curves) -> Job:
    def job() -> None:
        figure = fitting(curves)().plot.overview()
        figure.savefig(io.BytesIO(), format="png")
        plt.close(figure)

    return job


def with_slips(curves: brt.Curves) -> Job:
    gross = np.random.default_rng(0).random(len(curves.values)) < 0.01
    fit = fitting(replace(curves, values=curves.values + 8 * gross), robust_points=True)
    return lambda: fit().point_outliers()


def with_covariates(curves: brt.Curves) -> Job:
    rng = np.random.default_rng(0)
    table = {"arm": rng.choice(["a", "b"], len(curves)), "age": rng.normal(size=len(curves))}
    fit = fitting(curves.with_covariates(table), mean="arm + age")
    return lambda: fit().test()


def with_transform(transform: str, curves: brt.Curves) -> Job:
    return fitting(replace(curves, values=np.exp(curves.values / 2)), transform=transform)


def with_limit(curves: brt.Curves) -> Job:
    return fitting(brt.Curves.from_frame(curves.to_frame(), limits=(np.quantile(curves.values, 0.3), None)))


def reading(curves: brt.Curves) -> Job:
    path = Path(FOLDER.name, f"{len(curves)}-{len(curves.times)}.csv")
    curves.to_frame().round(4).to_csv(path, index=False)
    return partial(brt.read_curves, path, "id", "time", "value")


def sampling(curves: brt.Curves) -> Job:
    return partial(brt.ReducedRankT().sample, curves, seed=1, progressbar=False)


CALLS: dict[str, tuple[Callable[[brt.Curves], Job], int]] = {  # with the usual number of curves, of 10 points each
    "fit": (fitting, 1000),
    "outliers": (with_table, 1000),
    "overview": (with_overview, 1000),
    "reweight": (partial(fitting, reweight=True), 1000),
    "robust_points": (with_slips, 1000),
    "varying_noise": (partial(fitting, noise="varying"), 1000),
    "covariates": (with_covariates, 1000),
    "log": (partial(with_transform, "log"), 1000),
    "auto_transform": (partial(with_transform, "auto"), 1000),
    "censored": (with_limit, 1000),
    "separate_tails": (partial(fitting, tails="separate"), 1000),
    "nu_auto": (partial(fitting, nu="auto"), 1000),
    "predict": (with_predictions, 1000),
    "read_curves": (reading, 10_000),
    "sample": (sampling, 100),
}


def peak_megabytes(job: Job) -> float:
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def measure(name: str) -> None:
    make, n = CALLS[name]
    jobs = [make(simulated(*size)) for size in ((n, 10), (10 * n, 10), (n, 100))]
    times, peaks = medians(*jobs, fitting(simulated(n, 10)), repeats=3), [peak_megabytes(job) for job in jobs]
    line = f"{name:14} {n:6,} curves: {times[0]:6.3f} s, {times[0] / times[3]:4.1f} default fits, {peaks[0]:5.1f} MB"
    for size, what in ((1, "curves"), (2, "points")):
        slower, larger = times[size] / times[0], peaks[size] / peaks[0]
        verdict = "met" if slower <= MOST_TIME and larger <= MOST_MEMORY else "MISSED"
        line += f" | 10 x {what}: time x {slower:4.1f}, memory x {larger:4.1f}, {verdict}"
    print(line, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", brt.BayesRRTWarning)
    plt.switch_backend("agg")
    for call in sys.argv[1:] or CALLS:
        measure(call)
