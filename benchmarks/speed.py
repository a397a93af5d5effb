"""Speed and memory, beside the fastest peer. Every time is a median, and rivals take turns within one run.

Run: python benchmarks/speed.py [section ...]      (needs the extra [benchmark])
"""

import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from timing import FIRST_FIT, medians, report

import bayes_rrt as brt
from bayes_rrt.core.likelihood import expectation
from bayes_rrt.kernels.mixture import JOINT
from bayes_rrt.studies.paper import PAPER_MODEL
from bayes_rrt.studies.runner import GRID, component_error

MODEL = brt.ReducedRankT(2, nu=1, knots=5)


def as_lists(curves: brt.Curves) -> tuple[list[Any], list[Any]]:
    return np.split(curves.times.copy(), curves.offsets[1:-1]), np.split(curves.values.copy(), curves.offsets[1:-1])


def ours(times: list[Any], values: list[Any], **options: Any) -> brt.Fit:
    return MODEL.fit(brt.Curves.from_lists(times, values), **options)


def peer(times: list[Any], values: list[Any]) -> dict[str, Any]:
    from fdars.pace_fpca import irreg_fdata_from_lists, pace_fpca

    return pace_fpca(irreg_fdata_from_lists(times, values), ncomp=2, bandwidth=0.1, sigma2=0.25)


def against_peer() -> None:
    for n, target in ((100, "≥40"), (1000, "≥450")):
        samples = [as_lists(brt.simulate(n, seed=seed).curves) for seed in range(7)]
        pairs = [medians(partial(ours, *data), partial(peer, *data), repeats=3, warm=False) for data in samples]
        own, other = np.median(pairs, axis=0)
        report(f"EM against the peer, {n:,} curves", f"{1e3 * own:.1f} ms, {1e3 * other:.0f} ms", other / own, target)
        # The peer's turn empties the processor's caches, which a bootstrap's fits would find full.
        own = np.median([medians(partial(ours, *data), repeats=9) for data in samples])
        report("the same, for fits in a row", f"{1e3 * own:.1f} ms", other / own, target)
    for fraction in (0.0, 0.1):
        errors = []
        for seed in range(100):
            sample = brt.simulate(contamination="exogenous", fraction=fraction, symmetric=True, seed=seed)
            theirs = peer(*as_lists(sample.curves))
            shape = np.interp(GRID, theirs["argvals"], np.asarray(theirs["eigenfunctions"])[:, 0])
            overlap = np.mean(shape * sample.components(GRID)[:, 0]) / np.sqrt(np.mean(shape**2))
            errors.append((component_error(PAPER_MODEL.fit(sample.curves)), 2 - 2 * abs(overlap)))
        own, other = np.sqrt(np.mean(errors, axis=0))
        print(f"  error of the first component, {fraction:.0%} outliers: ours {own:.3f}, the peer's {other:.3f}")


def against_paper() -> None:
    sys.path.insert(0, str(Path(__file__).parents[1]))
    dense: Any = __import__("tests.dense", fromlist=["dense"])
    curves = brt.simulate(seed=0).curves
    data = as_lists(curves)
    goal = ours(*data).log_likelihood
    slow = partial(dense.sequence, curves, knots=5, d=2, nu=1.0, goal=goal - 1e-3)
    own, other = medians(partial(ours, *data), repeats=21)[0], medians(slow, repeats=3, warm=False)[0]
    report("EM against the dense transcription", f"{1e3 * own:.1f} ms, {other:.1f} s", other / own, "≥1000")


def reweighting() -> None:
    samples = [brt.simulate(contamination="endogenous", fraction=0.2, seed=seed).curves for seed in range(20)]
    separate = MODEL.replace(tails="separate")
    jobs = [(partial(MODEL.fit, c), partial(MODEL.fit, c, reweight=True), partial(separate.fit, c)) for c in samples]
    plain, robust, two = np.median([medians(*three, repeats=3) for three in jobs], axis=0)
    report("reweight=True against False", f"{1e3 * robust:.1f} ms, {1e3 * plain:.1f} ms", robust / plain, "≤20")
    print(f"  tails='separate': {1e3 * two:.1f} ms")


def scaling() -> None:
    def fit_time(curves: brt.Curves, model: brt.ReducedRankT = MODEL) -> float:
        return medians(partial(model.fit, curves, threads=1), repeats=3)[0]

    sizes = (10**4, 10**5, 10**6)
    jobs = [partial(ours, *as_lists(brt.simulate(n, seed=0).curves), threads=1) for n in sizes]
    times = medians(*jobs, repeats=5)
    for n, small, large in zip(sizes, times, times[1:], strict=False):
        report(f"ten times the curves, from {n:,}", f"{small:.3f} s, {large:.3f} s", large / small, "≤12")
    small, large = (fit_time(brt.simulate(10**4, points=points, seed=0).curves) for points in (20, 200))
    report("ten times the points, from 20", f"{small:.3f} s, {large:.3f} s", large / small, "≤12")

    curves = brt.simulate(10**5, seed=0).curves
    costs = [
        (fit_time(curves, m), _features(m.fit(curves)).nbytes) for m in (MODEL.replace(knots=k) for k in (10, 100))
    ]
    (small, few), (large, many), linear = *costs, f"≤{104 / 14:.1f}"
    report("100 knots against 10: time", f"{small:.2f} s, {large:.2f} s", large / small, linear)
    print(f"  bytes a curve and basis function: {few / 14e5:.1f} and {many / 104e5:.1f}")


