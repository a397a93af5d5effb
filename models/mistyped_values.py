"""A t error for each observation, so that one mistyped value costs a point and not its whole curve.

Run: python models/mistyped_values.py
"""

import math
from typing import Any

import numpy as np
import nutpie
import pymc as pm

import bayes_rrt as brt
from bayes_rrt.bayes import Design


def build(design: Design, nu: float) -> pm.Model:
    with pm.Model(coords={**design.coords, "observation": np.arange(len(design.values))}) as model:
        mean = pm.Normal("mean", 0, 2, dims="basis")
        loadings = pm.Normal("loadings", 0, 2, dims=("basis", "component"))
        noise_sd = pm.HalfNormal("noise_sd", 1)
        # Given a Gamma weight for each observation the curves are Normal, so the scores integrate out.
        weight = pm.Gamma("weight", nu / 2, nu / 2, dims="observation")
        design.observe("observed", pm.math.dot(design.matrix, mean), loadings, noise_sd * weight**-0.5, nu=math.inf)
    return model


def main() -> dict[str, Any]:
    sample = brt.simulate(60, points=10, seed=1)
    frame = sample.curves.to_frame()
    mistyped = np.sort(np.random.default_rng(2).choice(len(frame), 12, replace=False))
    frame.loc[mistyped, "value"] += 10
    design = brt.ReducedRankT(2, knots=2, domain=(0, 1)).design(brt.Curves.from_frame(frame))

    compiled = nutpie.compile_pymc_model(build(design, nu=4), initial_points=design.start)
    draws = nutpie.sample(compiled, draws=500, chains=4, seed=1, progress_bar=False).posterior
    t = np.linspace(0, 1, 50)
    mean = design.mean(draws["mean"], t).mean(axis=(0, 1))
    return {
        "error of the mean": np.sqrt(np.mean((mean - sample.mean(t)) ** 2)),
        "mistyped rows": mistyped.tolist(),
        "rows of lowest weight": sorted(np.argsort(draws["weight"].values.mean((0, 1)))[:12].tolist()),
    }


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: {value}")
