"""The calls that users wait for, as ratios within one run.

Run: python benchmarks/everyday.py FOLDER [section ...]      (FOLDER holds labelled/NAME.npz and panel/NAME.csv)

The unit is a fit with fixed settings: ReducedRankT(2, knots=5) on 1,000 simulated curves. The sections ``slow_cases``
and ``fixed_settings`` need a clone, as they also run an earlier release.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from components import sample
from outcomes import panel
from timing import medians, report

import bayes_rrt as brt

RELEASE, TODAY = "2bcd64c", Path(__file__).parents[1]
UNIT = partial(brt.ReducedRankT(2, knots=5).fit, brt.simulate(1000, seed=0).curves)
DEFAULT = partial(brt.ReducedRankT().fit, progressbar=False)
FIRST_DEFAULT = "import bayes_rrt as brt; brt.ReducedRankT().fit(brt.simulate(seed=0).curves)"
SLOW_CASES = """
import time, bayes_rrt as brt
cd4, bone = (brt.read_curves(f"{folder}/panel/{{name}}.csv", "id", "time", "value") for name in ("cd4", "bone"))
for job in (
    lambda: brt.ReducedRankT(knots=500, smoothing="auto").fit(cd4).predict,
    lambda: lambda: brt.ReducedRankT(tails="separate", noise="varying").fit(bone),
):
    for _ in range(2):  # the first compiles
        call, began = job(), time.perf_counter()
        call()
    print(time.perf_counter() - began)
"""


FIXED = """
import timeit, numpy as np, bayes_rrt as brt
model = brt.ReducedRankT(2, knots=5)
for n in (100, 1000):
    samples = [brt.simulate(n, seed=seed).curves for seed in range(7)]
    lists = [[np.split(x.copy(), own.offsets[1:-1]) for x in (own.times, own.values)] for own in samples]
    jobs = [lambda data=data: model.fit(brt.Curves.from_lists(*data)) for data in lists]
    print(np.mean([np.median(timeit.repeat(job, number=1, repeat=25)) for job in jobs]))
"""


def with_flags(curves: brt.Curves) -> object:
    return DEFAULT(curves).outliers()


def dense_curves(folder: Path) -> None:
    units = []
    for path in sorted((folder / "labelled").glob("*.npz")):
        values = sample(path)
        job = partial(with_flags, brt.Curves.from_matrix(values, np.arange(values.shape[1])))
        own, unit = medians(job, lambda: [UNIT() for _ in range(10)])
        units.append(10 * own / unit)
        print(f"  {path.stem}: {own:.2f} s, {units[-1]:.0f} units of {100 * unit:.1f} ms")
    report("default fit and outliers(), in units", "geometric mean", np.exp(np.log(units).mean()), "≤35")
    report("the same", "worst", max(units), "≤100")


def predictions(folder: Path) -> None:
    curves = brt.simulate(100_000, seed=0).curves
    fit, predict = [], []
    for _ in range(4):  # a fit keeps part of what its first prediction finds, so each is new
        began = time.perf_counter()
        result = DEFAULT(curves)
        fit.append(time.perf_counter() - began)
        result.predict()
        predict.append(time.perf_counter() - began - fit[-1])
    own, other = np.median(predict[1:]), np.median(fit[1:])
    report("predict() against the default fit, 10⁵ curves", f"{own:.2f} s, {other:.2f} s", own / other, "≤1")


def censored_band(folder: Path) -> None:
    frame = brt.simulate(10_000, points=10, seed=0).curves.to_frame()
    curves, times = brt.Curves.from_frame(frame, limits=(frame["value"].quantile(0.3), None)), []
    for _ in range(3):  # a fit keeps its sandwich, so each is new
        began = time.perf_counter()
        result = DEFAULT(curves)
        fitted = time.perf_counter()
        result.mean_band(result.grid())
        times.append((time.perf_counter() - fitted, fitted - began))
    own, other = np.median(times, axis=0)
    report("mean_band against the fit, 10⁴ censored curves", f"{own:.2f} s, {other:.2f} s", own / other, "≤1")


def python(code: str, source: Path = TODAY, cache: str | None = None) -> str:
    variables = os.environ | {"PYTHONPATH": str(source)} | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=source, env=variables, check=True, capture_output=True, text=True).stdout


def first_run(folder: Path) -> None:
    def on_an_empty_cache() -> None:
        with tempfile.TemporaryDirectory() as cache:
            python(FIRST_DEFAULT, cache=cache)

    cold, warm, other = medians(
        on_an_empty_cache, partial(python, FIRST_DEFAULT), partial(python, "import pymc"), repeats=3
    )
    report("empty cache against import pymc", f"{cold:.1f} s, {other:.1f} s; later {warm:.1f} s", cold / other, "≤2.5")


def sampling(folder: Path) -> None:
    import arviz as az

    def cost(model: brt.ReducedRankT, curves: brt.Curves, seed: int) -> tuple[float, float]:
        """Seconds, and the least bulk ESS."""
        began = time.perf_counter()
        posterior = model.sample(curves, seed=seed, progressbar=False)
        seconds = time.perf_counter() - began
        sizes = az.ess(posterior.idata, var_names=["mean", "components", "eigenvalues", "noise_variance"])
        return seconds, min(float(size.min()) for size in sizes.data_vars.values())

    curves, model = brt.simulate(100, points=10, seed=0).curves, brt.ReducedRankT()
    gross = np.random.default_rng(0).random(len(curves.values)) < 0.01
    cases = {
        "default": (model, curves),
        "varying noise": (model.replace(noise="varying"), curves),
        "robust points": (model.replace(robust_points=True), replace(curves, values=curves.values + 8 * gross)),
        "20% censored": (
            model,
            brt.Curves.from_frame(curves.to_frame(), limits=(np.quantile(curves.values, 0.2), None)),
        ),
        "two outcomes": (model, panel([0], 100, 0.8)),
    }
    costs = {}
    for name, case in cases.items():
        case[0].sample(case[1], draws=20, tune=20, chains=1, progressbar=False)
        seconds, size = np.median([cost(*case, seed) for seed in (1, 2, 3)], axis=0)
        costs[name] = seconds / size
        report(f"sample, {name}", f"{seconds:.1f} s, ESS {size:.0f}", costs[name] / costs["default"], "≤5")


def beside_the_release(code: str, turns: int = 1) -> np.ndarray:
    """(numbers, 2): the medians of what the code prints, today and under the release."""
    archive = subprocess.run(["git", "archive", RELEASE, "bayes_rrt"], cwd=TODAY, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as unpacked, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(unpacked, filter="data")
        runs = [[python(code, source).split() for source in (TODAY, Path(unpacked))] for _ in range(turns)]
    return np.median(np.array(runs, float), axis=0).T


def slow_cases(folder: Path) -> None:
    names = ("predict with 500 knots on cd4", "separate tails, varying noise on bone")
    for name, (own, before) in zip(names, beside_the_release(SLOW_CASES.format(folder=folder)), strict=True):
        report(name, f"{own:.2f} s; the release {before:.2f} s", own / before, "≤0.2")


def fixed_settings(folder: Path) -> None:
    for n, (own, before) in zip((100, 1000), 1e3 * beside_the_release(FIXED, turns=7), strict=True):
        report(f"fixed settings, {n:,} curves", f"{own:.2f} ms; the release {before:.2f} ms", own / before, "≤1")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs = (dense_curves, predictions, censored_band, first_run, sampling, slow_cases, fixed_settings)
    sections = {section.__name__: section for section in jobs}
    for name in sys.argv[2:] or sections:
        sections[name](Path(sys.argv[1]).resolve())