def default_scaling() -> None:
    sizes, default = (10**3, 10**4, 10**5), brt.ReducedRankT()
    times = medians(
        *(partial(default.fit, brt.simulate(n, points=10, seed=0).curves, progressbar=False) for n in sizes)
    )
    for n, small, large in zip(sizes, times, times[1:], strict=False):
        report(f"the default fit, from {n:,} curves", f"{small:.2f} s, {large:.2f} s", large / small, "≤12")


def _features(fit: brt.Fit) -> Any:
    return fit._problem.statistics.packed.features


def million() -> None:
    subprocess.run([sys.executable, __file__, "_million"], check=True)


def _million() -> None:
    parts = [brt.simulate(10**4, points=15, seed=seed).curves for seed in range(100)]
    times, values = (
        [row for part in parts for row in getattr(part, name).reshape(-1, 15)] for name in ("times", "values")
    )
    curves = brt.Curves.from_lists(times, values)
    one, two = medians(partial(MODEL.fit, curves, threads=1), partial(MODEL.fit, curves, threads=2), repeats=3)
    first, second = (MODEL.fit(curves, threads=threads).mean(GRID) for threads in (1, 2))
    same = "identical" if np.array_equal(first, second) else "DIFFERENT"
    report("a million curves: two threads against one", f"{two:.2f} s, {one:.2f} s; {same}", one / two, "≥1.6")
    report(
        "a million curves: peak GB",
        "with the input lists",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "≤2.5",
    )


def machine_limits() -> None:
    square, stream = np.random.default_rng(0).random((1500, 1500)), np.ones(50_000_000)
    with threadpool_limits(1):
        multiply, read = medians(lambda: square @ square, lambda: stream @ stream)
    peak_flops, peak_bytes = 2 * 1500**3 / multiply, stream.nbytes / read
    print(
        f"one core's limits: {peak_flops / 1e9:.0f} GFLOP/s (matrix product), {peak_bytes / 1e9:.0f} GB/s (streaming)"
    )
    for n in (1000, 10**6):
        fit = MODEL.fit(brt.simulate(n, seed=0).curves, threads=1)
        step = medians(partial(expectation, fit._problem.statistics, fit._parameters, JOINT), repeats=21)[0]
        flops = 4 * 6 * _features(fit).size  # a multiply-add for each feature and pair, there and back
        arithmetic, memory = flops / peak_flops / step, _features(fit).nbytes / peak_bytes / step
        shares = f"{arithmetic:.0%} of the first, {memory:.0%} of the second"
        print(f"  E step, {n:,} curves: {1e9 * step / n:.0f} ns a curve, {shares}")


def sampling() -> None:
    import arviz as az

    def rate(latent: str, seed: int) -> tuple[float, float, float]:
        curves = brt.simulate(contamination="exogenous", symmetric=True, seed=seed).curves
        began = time.perf_counter()
        posterior = MODEL.sample(curves, seed=seed, latent=latent, progressbar=False)
        seconds = time.perf_counter() - began
        sizes = az.ess(posterior.idata, var_names=["mean", "components", "eigenvalues", "noise_variance"])
        least = min(float(size.min()) for size in sizes.data_vars.values())
        return least / seconds, least, seconds

    rates = {}
    for latent in ("none", "all"):
        rate(latent, 0)
        rates[latent], least, seconds = np.median([rate(latent, seed) for seed in (1, 2, 3)], axis=0)
        print(f"  latent={latent!r}: {rates[latent]:.1f} effective draws a second ({least:.0f} in {seconds:.1f} s)")
    report("NUTS at its defaults against latent='all'", "", rates["none"] / rates["all"], "≥100")

    from numba.core import event

    compiling: list[float] = []
    with event.install_timer("numba:compile", compiling.append):
        seconds = rate("none", 4)[2]
    report(
        "share of compiling, new data", f"{sum(compiling):.2f} s of {seconds:.1f} s", sum(compiling) / seconds, "≤0.25"
    )


def start_up() -> None:
    def python(code: str) -> Callable[[], Any]:
        command = [sys.executable, "-c", code]
        return partial(subprocess.run, command, check=True, capture_output=True)

    own, other = medians(python(FIRST_FIT), python("import pymc"), repeats=9)
    print(f"import and first fit: {own:.2f} s; import pymc: {other:.2f} s")


SECTIONS = (
    million,  # first, since a new process inherits the peak memory of its parent
    against_peer,
    against_paper,
    reweighting,
    scaling,
    default_scaling,
    machine_limits,
    sampling,
    start_up,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", brt.BayesRRTWarning)
    for name in sys.argv[1:] or [section.__name__ for section in SECTIONS]:
        globals()[name]()
