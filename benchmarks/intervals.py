"""Coverage of EM's intervals, with given knots. default_fit.py has that of automatic fits.

Run: python benchmarks/intervals.py [coverage] [variances] [lone_visits] [walks]
"""

import math
import sys
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import bayes_rrt as brt
from bayes_rrt.studies import Simulation
from bayes_rrt.studies.paper import PAPER_MODEL
from bayes_rrt.studies.runner import GRID, Row, Study, covered, run, true_component

OUTLIERS: dict[str, Any] = {"contamination": "exogenous", "symmetric": True}
CASES: dict[str, tuple[dict[str, Any], dict[str, Any], bool]] = {  # data, model, reweight
    "clean": ({}, {}, False),
    "exo 10%": (OUTLIERS, {}, False),
    "t3 curves": ({"nu": 3}, {}, False),
    "6 points": ({"n": 200, "points": 6}, {}, False),
    "2 points": ({"n": 300, "design": "sparse", "points": 2}, {}, False),
    "n = 40": ({"n": 40}, {}, False),
    "separate": ({}, {"tails": "separate"}, False),
    "separate, 3 points": ({"n": 300, "design": "sparse", "points": 3}, {"tails": "separate"}, False),
    "reweighted": ({}, {}, True),
    "reweighted, exo 10%": (OUTLIERS, {}, True),
    "reweighted, 3 points": ({"n": 300, "design": "sparse", "points": 3}, {}, True),
}


def variance_rows(fit: brt.Fit, label: str, case: str, **method: Any) -> list[Row]:
    table, truth = fit.variances(**method), [1, 0.5, 0.25]
    inside = (table["variance_lower"] <= truth) & (table["variance_upper"] >= truth)
    return [(f"variance, {name}{label}", case, 100 * hit) for name, hit in inside.items()]


def band_rows(fit: brt.Fit, label: str, case: str, **method: Any) -> list[Row]:
    rows: list[Row] = []
    for simultaneous, reduce in ((False, np.mean), (True, np.all)):
        kind = ("simultaneous" if simultaneous else "pointwise") + label
        hits = {"mean": covered(fit.mean_band(GRID, simultaneous=simultaneous, **method), np.zeros(len(GRID)))}
        for k in range(2 * (method["method"] != "paper")):
            band = fit.component_band(k, GRID, simultaneous=simultaneous, **method)
            hits[f"component {k}"] = covered(band, true_component(fit, k))
        rows += [(f"{name}, {kind}", case, 100 * reduce(hit)) for name, hit in hits.items()]
    return rows


def fits(seed: list[int]) -> Iterator[tuple[str, Simulation, brt.Fit]]:
    for case, (data, changes, reweight) in CASES.items():
        sample = brt.simulate(seed=seed, **data)
        yield case, sample, PAPER_MODEL.replace(**changes).fit(sample.curves, reweight=reweight, tol=1e-8)


def variances(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    for case, _, fit in fits(seed):
        if "t3" not in case:
            rows += variance_rows(fit, "", case)
        if case == "exo 10%":
            rows += variance_rows(fit, " (bootstrap)", case, method="bootstrap", n_bootstrap=100)
    return rows


def coverage(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    for case, sample, fit in fits(seed):
        rows += band_rows(fit, "", case, method="sandwich")
        if case in ("clean", "exo 10%") and seed[1] < 400:
            rows += band_rows(fit, " (paper)", case, method="paper")
            rows += band_rows(fit, " (bootstrap)", case, method="bootstrap", n_bootstrap=200)
        new = brt.simulate(seed=[*seed, 1], **CASES[case][0])
        for name, curves in (("training", sample), ("new", new)):
            typical, times = ~curves.outlier, GRID[5::10]
            hits = covered(fit.predict(curves.curves, times), curves.trajectories(times).ravel())
            hits = hits.reshape(len(typical), -1).mean(axis=1)
            rows.append((f"prediction, {name}", case, 100 * hits[typical].mean()))
            if (single := curves.curves.n_obs == 1).any():
                rows.append((f"prediction, {name}, one point", case, 100 * hits[single].mean()))
    return rows


def lone_visits(seed: list[int]) -> list[Row]:
    """150 subjects at log-normal times, so that the last ones are far apart. The mean is 90."""
    rows: list[Row] = []
    for case, (least, most) in {"1 to 3 visits": (1, 3), "2 visits": (2, 2), "4 visits": (4, 4)}.items():
        rng = np.random.default_rng(seed)
        ids = np.repeat(np.arange(150), rng.integers(least, most + 1, 150))
        values = 90 + 13 * rng.normal(size=150)[ids] + 6 * rng.normal(size=len(ids))
        times = rng.lognormal(5, 1.2, len(ids))
        curves = brt.Curves.from_frame(pd.DataFrame({"id": ids, "time": times, "value": values}))
        for name, nu in (("default", 1.0), ("Normal", math.inf)):
            fit = brt.ReducedRankT(nu=nu).fit(curves, progressbar=False)
            hits = covered(fit.mean_band(np.sort(times)[-2:]), np.full(2, 90))
            joint = covered(fit.mean_band(np.append(times, fit.grid()), simultaneous=True), np.full(1, 90)).all()
            found = {"last but one": hits[0], "last": hits[1], "simultaneous": joint}
            rows += [(f"{name}, {where}", case, 100 * hit) for where, hit in found.items()]
    return rows


def walks(seed: list[int]) -> list[Row]:
    """The trajectories of 60 random walks that end with an sd of 1, from default fits."""
    rows: list[Row] = []
    for points, sd in product((25, 100), (0.02, 0.1, 0.3, 0.6)):
        rng, t = np.random.default_rng(seed), np.arange(points)
        truth = rng.normal(size=(60, points)).cumsum(axis=1) / math.sqrt(points)
        fit = brt.ReducedRankT().fit(brt.Curves.from_matrix(rng.normal(truth, sd), t), progressbar=False)
        rows.append((f"{points} points", f"noise sd {sd}", 100 * covered(fit.predict(), truth.ravel()).mean()))
    return rows


if __name__ == "__main__":
    studies = {coverage: 600, variances: 400, lone_visits: 300, walks: 20}
    for replicate, count in studies.items():
        if replicate.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study = Study(replicates=count, n_jobs=-1, progress=sys.stderr.isatty())
            table = run(study, replicate, 0, ("measure", "case"))
            cases = table.index.unique("case")
            print(table["estimate"].unstack().reindex(columns=cases).round(1).to_string(na_rep=""))
            print(f"largest standard error: {table['se'].max():.1f}")
