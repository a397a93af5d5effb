"""Simulation-based calibration of the posterior, and frequentist coverage of its bands.

Run: python benchmarks/calibration.py [runs]
"""

import math
import sys
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import interpolate, stats

import bayes_rrt as brt
from bayes_rrt.studies.paper import PAPER_MODEL
from bayes_rrt.studies.runner import GRID, Row, Study, covered, run, true_component

N_CURVES, N_POINTS, NU, KEPT = 25, 6, 4.0, 99
PRIORS = brt.Priors(mean_sd=1, loading_sd=1, noise_sd=1, center=0, scale=1, noise_scale=0.5)
MODEL = brt.ReducedRankT(2, nu=NU, knots=1, degree=2, domain=(0, 1), priors=PRIORS)
BASIS = interpolate.BSpline([0, 0, 0, 0.5, 1, 1, 1], np.eye(4), 2)


def ranks(index: int) -> dict[str, int]:
    """Draw a truth from the prior and data from the truth, sharing no code with the package; rank the truth."""
    rng = np.random.default_rng([2009, index])
    sigma = abs(rng.normal(0, 0.5))
    theta, loadings = rng.normal(size=4), rng.normal(size=(4, 2)) * sigma / 0.5
    weights = rng.gamma(NU / 2, 2 / NU, N_CURVES)
    times = rng.random((N_CURVES, N_POINTS))
    values = [
        BASIS(t) @ theta + (BASIS(t) @ loadings @ rng.normal(size=2) + sigma * rng.normal(size=N_POINTS)) / math.sqrt(u)
        for t, u in zip(times, weights, strict=True)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", brt.BayesRRTWarning)
        posterior = MODEL.sample(brt.Curves.from_lists(times, values), 495, 2, index, tune=300, progressbar=False)
    draws = posterior.idata.posterior
    eigenvalues = np.linalg.svd(BASIS(GRID) @ loadings, compute_uv=False) ** 2 / len(GRID)
    pairs = {
        "mean at 0": (draws["mean"][..., 0], BASIS(0.0) @ theta),
        "mean at 0.5": (draws["mean"][..., 20], BASIS(0.5) @ theta),
        "eigenvalue 0": (draws["eigenvalues"][..., 0], eigenvalues[0]),
        "eigenvalue 1": (draws["eigenvalues"][..., 1], eigenvalues[1]),
        "noise variance": (draws["noise_variance"], sigma**2),
        "a weight": (draws["weight"][..., 0], weights[0]),
    }
    return {name: int((drawn.values.ravel()[::10] < truth).sum()) for name, (drawn, truth) in pairs.items()}


def coverage(seed: list[int]) -> list[Row]:
    cases: dict[str, dict[str, Any]] = {
        "Cauchy data": {"nu": 1},
        "Normal data": {},
        "Normal, 3 points": {"n": 200, "design": "sparse", "points": 3},
        "Normal, 3 points, nu='auto'": {"n": 200, "design": "sparse", "points": 3},
    }
    rows: list[Row] = []
    for case, how in cases.items():
        sample = brt.simulate(seed=seed, **how)
        model = PAPER_MODEL.replace(nu="auto") if "auto" in case else PAPER_MODEL
        posterior = model.sample(sample.curves, 500, 2, seed[1], tune=200, curve_draws=0, progressbar=False)
        for simultaneous, reduce in ((False, np.mean), (True, np.all)):
            kind = "simultaneous" if simultaneous else "pointwise"
            mean = covered(posterior.mean_band(GRID, simultaneous=simultaneous), sample.mean(GRID))
            component = covered(posterior.component_band(0, GRID, simultaneous=simultaneous), true_component(posterior))
            rows += [
                (f"mean, {kind}", case, 100 * reduce(mean)),
                (f"component 0, {kind}", case, 100 * reduce(component)),
            ]
        times = GRID[5::10]
        hits = covered(posterior.predict(times=times), sample.trajectories(times).ravel())
        rows.append(("trajectories", case, 100 * hits.mean()))
    return rows


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 400
    table = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(ranks)(index) for index in range(runs)))
    print(f"Ranks among {KEPT} draws in {runs} runs, counted in ten bins, with a chi-squared test of uniformity")
    for name, column in table.items():
        counts = np.bincount(column // 10, minlength=10)
        print(f"{name:15} {counts}  p = {stats.chisquare(counts).pvalue:.2f}")
    study = Study(replicates=runs // 2, n_jobs=-1, progress=sys.stderr.isatty())
    print("\nCoverage (%) of 95% credible bands at nu = 1")
    print(run(study, coverage, 0, ("measure", "case")).round(1).to_string())
