"""Two groups that differ in their noise as well as their means. ``mean="group"`` covers the means alone.

Run: python models/two_groups.py
"""

from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import bayes_rrt as brt
from bayes_rrt.bayes import Design


def build(design: Design, in_second: np.ndarray) -> pm.Model:
    """``in_second`` has a Boolean for each curve."""
    with pm.Model(coords=design.coords) as model:
        mean = pm.Normal("mean", 0, 2, dims="basis")
        difference = pm.Normal("difference", 0, 1, dims="basis")
        loadings = pm.Normal("loadings", 0, 2, dims=("basis", "component"))
        noise_sd = pm.HalfNormal("noise_sd", 1)
        noise_ratio = pm.LogNormal("noise_ratio", 0, 1)
        side = in_second[design.curve] - 0.5
        expected = pm.math.dot(design.matrix, mean) + side * pm.math.dot(design.matrix, difference)
        design.observe("observed", expected, loadings, noise_sd * noise_ratio**side, nu=4)
    return model


def main() -> dict[str, Any]:
    frame = brt.simulate(120, points=8, seed=1).curves.to_frame()
    extra_noise = np.random.default_rng(2).normal(0, np.sqrt(0.75), len(frame))  # doubles the sd of 0.5
    frame["value"] += (frame["id"] % 2) * (1.5 * frame["time"] + extra_noise)
    curves, t = brt.Curves.from_frame(frame), np.linspace(0, 1, 6)
    design = brt.ReducedRankT(2, knots=2, domain=(0, 1)).design(curves)

    compiled = nutpie.compile_pymc_model(build(design, np.array(curves.ids % 2 == 1)), initial_points=design.start)
    draws = nutpie.sample(compiled, draws=500, chains=4, seed=1, progress_bar=False).posterior
    levels, columns = [0.5, 0.025, 0.975], ["estimate", "lower", "upper"]
    difference = np.quantile(design.effect(draws["difference"], t), levels, axis=(0, 1)).T
    return {
        "difference": pd.DataFrame(difference, pd.Index(t, name="time"), columns).assign(truth=1.5 * t),
        "ratio of the noise sds": pd.DataFrame([np.quantile(draws["noise_ratio"], levels)], None, columns).assign(
            truth=2
        ),
    }


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}\n{value.round(2)}\n")
