"""Two groups that share their components, with a band for the difference of their means.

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
        side = in_second[design.curve] - 0.5
        expected = pm.math.dot(design.matrix, mean) + side * pm.math.dot(design.matrix, difference)
        design.observe("observed", expected, loadings, noise_sd, nu=1)
    return model


def difference_band(curves: brt.Curves, in_second: np.ndarray, t: np.ndarray) -> pd.DataFrame:
    """The second group's mean less the first's, with a pointwise 95% band."""
    design = brt.ReducedRankT(2, knots=2, domain=(t[0], t[-1])).design(curves)
    compiled = nutpie.compile_pymc_model(build(design, in_second), initial_points=design.start)
    draws = nutpie.sample(compiled, draws=500, chains=4, seed=1, progress_bar=False).posterior
    quantiles = np.quantile(design.effect(draws["difference"], t), [0.5, 0.025, 0.975], axis=(0, 1))
    return pd.DataFrame(quantiles.T, index=pd.Index(t, name="time"), columns=["estimate", "lower", "upper"])


def main() -> dict[str, Any]:
    frame = brt.simulate(120, points=8, contamination="exogenous", symmetric=True, seed=1).curves.to_frame()
    frame["value"] += (frame["id"] % 4 >= 2) * 1.5 * frame["time"]
    curves, t = brt.Curves.from_frame(frame), np.linspace(0, 1, 6)
    simulated = difference_band(curves, np.array(curves.ids % 4 >= 2), t).assign(truth=1.5 * t)

    pbc = brt.datasets.pbc()
    arms = brt.datasets.pbc_frame().groupby("id")["trt"].first()[pbc.ids]
    trial = difference_band(pbc, (arms == 1).to_numpy(), np.linspace(0, 15, 6))
    return {"simulated": simulated, "PBC, log bilirubin in arm 1 less arm 0": trial}


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}\n{value.round(2)}\n")
