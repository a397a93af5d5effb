"""Flags on real curves with labels, beside scikit-learn's detectors.

Run: python benchmarks/labelled.py FOLDER [FIRST_SEED]      (labelled_samples.py says what FOLDER holds)
"""

import sys
import warnings
from itertools import chain, product
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from labelled_samples import labelled_sample, labelled_sets
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor

import bayes_rrt as brt
from bayes_rrt.studies.detection import measures

SAMPLES = 10  # of each set
Found = tuple[np.ndarray, np.ndarray]  # each curve's outlyingness, and its flag


def on_a_grid(curves: brt.Curves) -> np.ndarray:
    """By linear interpolation, with any outcomes side by side."""
    rows = curves.to_frame()
    times = np.unique(curves.times)
    grid = times if len(times) == curves.n_obs.min() else np.linspace(times[0], times[-1], 25)
    keys = ["id", "outcome"] if "outcome" in rows else ["id"]
    values = [np.interp(grid, own["time"], own["value"]) for _, own in rows.groupby(keys)]
    return np.reshape(values, (len(curves), -1))


def ours(curves: brt.Curves, reweight: bool) -> pd.DataFrame:
    return brt.ReducedRankT().fit(curves, reweight=reweight, progressbar=False).outliers().loc[curves.ids]


def accuracy(path: Path, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    curves, anomalous = labelled_sample(path, seed)
    default, reweighted, values = ours(curves, False), ours(curves, True), on_a_grid(curves)
    neighbours, forest = LocalOutlierFactor(), IsolationForest(random_state=0).fit(values)
    flagged = neighbours.fit_predict(values) == -1
    found: dict[str, Found] = {
        "ours": (-default["log_p_value"].to_numpy(), default["outlier"].to_numpy()),
        "ours, reweighted": (-reweighted["log_p_value"].to_numpy(), reweighted["outlier"].to_numpy()),
        "ours, reweighted, p < 0.05": (-reweighted["log_p_value"].to_numpy(), reweighted["p_value"].to_numpy() < 0.05),
        "LocalOutlierFactor": (-neighbours.negative_outlier_factor_, flagged),
        "IsolationForest": (-forest.score_samples(values), forest.predict(values) == -1),
    }
    names = {"kind": path.parent.name, "set": path.stem}
    return [
        {"method": method, **names, "AUC": roc_auc_score(anomalous, outlyingness), **measures(flags, anomalous)}
        for method, (outlyingness, flags) in found.items()
    ]


if __name__ == "__main__":
    first = int(sys.argv[2]) if sys.argv[2:] else 0
    jobs = product(labelled_sets(Path(sys.argv[1])), range(first, first + SAMPLES))
    rows = chain.from_iterable(joblib.Parallel(-1)(joblib.delayed(accuracy)(*job) for job in jobs))
    table = pd.DataFrame(rows).groupby(["method", "kind", "set"], sort=False).mean()
    print(table.loc[["ours", "ours, reweighted"]].round(3).to_string())
    for levels in (["method", "kind"], "method"):
        print(table.groupby(level=levels, sort=False).agg(["mean", "max"]).round(3).to_string())
