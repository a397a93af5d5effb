"""The components of standardised real curves, beside those of an SVD.

Run: python benchmarks/components.py FOLDER

FOLDER holds labelled/NAME.npz, with the arrays ``normal`` and ``anomalous``, from the UCR time series archive. The
package cannot ship them.
"""

import math
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_rrt as brt

LEADING = 3
SAMPLES = 20  # of each set, for the flags: on some sets their MCC runs from 0 to 0.9 by sample


def sample(path: Path, seed: int = 0) -> np.ndarray:
    """Up to 190 normal curves, and one anomalous curve for every 19."""
    rng, classes = np.random.default_rng(seed), np.load(path)
    normal = rng.permutation(classes["normal"])[:190]
    return np.vstack([normal, rng.permutation(classes["anomalous"])[: len(normal) // 19]])


def agreement(values: np.ndarray, nu: float) -> dict[str, float]:
    times = np.arange(values.shape[1])
    fit = brt.ReducedRankT(nu=nu).fit(brt.Curves.from_matrix(values, times), progressbar=False)
    departures, span = values - values.mean(axis=0), np.linalg.qr(fit.components(times))[0]
    _, singular, directions = np.linalg.svd(departures, full_matrices=False)
    return {
        "d": fit.n_components,
        "variance held, of the SVD's": np.sum((departures @ span) ** 2) / np.sum(singular[: fit.n_components] ** 2),
        "least share of a leading one": np.sum((directions[:LEADING] @ span) ** 2, axis=1).min(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", brt.BayesRRTWarning)
    paths = sorted(Path(sys.argv[1]).glob("labelled/*.npz"))
    rows = {(path.stem, nu): agreement(sample(path), nu) for path in paths for nu in (1, math.inf)}
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())
