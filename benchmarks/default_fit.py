"""The default fit on simulated data: errors, coverage of its bands, and how often it reports a finding.

Run: python benchmarks/default_fit.py [REPLICATES]
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

import bayes_rrt as brt
from bayes_rrt.studies.runner import GRID, Row, Study, component_error, covered, run, true_component

CASES: dict[str, tuple[dict[str, Any], Any]] = {  # data, mean
    "clean": ({}, lambda t: 0 * t),
    "mean sin 2πt": ({}, lambda t: np.sin(2 * np.pi * t)),
    "mean with a peak": ({}, lambda t: 2 * t + 3 * np.exp(-50 * (t - 0.4) ** 2)),
    "exo 10%": ({"contamination": "exogenous", "symmetric": True}, lambda t: 0 * t),
    "4 points, mean sin 2πt": ({"n": 200, "design": "sparse", "points": 4}, lambda t: 10 + np.sin(2 * np.pi * t)),
    "25 curves": ({"n": 25}, lambda t: 10 + 3 * t**2),
}


def default_fit(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    for case, (data, mean) in CASES.items():
        curves = brt.simulate(seed=seed, **data).curves
        curves = replace(curves, values=curves.values + mean(curves.times))
        for name, smoothing in (("unsmoothed", 0), ("default", None)):
            fit = brt.ReducedRankT(domain=(0, 1), smoothing=smoothing).fit(curves, progressbar=False)
            rows.append((f"{name}: mean error", case, np.mean((fit.mean(GRID) - mean(GRID)) ** 2)))
            rows.append((f"{name}: component error", case, component_error(fit)))
        rows.append(("d = 2, %", case, 100 * (fit.n_components == 2)))
        rows.append(("any finding, %", case, 100 * (not fit.diagnostics().ok)))
        for kind, simultaneous, reduce in (("pointwise", False, np.mean), ("simultaneous", True, np.all)):
            hits = covered(fit.mean_band(GRID, simultaneous=simultaneous), mean(GRID))
            rows.append((f"mean, {kind} %", case, 100 * reduce(hits)))
            hits = covered(fit.component_band(0, GRID, simultaneous=simultaneous), true_component(fit))
            rows.append((f"component, {kind} %", case, 100 * reduce(hits)))
    return rows


if __name__ == "__main__":
    study = Study(replicates=int(sys.argv[1]) if sys.argv[1:] else 200, n_jobs=-1, progress=sys.stderr.isatty())
    table = run(study, default_fit, 0, ("measure", "case"))
    for column in ("estimate", "se"):
        print(column, table[column].unstack(sort=False).round(3).to_string(), sep="\n")
