"""Values at a detection limit, taken as censored: a qPCR cycle count of 40 means "40 or more".

Run: python models/detection_limit.py [FILE]      (columns id, day and ct; without a file, it simulates one)
"""

import sys
from dataclasses import replace

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import bayes_rrt as brt
from bayes_rrt.bayes import Design

LIMIT = 40.0
KNOTS = [-8, -4, -2, -1, 0, 1, 2, 4, 6, 9, 14]  # close together where values leave the limit


def build(design: Design, values: np.ndarray, nu: float = 4.0) -> pm.Model:
    """In the unit of the values. The basis functions sum to 1, so a coefficient is close to a value."""
    with pm.Model(coords=design.coords) as model:
        # Where every value is at the limit, the data only say that the mean is beyond it.
        mean = pm.Normal("mean", LIMIT, 10, dims="basis")
        loading = pm.HalfNormal("loading", 5, dims="basis")  # one component, the depth of the pulse
        noise_sd = pm.HalfNormal("noise_sd", 3)
        weight = pm.Gamma("weight", nu / 2, nu / 2, dims="curve")
        score = pm.Normal("score", 0, weight**-0.5, dims="curve")

        fitted = pm.math.dot(design.matrix, mean) + pm.math.dot(design.matrix, loading) * score[design.curve]
        uncensored = pm.Normal.dist(fitted, noise_sd * weight[design.curve] ** -0.5)
        pm.Censored("observed", uncensored, lower=None, upper=LIMIT, observed=values)  # lower= for a floor
    return model


def pulse(days: np.ndarray) -> np.ndarray:
    return np.interp(days, [-6, 0, 12], [49, 30, 49])


def simulated() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    ids, days = np.nonzero(rng.random((40, 46)) < 0.4)
    days = days - 15
    values = pulse(days) + 3 * rng.normal(size=40)[ids] + rng.normal(size=len(days))
    return pd.DataFrame({"id": ids, "day": days, "ct": np.minimum(values, LIMIT)})


def main(path: str | None = None) -> pd.DataFrame:
    frame = simulated() if path is None else pd.read_csv(path)
    curves = brt.Curves.from_frame(frame, id="id", time="day", value="ct")
    # Only the basis is needed. The noise keeps EM, which knows of no limit, from collapsing on the tied values.
    blurred = replace(curves, values=curves.values + np.random.default_rng(0).normal(size=len(curves.values)))
    design = brt.ReducedRankT(0, knots=KNOTS, degree=1).design(blurred)
    compiled = nutpie.compile_pymc_model(build(design, curves.values))
    draws = nutpie.sample(compiled, draws=500, chains=4, seed=1, target_accept=0.9, progress_bar=False).posterior

    days = np.arange(-4, 9)
    means = design.effect(draws["mean"], days) / design.scale  # these coefficients are not standardised
    estimate, lower, upper = np.quantile(means, [0.5, 0.025, 0.975], axis=(0, 1))
    table = pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, pd.Index(days, name="day"))
    table["median"] = frame.groupby("day")["ct"].median()
    return table if path else table.assign(truth=pulse(days))


if __name__ == "__main__":
    print(main(*sys.argv[1:]).round(1))
