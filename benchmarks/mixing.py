"""Plain ``pm.sample`` on the built graph: how well it mixes, and whether it agrees with ``model.sample``.

Run: python benchmarks/mixing.py [pm.sample's nuts_sampler]      ("numpyro" needs JAX and NumPyro installed)
"""

import sys
import time
import warnings

import numpy as np
import pymc as pm
from arviz_stats.base import array_stats

import bayes_rrt as brt

NAMES = ["mean", "eigenvalues", "noise_variance", "weight"]
CASES = {
    "the paper's design, 10% outliers": (
        brt.simulate(contamination="exogenous", symmetric=True, seed=7).curves,
        brt.ReducedRankT(2, knots=5),
    ),
    "PBC, default settings": (brt.datasets.pbc(), brt.ReducedRankT()),
}


def largest_gap(first: brt.Posterior, second: brt.Posterior) -> float:
    gaps = []
    for name in NAMES:
        draws = [result.idata.posterior[name].values for result in (first, second)]
        errors = [array_stats.mcse(values, 0, 1, method="mean") for values in draws]
        gaps.append(np.max(np.abs(draws[0].mean((0, 1)) - draws[1].mean((0, 1))) / np.hypot(*errors)))
    return float(max(gaps))


def main(sampler: str | None = None) -> None:
    options = {} if sampler is None else {"nuts_sampler": sampler}
    for name, (curves, model) in CASES.items():
        began = time.perf_counter()
        with model.build(curves, ops="pytensor" if sampler in ("numpyro", "blackjax") else "compiled"):
            idata = pm.sample(chains=4, random_seed=7, progressbar=False, **options)
        seconds, posterior = time.perf_counter() - began, model.posterior(curves, idata)
        report, gap = posterior.diagnostics(), largest_gap(posterior, model.sample(curves, seed=7, progressbar=False))
        table = report.table.loc[NAMES]
        print(
            f"{name}: R-hat {table['r_hat'].max():.4f}, bulk ESS {table['ess_bulk'].min():.0f}, "
            f"{report.divergences} divergences, gap {gap:.1f}, {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
