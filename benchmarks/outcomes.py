"""Several outcomes: held-out error and coverage, contradictions between outcomes, EM beside NUTS, and cost.

Run: python benchmarks/outcomes.py {forecasts,prior} FOLDER
     python benchmarks/outcomes.py {contradictions,sampling,cost}

FOLDER holds outcomes/NAME.csv (id, time, outcome, value, held) and outcome-errors.csv (set, outcome, mfaces). The
package cannot ship them. Rows that are held are left out, and predicted from the rest of their subject's rows.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import bayes_rrt as brt
from bayes_rrt.em import joining
from bayes_rrt.studies.runner import GRID, Row, Study, covered, run

fitted = partial(brt.ReducedRankT().fit, progressbar=False)
SDS = np.sqrt([1.0, 0.5])  # of the paper's two components
OUTLIERS = {"none": 0.0, "5% contradictory": 0.05, "10% contradictory": 0.1, "10% extreme": 0.1, "10% odd shapes": 0.1}


def forecasts_of(frame: pd.DataFrame) -> pd.DataFrame:
    """The held rows, with their estimates and 95% intervals."""
    fit, found = fitted(brt.Curves.from_frame(frame[frame["held"] == 0], outcome="outcome")), []
    for (id, outcome), rows in frame[frame["held"] == 1].groupby(["id", "outcome"]):
        times = rows["time"].clip(*fit.grid(2, outcome=outcome))
        table = fit.predict(fit.curves.select([id]), times, noise=True, outcome=outcome)
        found.append(table.assign(value=rows["value"].to_numpy(), outcome=outcome))
    table = pd.concat(found)
    error, inside = (table["value"] - table["estimate"]).abs(), table["value"].between(table["lower"], table["upper"])
    return table.assign(error=error, covered=100 * inside, d=fit.n_components)


def held_out_table(folder: Path) -> pd.DataFrame:
    tables = {}
    for path in sorted((folder / "outcomes").glob("*.csv")):
        frame = pd.read_csv(path)
        joint, alone = forecasts_of(frame), pd.concat(forecasts_of(own) for _, own in frame.groupby("outcome"))
        table = joint.groupby("outcome")[["d", "error", "covered"]].mean()
        separate = alone.groupby("outcome")["error"].mean()
        tables[path.stem] = table.assign(to_separate=table["error"] / separate, covered_in_set=joint["covered"].mean())
    table = pd.concat(tables, names=["set"])
    peers = pd.read_csv(folder / "outcome-errors.csv", index_col=["set", "outcome"])
    return table.assign(to_mfaces=table["error"] / peers["mfaces"])


def forecasts(folder: str) -> None:
    table = held_out_table(Path(folder))
    print(table.round(3).to_string())
    print(f"geometric mean of the ratios to mfaces: {np.exp(np.log(table['to_mfaces']).mean()):.3f}")


def prior(folder: str) -> None:
    for name in ("PRIOR_CURVES", "PRIOR_PRECISION"):
        for factor in (0.5, 2.0):
            with patch.object(joining, name, factor * getattr(joining, name)):
                table = held_out_table(Path(folder))
            ratio, worst = np.exp(np.log(table["to_mfaces"]).mean()), table["to_separate"].max()
            print(f"{name} x {factor}: {ratio:.3f} of mfaces; at worst {worst:.3f} of the separate fit")


def components(times: np.ndarray) -> np.ndarray:
    return np.sqrt(2) * SDS * np.sin(np.pi * times[..., None] * [1, 2])


def panel(seed: list[int], n: int, rho: float, n_outcomes: int = 2, points: int = 10, odd: str = "none") -> brt.Curves:
    """Each outcome follows the paper's design at times of its own, and ``rho`` is the correlation of their scores.

    A contradictory subject's first score is 1 to 2 sds up in one outcome and down in the next, and an extreme one's is
    five times that. An odd shape is a fast wave in the first outcome.
    """
    rng = np.random.default_rng(seed)
    scores = np.sqrt(rho) * rng.normal(size=(n, 1, 2)) + np.sqrt(1 - rho) * rng.normal(size=(n, n_outcomes, 2))
    times, noise = rng.uniform(size=(n, n_outcomes, points)), rng.normal(0, 0.5, (n, n_outcomes, points))
    count, size = round(OUTLIERS[odd] * n), 5 if "extreme" in odd else 1
    signs = rng.choice([-size, size], (count, 1))
    if "shape" in odd:
        noise[:count, 0] += 4 * signs * np.sin(2 * np.pi * (3 * times[:count, 0] + rng.uniform(size=(count, 1))))
    else:
        scores[:count, :2, 0] = signs * rng.uniform(1, 2, (count, 2)) * [1, -1]
    values = np.einsum("ikjc,ikc->ikj", components(times), scores) + noise
    id, outcome, _ = np.indices(times.shape).reshape(3, -1)
    columns = {"id": id, "outcome": outcome, "time": times.ravel(), "value": values.ravel() * 10.0 ** (outcome % 3)}
    return brt.Curves.from_frame(columns, outcome="outcome")


def correlation_error(fit: brt.Fit, rho: float) -> dict[str, float]:
    inside = np.linspace(0.1, 0.9, 17)
    shapes = components(inside) / np.linalg.norm(components(inside), axis=1, keepdims=True)
    errors = fit.correlation(inside, inside, outcomes=(0, 1)) - rho * shapes @ shapes.T
    return {"error of correlation": np.sqrt(np.mean(errors**2))}


def replicate(seed: list[int], n: int = 200) -> list[Row]:
    rows: list[Row] = []
    model = brt.ReducedRankT(domain=(0, 1))
    for rho, reweight, odd in product((0.8, 0.9, 0.95), (False, True), OUTLIERS):
        curves, count = panel(seed, n, rho, odd=odd), round(OUTLIERS[odd] * n)
        fit = model.fit(curves, reweight=reweight, progressbar=False)
        table = fit.outliers().sort_index()
        measures = {"clean flagged %": 100 * table["outlier"][count:].mean()} | correlation_error(fit, rho)
        if count:
            measures["found %"] = 100 * table["outlier"][:count].mean()
        if "contradictory" in odd and not reweight:
            alone = model.fit(curves.select_outcomes(0), progressbar=False).outliers().sort_index()
            measures["found in one outcome alone %"] = 100 * alone["outlier"][:count].mean()
        if not count:
            measures["p under .05, %"] = 100 * (table["p_value"] < 0.05).mean()
            measures["the same, new curves"] = 100 * (fit.outliers(panel([*seed, 1], n, rho))["p_value"] < 0.05).mean()
            measures["the same, points"] = 100 * (fit.point_outliers()["p_value"] < 0.05).mean()
            measures["mean band covers %"] = 100 * covered(fit.mean_band(GRID, outcome=1), 0 * GRID).mean()
        method = "reweighted" if reweight else "default"
        rows += [(measure, method, odd, f"rho {rho}", value) for measure, value in measures.items()]
    return rows


def contradictions(replicates: str = "50") -> None:
    study = Study(replicates=int(replicates), n_jobs=-1, progress=False)
    table = run(study, replicate, 0, ("measure", "method", "outliers", "design"))
    print(table[["estimate", "se"]].unstack().round(3).to_string())


def sampling() -> None:
    model, inside = brt.ReducedRankT(domain=(0, 1)), np.linspace(0.1, 0.9, 17)
    fit = model.fit(panel([0], 200, 0.8), progressbar=False)
    posterior = model.sample(fit.curves, seed=0, progressbar=False)
    print(posterior.diagnostics(), f"{posterior.run_time:.0f} s", sep="\n")
    for outcome in fit.curves.outcomes:
        ours, theirs = (result.mean_band(inside, outcome=outcome) for result in (fit, posterior))
        sd = (theirs["upper"] - theirs["lower"]) / 3.92
        shift, ratio = (ours["estimate"] - theirs["estimate"]).abs() / sd, (ours["upper"] - ours["lower"]) / 3.92 / sd
        print(f"outcome {outcome}: means at most {shift.max():.2f} sds apart; ratio of band widths {ratio.mean():.2f}")
    gap = fit.correlation(inside, inside, (0, 1)) - posterior.correlation(inside, inside, (0, 1))
    print(f"correlations at most {np.abs(gap).max():.3f} apart; eigenvalues {fit.eigenvalues / posterior.eigenvalues}")


def seconds(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def cost_of(curves: brt.Curves, repeats: int, logged: Sequence[str] = ()) -> dict[str, float]:
    options: dict[str, Any] = {"progressbar": False, "threads": 1}
    fit = partial(brt.ReducedRankT(transform=dict.fromkeys(logged, "log")).fit, curves, **options)
    alone = [
        partial(
            brt.ReducedRankT(transform="log" if name in logged else None).fit, curves.select_outcomes(name), **options
        )
        for name in curves.outcomes
    ]
    tracemalloc.start()
    d, peak = fit().n_components, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    joint, separate = seconds(fit, repeats), sum(seconds(own, repeats) for own in alone)
    return {"components": d, "seconds": joint, "to separate fits": joint / separate, "MB": peak / 1e6}


def cost() -> None:
    pbc = brt.datasets.pbc_panel()
    fitted(pbc)
    rows = {"PBC": cost_of(pbc, 7), "PBC, three logged": cost_of(pbc, 7, ["bili", "ast", "protime"])}
    rows |= {f"{n:,} subjects": cost_of(panel([0], n, 0.8), 3) for n in (300, 3000, 30_000)}
    rows |= {f"{m:,} points": cost_of(panel([0], 300, 0.8, points=m), 3) for m in (100, 1000)}
    rows |= {f"{k} outcomes": cost_of(panel([0], 300, 0.8, k), 1) for k in (5, 10, 20, 30)}
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", brt.BayesRRTWarning)
    parts: list[Callable[..., None]] = [forecasts, prior, contradictions, sampling, cost]
    {part.__name__: part for part in parts}[sys.argv[1]](*sys.argv[2:])
