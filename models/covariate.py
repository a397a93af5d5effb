"""A covariate that changes from visit to visit, such as the current dose: μ(t) + x(t) β(t).

``mean="x"`` covers only covariates that are constant within a curve.

Run: python models/covariate.py
"""

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import bayes_rrt as brt
from bayes_rrt.bayes import Design


def build(design: Design, covariate: np.ndarray) -> pm.Model:
    """``covariate`` has a number for each observation, on a scale of about 1."""
    with pm.Model(coords=design.coords) as model:
        mean = pm.Normal("mean", 0, 2, dims="basis")
        slope = pm.Normal("slope", 0, 1, dims="basis")
        loadings = pm.Normal("loadings", 0, 2, dims=("basis", "component"))
        noise_sd = pm.HalfNormal("noise_sd", 1)
        expected = pm.math.dot(design.matrix, mean) + covariate * pm.math.dot(design.matrix, slope)
        design.observe("observed", expected, loadings, noise_sd, nu=1)
    return model


def main() -> pd.DataFrame:
    frame = brt.simulate(120, points=8, contamination="exogenous", symmetric=True, seed=1).curves.to_frame()
    covariate = np.random.default_rng(2).normal(size=len(frame))  # the rows are in the curves' order
    frame["value"] += covariate * 0.6 * np.cos(np.pi * frame["time"])
    design = brt.ReducedRankT(2, knots=2, domain=(0, 1)).design(brt.Curves.from_frame(frame))

    compiled = nutpie.compile_pymc_model(build(design, covariate), initial_points=design.start)
    draws = nutpie.sample(compiled, draws=500, chains=4, seed=1, progress_bar=False).posterior
    t = np.linspace(0, 1, 6)
    lower, estimate, upper = np.quantile(design.effect(draws["slope"], t), [0.025, 0.5, 0.975], axis=(0, 1))
    columns = {"truth": 0.6 * np.cos(np.pi * t), "estimate": estimate, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=pd.Index(t, name="time"))


if __name__ == "__main__":
    print(main().round(2))
