"""The scale-mixture hierarchy, written out for reading. ``model.build(curves, latent="all")`` is this model
with the package's default priors.

Run: python models/hierarchy.py
"""

from typing import Any

import numpy as np
import nutpie
import pymc as pm

import bayes_rrt as brt
from bayes_rrt.bayes import Design


def build(design: Design, nu: float) -> pm.Model:
    with pm.Model(coords=design.coords) as model:
        mean = pm.Normal("mean", 0, 2, dims="basis")
        loadings = pm.Normal("loadings", 0, 2, dims=("basis", "component"))
        noise_sd = pm.HalfNormal("noise_sd", 1)

        # A small weight widens both a curve's scores and its noise, so the curve counts for less.
        weight = pm.Gamma("weight", nu / 2, nu / 2, dims="curve")
        scores = pm.Normal("scores", 0, weight[:, None] ** -0.5, dims=("curve", "component"))

        departures = (pm.math.dot(design.matrix, loadings) * scores[design.curve]).sum(axis=1)
        fitted = pm.math.dot(design.matrix, mean) + departures
        pm.Normal("observed", fitted, noise_sd * weight[design.curve] ** -0.5, observed=design.values)
    return model


def main() -> dict[str, Any]:
    sample = brt.simulate(60, points=8, contamination="exogenous", symmetric=True, seed=1)
    design = brt.ReducedRankT(2, nu=4, knots=2, domain=(0, 1)).design(sample.curves)
    compiled = nutpie.compile_pymc_model(build(design, nu=4), initial_points=design.start)
    draws = nutpie.sample(compiled, chains=4, seed=1, progress_bar=False).posterior

    t = np.linspace(0, 1, 50)
    mean = design.mean(draws["mean"], t).mean(axis=(0, 1))
    # Loadings are identified only up to rotation; their eigenvalues and components are identified.
    components = design.components(draws["loadings"], t)[1].mean(axis=(0, 1))
    return {
        "error of the mean": np.sqrt(np.mean((mean - sample.mean(t)) ** 2)),
        "error of the first component": np.sqrt(np.mean((components - sample.components(t))[:, 0] ** 2)),
        "six lowest weights (0 to 5 were planted)": sorted(
            np.argsort(draws["weight"].values.mean((0, 1)))[:6].tolist()
        ),
    }


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: {value}")
