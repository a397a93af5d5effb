"""The size of the default p-values: percent of clean curves under 0.05, and percent flagged.

Run: python benchmarks/p_values.py [REPLICATES] [CURVES]
"""

import sys
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

import bayes_rrt as brt
from bayes_rrt.studies.runner import Row, Study, run

KINDS = ("Normal", "t3 curves", "t5 noise", "correlated noise", "noise by curve")
POINTS = (3, 20, 200)


def clean_curves(kind: str, n: int, points: int, seed: list[int]) -> brt.Curves:
    """The paper's design. Correlated noise has correlation exp(−10|s − t|); levels of noise have a log sd of 0.5."""
    tails = {"t3 curves": {"nu": 3.0}, "t5 noise": {"noise_nu": 5.0}}.get(kind, {})
    sample, rng = brt.simulate(n, points=points, seed=seed, **tails), np.random.default_rng([*seed, 9])  # type: ignore[arg-type]
    t = sample.curves.times.reshape(n, points)
    shapes = sample.components(sample.curves.times).reshape(n, points, 2)
    signal = np.einsum("ijk,ik->ij", shapes, sample.scores * np.sqrt(sample.eigenvalues))
    noise = sample.curves.values.reshape(n, points) - signal
    if kind == "noise by curve":
        noise *= np.exp(0.5 * rng.normal(size=(n, 1)))
    if kind == "correlated noise":
        for j, carried in enumerate(np.exp(-10 * np.diff(t)).T, start=1):
            noise[:, j] = carried * noise[:, j - 1] + np.sqrt(1 - carried**2) * noise[:, j]
    return replace(sample.curves, values=(signal + noise).ravel())


def sizes(n: int, seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    for kind, points in product(KINDS, POINTS):
        training, new = (clean_curves(kind, n, points, [*seed, part]) for part in (0, 1))
        fit = brt.ReducedRankT(domain=(0, 1)).fit(training, progressbar=False)
        for name, curves in (("training", training), ("new", new)):
            table = fit.outliers(curves)
            rows.append(("p < 0.05", name, kind, points, 100 * (table["p_value"] < 0.05).mean()))
            rows.append(("flagged", name, kind, points, 100 * table["outlier"].mean()))
    return rows


if __name__ == "__main__":
    replicates, n = map(int, [*sys.argv[1:], *["30", "200"][len(sys.argv) - 1 :]])
    replicate = partial(sizes, n)
    replicate.__name__ = "sizes"  # type: ignore[attr-defined]
    study = Study(replicates=replicates, seed=12, n_jobs=-1, progress=sys.stderr.isatty())
    table = run(study, replicate, 0, ("measure", "curves", "kind", "points"))
    print(table["estimate"].unstack(["measure", "curves"]).round(1).to_string())
    print(f"largest standard error: {table['se'].max():.1f}")
