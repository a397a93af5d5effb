"""Flags on real curves with labels, beside scikit-learn's and scikit-fda's detectors.

Run: python benchmarks/labelled.py FOLDER      (needs the extra [benchmark])

FOLDER holds labelled/NAME.npz, with the arrays ``normal`` and ``anomalous``: two classes of a set in the UCR archive.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from components import SAMPLES, sample
from skfda import FDataGrid
from skfda.exploratory.outliers import MSPlotOutlierDetector
from sklearn.covariance import MinCovDet
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor

import bayes_rrt as brt
from bayes_rrt.studies.detection import measures

Found = tuple[np.ndarray, np.ndarray]  # each curve's outlyingness, and its flag


def as_curves(values: np.ndarray) -> brt.Curves:
    return brt.Curves.from_matrix(values, np.arange(values.shape[1]))


def ours(values: np.ndarray, reweight: bool = False) -> Found:
    table = brt.ReducedRankT().fit(as_curves(values), reweight=reweight, progressbar=False).outliers().sort_index()
    return -table["log_p_value"].to_numpy(), table["outlier"].to_numpy()


def local_outlier_factor(values: np.ndarray) -> Found:
    detector = LocalOutlierFactor()
    flagged = detector.fit_predict(values) == -1
    return -detector.negative_outlier_factor_, flagged


def isolation_forest(values: np.ndarray) -> Found:
    detector = IsolationForest(random_state=0).fit(values)
    return -detector.score_samples(values), detector.predict(values) == -1


def ms_plot(values: np.ndarray) -> Found:
    detector = MSPlotOutlierDetector(random_state=0)
    flagged = detector.fit_predict(FDataGrid(values, np.linspace(0, 1, values.shape[1]))) == -1
    return MinCovDet(random_state=0).fit(detector.points_).mahalanobis(detector.points_), flagged


METHODS: dict[str, Callable[[np.ndarray], Found]] = {
    "ours": ours,
    "ours, reweighted": partial(ours, reweight=True),
    "LocalOutlierFactor": local_outlier_factor,
    "IsolationForest": isolation_forest,
    "MS-plot": ms_plot,
}


def accuracy(paths: list[Path], method: Callable[[np.ndarray], Found]) -> pd.DataFrame:
    """Means by set."""
    rows = {}
    for path in paths:
        for seed in range(SAMPLES):
            values = sample(path, seed)
            anomalous = np.arange(len(values)) >= min(len(np.load(path)["normal"]), 190)
            outlyingness, flagged = method(values)
            rows[path.stem, seed] = {"AUC": roc_auc_score(anomalous, outlyingness), **measures(flagged, anomalous)}
    return pd.DataFrame.from_dict(rows, orient="index").groupby(level=0).mean()


def after_twenty(path: Path) -> dict[str, float]:
    """Percent flagged of new curves, after a fit to 20 normal ones."""
    classes = np.load(path)
    normal = np.random.default_rng(3).permutation(classes["normal"])
    fit = brt.ReducedRankT().fit(as_curves(normal[:20]), progressbar=False)
    new = {"normal": normal[20:], "anomalous": classes["anomalous"]}
    return {name: 100 * fit.outliers(as_curves(values))["outlier"].mean() for name, values in new.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sets = sorted(Path(sys.argv[1]).glob("labelled/*.npz"))
    table = pd.concat({name: accuracy(sets, method) for name, method in METHODS.items()})
    print(table.round(3).to_string())
    print(table.groupby(level=0, sort=False).agg(["mean", "max"]).round(3).to_string())
    print(pd.DataFrame({path.stem: after_twenty(path) for path in sets}).round(1).to_string())
