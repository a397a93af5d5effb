"""How often the default fit says that its mean is off, what that check costs, and the reweighted posterior's coverage.

Run: python benchmarks/reweighting.py [SEED]
"""

import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np

import bayes_rrt as brt
from bayes_rrt.studies.paper import PAPER_MODEL
from bayes_rrt.studies.runner import GRID, Row, Study, covered, run


def with_dropout(seed: list[int]) -> brt.Curves:
    """1,000 subjects with a level and a slope each, who leave after a value over 1.7."""
    rng, t = np.random.default_rng(seed), np.arange(9)
    values = rng.normal(size=(1000, 1)) + rng.normal(0.1, 0.15, (1000, 1)) * t + rng.normal(0, 0.5, (1000, 9))
    values[:, 1:][np.maximum.accumulate(values > 1.7, axis=1)[:, :-1]] = np.nan
    return brt.Curves.from_matrix(values, t)


def findings(seed: list[int]) -> list[Row]:
    cases = {
        "dropout": with_dropout(seed),
        "10% endogenous": brt.simulate(seed=seed, contamination="endogenous").curves,
        "30% exogenous": brt.simulate(seed=seed, contamination="exogenous", fraction=0.3).curves,
        "Normal": brt.simulate(seed=seed).curves,
        "t3": brt.simulate(seed=seed, nu=3).curves,
    }
    rows: list[Row] = []
    for case, curves in cases.items():
        fit = brt.ReducedRankT().fit(curves, progressbar=False)
        began = time.perf_counter()
        found = replace(fit._inspection)._off_centre  # a copy, which has not made the check yet
        cost = (time.perf_counter() - began) / fit.run_time
        rows += [("finding, %", case, 100 * bool(found)), ("warning, %", case, 100 * any(f.serious for f in found))]
        rows.append(("cost, % of the fit", case, 100 * cost))
    return rows


def posterior(seed: list[int]) -> list[Row]:
    curves, case = brt.simulate(seed=seed, contamination="endogenous", fraction=0.2).curves, "20% endogenous"
    fit = PAPER_MODEL.fit(curves, reweight=True)
    drawn = PAPER_MODEL.sample(curves, 500, 1, seed[1], tune=150, curve_draws=0, progressbar=False, reweight=True)
    band, joint = (drawn.mean_band(GRID, simultaneous=whole) for whole in (False, True))
    gap = np.abs(fit.mean(GRID) - band["estimate"]) / (band["upper"] - band["lower"])
    hits: dict[str, Any] = {"pointwise": covered(band, 0 * GRID).mean(), "simultaneous": covered(joint, 0 * GRID).all()}
    hits["largest gap, % of the width"] = gap.max()
    return [(name, case, 100 * float(value)) for name, value in hits.items()]


if __name__ == "__main__":
    for replicate in (findings, posterior):
        study = Study(
            replicates=200, seed=int(sys.argv[1]) if sys.argv[1:] else 0, n_jobs=-1, progress=sys.stderr.isatty()
        )
        print(run(study, replicate, 0, ("measure", "case")).round(1).to_string(), flush=True)
