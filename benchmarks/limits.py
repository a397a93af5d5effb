"""Censored values: the mean's bias and coverage beside those of substitution, and the size of the p-values.

Run: python benchmarks/limits.py [REPLICATES | uti.csv]

100 curves of 10 points follow the paper's design about a falling mean, on the log scale. The limit is the quantile
that censors the given share.
"""

import math
import sys
from dataclasses import replace
from functools import partial

import numpy as np

import bayes_rrt as brt
from bayes_rrt.studies.runner import GRID, Row, Study, covered, run

MODEL = brt.ReducedRankT(transform="log", domain=(0, 1))
fitted = partial(MODEL.fit, progressbar=False)


def true_mean(t: np.ndarray) -> np.ndarray:
    return 1 + np.cos(np.pi * t)


def concentrations(seed: list[int], n: int = 100) -> brt.Curves:
    curves = brt.simulate(n, points=10, seed=seed).curves
    return replace(curves, values=np.exp(curves.values + true_mean(curves.times)))


def censored(curves: brt.Curves, limit: float) -> brt.Curves:
    return brt.Curves.from_frame(curves.to_frame(), limits=(limit, None))


def replicate(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    curves, new = concentrations(seed), concentrations([*seed, 1])
    for share in (0.1, 0.3, 0.6):
        limit = float(np.quantile(concentrations([0], 10_000).values, share))
        known, below = censored(curves, limit), curves.values <= limit
        fits = {
            "censored": fitted(known),
            "censored, reweighted": fitted(known, reweight=True),
            "censored, nu=inf": MODEL.replace(nu=math.inf).fit(known, progressbar=False),
            "the limit": fitted(replace(curves, values=np.where(below, limit, curves.values))),
            "half of it": fitted(replace(curves, values=np.where(below, limit / 2, curves.values))),
        }
        for name, fit in fits.items():
            band = fit.mean_band(GRID, scale="model")
            measures = {
                "bias": np.mean(band["estimate"] - true_mean(GRID)),
                "coverage %": 100 * covered(band, true_mean(GRID)).mean(),
                "two components %": 100 * (fit.n_components == 2),
            }
            if name.startswith("censored"):
                measures["p under .05, %"] = 100 * (fit.outliers()["p_value"] < 0.05).mean()
                measures["the same, new curves, %"] = (
                    100 * (fit.outliers(censored(new, limit))["p_value"] < 0.05).mean()
                )
                measures["the same, points, %"] = 100 * (fit.point_outliers()["p_value"] < 0.05).mean()
                measures["flagged %"] = 100 * fit.outliers()["outlier"].mean()
            rows += [(measure, name, f"{share:.0%}", value) for measure, value in measures.items()]
    return rows


def viral_loads(path: str) -> None:
    """A random intercept and slope for UTIdata of R's lmec, less maximum likelihood by quadrature."""
    curves = brt.read_curves(path, "id", "time", "value", censored="censored")
    exact = {math.inf: (-431.036, 3.9638, 0.04736, 0.3833), 4.0: (-376.905, 4.1801, 0.03424, 0.1382)}
    for nu, (log_likelihood, intercept, slope, variance) in exact.items():
        fit = brt.ReducedRankT(2, knots=0, degree=1, nu=nu).fit(curves)
        gap = np.abs(fit.mean(curves.times) - intercept - slope * curves.times).max()
        print(f"ν = {nu}: log-likelihood {fit.log_likelihood - log_likelihood:+.3f}, mean {gap:.4f}", end=", ")
        print(f"σ² {fit.noise_variance / variance - 1:+.2%}")


if __name__ == "__main__" and sys.argv[-1].endswith(".csv"):
    viral_loads(sys.argv[-1])
elif __name__ == "__main__":
    study = Study(replicates=int(sys.argv[1]) if sys.argv[1:] else 100, n_jobs=-1, progress=False)
    table = run(study, replicate, 0, ("measure", "method", "censored"))
    print(table[["estimate", "se"]].unstack().round(3).to_string())
