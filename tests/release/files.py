"""Saved results with every option, and what they answer.

Like the surface, they are written once, with the release installed:

    python -m tests.release.files tests/fixtures/release-COMMIT
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import bayes_rrt as brt
from tests.release.surface import EVERY_OPTION, example

RESULTS = ("fit", "reweighted", "posterior")


def answers(result):
    grid, first = result.grid(4), result.curves.select(result.curves.ids[:3])
    table = result.outliers(reference="normal").sort_index()
    found = {
        "scatter": [*result.eigenvalues, result.noise_variance],
        "mean band": result.mean_band(grid),
        "effect band": result.effect_band("sex", grid),
        "component band": result.component_band(0, grid),
        "noise sd": result.noise_sd(grid),
        "outliers": table[["weight", "distance", "p_value", "n_discounted"]],
        "points": result.point_outliers(first).sort_index()[["expected", "z"]],
        "prediction": result.predict(first, grid, noise=True)[["estimate", "lower", "upper"]],
        "selection": result.selection[["log_likelihood", "df"]],
        "errors": first.errors,
        "flagged": result.outliers().query("outlier").index.sort_values(),
    }
    return {what: np.ravel(values).tolist() for what, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    curves, model = example("growth with errors and slips", 50), brt.ReducedRankT(**EVERY_OPTION)
    results = [model.fit(curves), model.fit(curves, reweight=True)]
    results.append(model.replace(n_components=1, knots=2).sample(curves, 20, 2, 0, tune=100, progressbar=False))
    lines = []
    for name, result in zip(RESULTS, results, strict=True):
        result.save(path := f"{sys.argv[1]}-{name}.nc")
        lines.append(f"{json.dumps(name)}: {json.dumps(answers(brt.load(path)))}")
    Path(f"{sys.argv[1]}-files.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
