"""scikit-fda's MS-plot on the samples of ``bayes-rrt study detection``: its accuracy, and its time beside ours.

Run: python benchmarks/detection.py      (needs the extra [benchmark])
"""

import sys
import time
import warnings

import numpy as np
from skfda import FDataGrid
from skfda.exploratory.outliers import MSPlotOutlierDetector

import bayes_rrt as brt
from bayes_rrt.studies.detection import DESIGNS, MODELS, TIMES, contaminated, designs_of, measures, summarise
from bayes_rrt.studies.runner import Row, Study, run


def ms_plot(curves: brt.Curves) -> np.ndarray:
    grid = FDataGrid(curves.values.reshape(len(curves), -1), TIMES)
    return MSPlotOutlierDetector(random_state=0).fit_predict(grid) == -1


def accuracy(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    for design in designs_of(seed[1]):
        if "points" not in DESIGNS[design]:  # MS-plot needs a full grid
            samples = (contaminated(model, seed, **DESIGNS[design]) for model in MODELS)
            rows += summarise(design, "MS-plot", [measures(ms_plot(curves), planted) for curves, planted in samples])
    return rows


def ours(curves: brt.Curves) -> object:
    return brt.ReducedRankT().fit(curves, reweight=True, progressbar=False).outliers()


def timing() -> None:
    seconds = np.zeros((len(MODELS), 3, 2))
    for model, replicate, rival in np.ndindex(seconds.shape):
        curves, _ = contaminated(MODELS[model], [0, replicate])
        began = time.perf_counter()
        (ours, ms_plot)[rival](curves)
        seconds[model, replicate, rival] = time.perf_counter() - began
    medians = np.median(seconds, axis=1)
    for name, (own, other) in zip([*MODELS, "all"], [*medians, medians.mean(axis=0)], strict=True):
        print(f"{name:10} ours {own:.2f} s, MS-plot {other:.3f} s: {own / other:.0f} times")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timing()
    study = Study(n_jobs=-1, progress=sys.stderr.isatty())
    table = run(study, accuracy, 30, ("design", "measure", "model", "estimator"))
    print(table["estimate"].droplevel("estimator").unstack("model", sort=False).round(3).to_string())
