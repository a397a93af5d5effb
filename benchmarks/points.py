"""Gross errors, unequal noise and forecasts, on real and on simulated data.

Run: python benchmarks/points.py FOLDER [section ...]

FOLDER holds panel/NAME.csv, as for panel.py, with content.csv and supernovae.csv. The package cannot ship them.
"""

import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import medians

import bayes_rrt as brt
from bayes_rrt.studies.paper import PAPER_MODEL
from bayes_rrt.studies.runner import GRID, component_error

DEFAULT = brt.ReducedRankT()
ROBUST = DEFAULT.replace(robust_points=True)


def heights(folder: Path) -> None:
    curves = brt.Curves.from_frame(pd.read_csv(folder / "panel/height.csv"))
    curve = np.repeat(np.arange(len(curves)), curves.n_obs)
    for model in (DEFAULT, ROBUST):
        clean, rows = model.fit(curves).residuals()["estimate"], []
        for seed in range(100, 120):
            rng, values = np.random.default_rng(seed), curves.values.copy()
            chosen = rng.choice(len(values), round(0.02 * len(values)), replace=False)
            values[chosen[::3]] *= 10
            values[chosen[1::3]] /= 2.54
            values[chosen[2::3]] += rng.choice([-1, 1], len(chosen) // 3) * rng.uniform(5, 10, len(chosen) // 3)
            fit, bad = model.fit(replace(curves, values=values)), values != curves.values
            flagged, errors = fit.point_outliers().sort_index()["outlier"], fit.residuals()["estimate"] - clean
            rows.append([flagged[bad].mean(), flagged[~bad].mean(), np.mean(errors[np.isin(curve, curve[bad])] ** 2)])
        found, false, squares = np.mean(rows, axis=0)
        print(f"robust_points={model.robust_points}: {found:.1%} found, {false:.2%} of the rest, {squares**0.5:.2f} cm")


def with_slips(curves: brt.Curves, seed: int) -> brt.Curves:
    rng = np.random.default_rng([seed, 1])
    moves = 5.0 * rng.choice([-1, 0, 1], len(curves.values), p=[0.025, 0.95, 0.025])
    return replace(curves, values=curves.values + moves)


def simulated(folder: Path) -> None:
    rows, robust = [], PAPER_MODEL.replace(robust_points=True)
    for seed in range(200):
        clean = brt.simulate(seed=seed).curves
        fits = [model.fit(curves) for curves in (clean, with_slips(clean, seed)) for model in (PAPER_MODEL, robust)]
        rows.append([(np.mean(fit.mean(GRID) ** 2), component_error(fit)) for fit in fits])
    cases = ["clean", "clean, robust_points", "5% gross errors", "5% gross errors, robust_points"]
    print(pd.DataFrame(np.sqrt(np.mean(rows, axis=0)), cases, ["mean", "first component"]).round(3))


def coverage(folder: Path) -> None:
    for path in sorted(folder.glob("panel/*.csv")):
        frame, parts = pd.read_csv(path), []
        model = DEFAULT.replace(noise="varying", domain=(frame["time"].min(), frame["time"].max()))
        for fold in (0, 1):
            fit, held = model.fit(brt.Curves.from_frame(frame[frame["fold"] != fold])), frame[frame["fold"] == fold]
            parts.append(held.merge(fit.predict(times=held["time"].unique(), noise=True), on=["id", "time"]))
        points = pd.concat(parts, ignore_index=True)
        inside = 100 * points["value"].between(points["lower"], points["upper"])
        thirds = inside.groupby(pd.qcut(points["time"].rank(method="first"), 3), observed=True).mean()
        print(f"{path.stem}, {len(frame)} points: {inside.mean():.1f}, by thirds {thirds.round(1).tolist()}")


def known_errors(folder: Path) -> None:
    tables = []
    for seed in range(30):
        sample, rng = brt.simulate(200, points=12, seed=seed), np.random.default_rng([seed, 1])
        frame = sample.curves.to_frame()
        errors = np.geomspace(0.3, 3, 200)
        frame["error"] = errors[frame["id"]]
        frame["value"] += rng.normal(0, frame["error"])
        for error in (None, "error"):
            table = DEFAULT.fit(brt.Curves.from_frame(frame, error=error)).outliers().sort_index()
            tables.append(table.assign(given=bool(error), quarter=np.arange(200) // 50, low=table["p_value"] < 0.05))
    print((100 * pd.concat(tables).groupby(["given", "quarter"])[["low", "outlier"]].mean()).round(1).T)
    frame = pd.read_csv(folder / "supernovae.csv")
    for error in (None, "mag_sd"):
        fit = DEFAULT.fit(brt.Curves.from_frame(frame, "id", "phase", "mag", error=error))
        table, usual = fit.outliers(), frame.groupby("id")["mag_sd"].median()
        print(
            f"supernovae, error={error}: d = {fit.n_components}, noise sd {fit.noise_sd([0])[0]:.4f}, flagged "
            f"{table.index[table['outlier']].tolist()}, rank correlation of weight with the error "
            f"{table['weight'].corr(usual, method='spearman'):.2f}, {fit.point_outliers()['outlier'].sum()} points"
        )


def forecasts(folder: Path) -> None:
    cases = {
        "SMOCC": (brt.datasets.growth_frame()[["id", "age", "hgt_z"]], 0.55),
        "CONTENT": (pd.read_csv(folder / "content.csv")[["id", "agedays", "zlen"]], 150),
    }
    for name, (frame, cut) in cases.items():
        frame, parts = frame.set_axis(["id", "time", "value"], axis=1).dropna().sort_values(["id", "time"]), []
        folds, model = (
            pd.factorize(frame["id"])[0] % 5,
            DEFAULT.replace(domain=(frame["time"].min(), frame["time"].max())),
        )
        for fold in range(5):
            fit, new = model.fit(brt.Curves.from_frame(frame[folds != fold])), frame[folds == fold]
            early, late = new[new["time"] <= cut], new[new["time"] > cut]
            predicted = fit.predict(brt.Curves.from_frame(early), late["time"].unique(), noise=True)
            last = early.groupby("id")["value"].last().rename("last")
            parts.append(late.merge(predicted, on=["id", "time"]).join(last, on="id"))
        points = pd.concat(parts)
        ours, carried = (np.sqrt(np.mean((points["value"] - points[column]) ** 2)) for column in ("estimate", "last"))
        inside = points["value"].between(points["lower"], points["upper"]).mean()
        print(f"{name}: ours {ours:.3f}, the last value {carried:.3f}; intervals cover {inside:.1%}")


def cost(folder: Path) -> None:
    for name, model in (("given settings", PAPER_MODEL), ("default", DEFAULT)):
        for n, points in ((100, 20), (1000, 20), (10_000, 20), (1000, 200)):
            curves, robust = (
                with_slips(brt.simulate(n, points=points, seed=0).curves, 0),
                model.replace(robust_points=True),
            )
            plain, own = medians(*(partial(m.fit, curves, progressbar=False) for m in (model, robust)), repeats=3)
            print(f"{name}, {n:,} curves of {points}: {own:.3f} s, {own / plain:.1f} times the fit without it")


if __name__ == "__main__":
    warnings.simplefilter("ignore", brt.BayesRRTWarning)
    for section in sys.argv[2:] or ["heights", "simulated", "coverage", "known_errors", "forecasts", "cost"]:
        globals()[section](Path(sys.argv[1]))
