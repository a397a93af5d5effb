"""The checks on real data that the manual reports.

Run: python benchmarks/real_data.py [FOLDER]

FOLDER may hold two data sets that the package cannot ship: cd4.csv (person, time, cd4; the Multicenter AIDS
Cohort Study, from R's catdata) and nyc_taxi.csv (timestamp, value; from the Numenta Anomaly Benchmark).
"""

import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_rrt as brt


def normal_against_cauchy() -> None:
    curves = brt.datasets.elnino()
    for d in (2, 4):
        fits = {
            name: brt.ReducedRankT(d, knots=4, nu=nu).fit(curves) for name, nu in (("Cauchy", 1), ("Normal", math.inf))
        }
        norms = pd.DataFrame(
            {name: fit.residuals().groupby("id")["residual"].apply(np.linalg.norm) for name, fit in fits.items()}
        )
        first, second = (fit.components(1 + 11 * (np.arange(440) + 0.5) / 440) for fit in fits.values())
        gaps = np.sqrt(2 - 2 * 11 * np.abs(np.mean(first * second, axis=0)))
        wins = (norms["Cauchy"] < norms["Normal"]).sum()
        print(f"El Niño, d = {d}: Cauchy has the smaller residual norm in {wins} of 61 years")
        print(f"  distances between components: {gaps.round(2)}")
        for name, fit in fits.items():
            middle, worst = norms[name].median(), norms[name][[1982, 1983, 1997, 1998]].mean()
            print(f"  {name}: eigenvalues {fit.eigenvalues.round(2)}, median {middle:.3f}, El Niño years {worst:.3f}")


def default_sampling(name: str, curves: brt.Curves) -> None:
    posterior = brt.ReducedRankT().sample(curves, seed=1, progressbar=False)
    report = posterior.diagnostics()
    print(
        f"{name}: d = {posterior.n_components}, {posterior.run_time:.0f} s, R-hat {report.table['r_hat'].max():.3f}, "
        f"bulk ESS {report.table['ess_bulk'].min():.0f}, {report.divergences} divergences"
    )


if __name__ == "__main__":
    normal_against_cauchy()
    data = {"El Niño": brt.datasets.elnino(), "PBC": brt.datasets.pbc()}
    for folder in map(Path, sys.argv[1:]):
        data["CD4"] = brt.Curves.from_frame(pd.read_csv(folder / "cd4.csv").eval("value = sqrt(cd4)"), id="person")
        counts = np.log(pd.read_csv(folder / "nyc_taxi.csv", index_col="timestamp", parse_dates=True)["value"])
        data["taxi, all days"] = brt.Curves.from_series(counts)
        data["taxi, weekdays"] = weekdays = brt.Curves.from_series(counts[counts.index.day_of_week < 5])
        flagged = brt.ReducedRankT(4, knots=10).fit(weekdays).outliers().query("outlier")
        print("Flagged weekdays:", *flagged.index.strftime("%Y-%m-%d"))
    for name, curves in data.items():
        default_sampling(name, curves)
