"""Today's code beside the first release's, each in processes of its own and in turn.

Run, in a clone: python benchmarks/release.py [FOLDER]      (FOLDER holds panel/NAME.csv, as for panel.py)
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import FIRST_FIT, report

RELEASE, TODAY = "bc826c3", Path(__file__).parents[1]
ROUNDS = 3
FIRST_SAMPLE = "import bayes_rrt as brt; brt.ReducedRankT(2).sample(brt.simulate(seed=0).curves)"
FIRST_DEFAULT = "import bayes_rrt as brt; brt.ReducedRankT().fit(brt.simulate(seed=0).curves)"
PANEL = """
import pathlib, statistics, timeit, bayes_rrt as brt
model = brt.ReducedRankT({settings})
for path in sorted(pathlib.Path({folder!r}).glob("panel/*.csv")):
    curves = brt.read_curves(path, "id", "time", "value")
    print(statistics.median(timeit.repeat(lambda: model.fit(curves), number=1, repeat=4)[1:]))
"""


def run(code: str, source: Path, cache: str) -> tuple[float, str]:
    """Seconds, and what was printed."""
    variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache}
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code], cwd=source, env=variables, check=True, capture_output=True)
    return time.perf_counter() - began, done.stdout.decode()


def cold(source: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as shared, tempfile.TemporaryDirectory() as own:
        steps = [(FIRST_FIT, shared), (FIRST_SAMPLE, shared), (FIRST_DEFAULT, own), (FIRST_SAMPLE, shared)]
        return [run(code, source, cache)[0] for code, cache in steps]


def empty_cache(release: Path) -> None:
    today, before = np.median([(cold(TODAY), cold(release)) for _ in range(ROUNDS)], axis=0)
    for k, name in enumerate(("first fit", "then the first sample")):
        report(f"empty cache: {name}", f"{today[k]:.1f} s, {before[k]:.1f} s", today[k] / before[k], "≤0.6")
    print(f"  a first default fit: {today[2]:.1f} s, {before[2]:.1f} s")
    print(f"  that sample with a full cache: {today[3]:.1f} s, {before[3]:.1f} s")


def panel(release: Path, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:

        def seconds(source: Path, settings: str, cache: str) -> list[float]:
            return list(map(float, run(PANEL.format(settings=settings, folder=str(folder)), source, cache)[1].split()))

        rounds = [(seconds(TODAY, "", ours), seconds(release, "smoothing='auto'", theirs)) for _ in range(ROUNDS)]
    medians = np.median(rounds, axis=0)
    today, before = np.exp(np.log(medians).mean(axis=1))
    report("the panel's default fits, geometric mean", f"{today:.3f} s, {before:.3f} s", before / today, "≥3")
    print(f"  by data set: {(medians[1] / medians[0]).round(1)}")


if __name__ == "__main__":
    archive = subprocess.run(["git", "archive", RELEASE, "bayes_rrt"], cwd=TODAY, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as unpacked, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(unpacked, filter="data")
        empty_cache(Path(unpacked))
        if sys.argv[1:]:
            panel(Path(unpacked), Path(sys.argv[1]).resolve())
