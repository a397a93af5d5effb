"""Forecasts of the second half of dense curves, with and without the allowance for correlated residuals.

Run: python benchmarks/forecasts.py FOLDER      (FOLDER holds labelled/NAME.npz, as for benchmarks/labelled.py)
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_rrt as brt
from bayes_rrt.studies.runner import covered


def errors(values: np.ndarray) -> dict[str, float]:
    """Half of the curves are fitted, and the others are forecast from the first half of their times."""
    (training, new), (early, late) = np.array_split(values, 2), np.array_split(np.arange(values.shape[1]), 2)
    fit = brt.ReducedRankT().fit(brt.Curves.from_matrix(training, np.append(early, late)), progressbar=False)
    so_far, truth = brt.Curves.from_matrix(new[:, early], early), new[:, late].ravel()
    ours, plain = (one.predict(so_far, late, noise=True) for one in (fit, replace(fit, _assumes_independence=True)))
    return {
        "ours": np.abs(ours["estimate"] - truth).mean(),
        "independent": np.abs(plain["estimate"] - truth).mean(),
        "average curve": np.abs(new - training.mean(axis=0))[:, late].mean(),
        "coverage": covered(ours, truth).mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", brt.BayesRRTWarning)
    samples = {
        (path.stem, seed): errors(np.random.default_rng(seed).permutation(np.load(path)["normal"])[:120])
        for path in sorted(Path(sys.argv[1]).glob("labelled/*.npz"))
        for seed in range(1, 5)
    }
    table = pd.DataFrame.from_dict(samples, orient="index").groupby(level=0).mean()
    ratios = table[["independent", "average curve"]].rdiv(table["ours"], axis=0)
    print(table.join(ratios.add_prefix("to ")).round(3), np.exp(np.log(ratios).mean()).round(3), sep="\n")
