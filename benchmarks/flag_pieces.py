"""What each piece of the default flags is worth: the labelled sets and the nine models, with that piece taken out.

Run: python benchmarks/flag_pieces.py FOLDER      (as for labelled.py, but it needs only scikit-learn)
"""

import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from components import SAMPLES, sample
from sklearn.metrics import roc_auc_score

import bayes_rrt as brt
from bayes_rrt.outliers import null, reference
from bayes_rrt.outliers.scatter import Scatter
from bayes_rrt.studies.detection import MODELS, contaminated, measures


def without_test(test: int) -> AbstractContextManager[Any]:
    whole = reference.measure

    def measure(*arguments: Any, **options: Any) -> reference.Distances:
        found = whole(*arguments, **options)
        found.degrees[test] = 0
        return found

    return patch.object(reference, "measure", measure)


def own_scatter(statistics: Any, parameters: Any, gram: Any) -> Scatter:
    return Scatter(np.zeros(parameters.n_components), np.eye(parameters.n_components))


PIECES: dict[str, AbstractContextManager[Any]] = {
    "nothing": nullcontext(),
    "the robust scatter": patch.object(reference, "typical_scatter", own_scatter),
    "the distance from the mean": without_test(reference.FROM_MEAN),
    "that from the first component": without_test(reference.FROM_FIRST_COMPONENT),
    "the score distance": without_test(reference.SCORES),
    "the residual distance": without_test(reference.RESIDUALS),
    "the screening": patch.object(null, "_SCREEN", np.inf),
    "nulls narrower than χ²": patch.object(null, "_NARROWEST", 1.0),
}


def samples(folder: Path) -> list[tuple[str, brt.Curves, np.ndarray]]:
    found = []
    for path in sorted(folder.glob("labelled/*.npz")):
        for values in (sample(path, seed) for seed in range(SAMPLES)):
            anomalous = np.arange(len(values)) >= min(len(np.load(path)["normal"]), 190)
            found.append(("labelled", brt.Curves.from_matrix(values, np.arange(values.shape[1])), anomalous))
    for name, points in (("nine models", 100), ("thinned", 10)):
        found += [(name, *contaminated(model, [0, seed], points=points)) for model in MODELS for seed in range(5)]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for data, curves, planted in samples(Path(sys.argv[1])):
        fit = brt.ReducedRankT().fit(curves, progressbar=False)
        for piece, removal in PIECES.items():
            with removal:
                table = replace(fit).outliers().sort_index()  # a copy, which has learned no reference yet
            auc = roc_auc_score(planted, -table["log_p_value"])
            rows.append({"without": piece, "data": data, "AUC": auc, **measures(table["outlier"].to_numpy(), planted)})
    print(pd.DataFrame(rows).groupby(["data", "without"], sort=False).mean().round(3).to_string())
