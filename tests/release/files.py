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
from tests.release.surface import EVERY_OPTION, example, last_outcome


def answers(result):
    grid, first, own = result.grid(4), result.curves.select(result.curves.ids[:3]), last_outcome(result)
    table = result.outliers(reference="normal").sort_index()
    found = {
        "scatter": [*result.eigenvalues, *np.ravel(result.noise_variance)],
        "mean band": result.mean_band(grid, **own),
        "effect band": result.effect_band("sex", grid, **own),
        "component band": result.component_band(0, grid, **own),
        "noise sd": result.noise_sd(grid, **own),
        "outliers": table.filter(["weight", "distance", "p_value", "n_discounted"]),
        "points": result.point_outliers(first).sort_index()[["expected", "z"]],
        "prediction": result.predict(first, grid, noise=True)[["estimate", "lower", "upper"]],
        "selection": result.selection[["log_likelihood", "df"]],
        "errors": [] if first.errors is None else first.errors,
        "flagged": result.outliers().query("outlier").index.sort_values(),
    }
    return {what: np.ravel(values).tolist() for what, values in found.items()}


def results():
    curves, model = example("growth with errors and slips", 50), brt.ReducedRankT(**EVERY_OPTION)
    liver, joint = example("liver with limits", 60), brt.ReducedRankT(transform={"bili": "log"}, mean="sex")
    run = {"draws": 20, "chains": 2, "seed": 0, "tune": 100, "progressbar": False}
    return {
        "fit": model.fit(curves),
        "reweighted": model.fit(curves, reweight=True),
        "posterior": model.replace(n_components=1, knots=2).sample(curves, **run),
        "limits": brt.ReducedRankT(transform="auto", mean="sex").fit(example("bilirubin with limits", 60)),
        "outcomes": joint.fit(liver),
        "outcomes-reweighted": joint.fit(example("liver", 60), reweight=True),
        "outcomes-posterior": joint.replace(n_components=2, knots=0).sample(liver, **run),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = []
    for name, result in results().items():
        result.save(path := f"{sys.argv[1]}-{name}.nc")
        lines.append(f"{json.dumps(name)}: {json.dumps(answers(brt.load(path)))}")
    Path(f"{sys.argv[1]}-files.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
