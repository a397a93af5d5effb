"""Estimators compared: the paper's with two that resist more contamination, and EM with NUTS."""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import pd
from ..errors import DataError
from ..results.fit import Fit
from .paper import CONTAMINATED, PAPER_MODEL
from .runner import GRID, Row, Study, component_error, covered, mean_error, run, true_component
from .simulation import Simulation, simulate

_VARIATIONS: dict[str, dict[str, Any]] = {
    "K = 2.5": {"K": 2.5},
    "K = 8": {"K": 8.0},
    "5 points": {"points": 5},
    "200 points, n = 40": {"points": 200, "n": 40},
    "t5 noise": {"noise_nu": 5.0},
}
_VARIATION_REPLICATES = 200
_CELLS: dict[tuple[str, str], dict[str, Any]] = {
    **{("Table 1", data): how for data, how in CONTAMINATED.items()},
    **{
        (design, data): CONTAMINATED[data] | change
        for design, change in _VARIATIONS.items()
        for data in ("clean", "endo 20%", "exo 20%")[design.startswith("K") :]
    },
    **{("other outliers", f"{kind} 20%"): {"contamination": kind, "fraction": 0.2} for kind in ("shift", "burst")},
}


@documented()
def robustness(study: Study | None = None) -> pd.DataFrame:
    """Errors of μ and φ₁, and the percent of planted and of clean curves with p < 0.01; 500 replicates.

    As in Table 1, μ faces one-sided contamination and φ₁ symmetric. The oracle is the Normal fit to the curves
    that were not planted. Designs other than Table 1's stop at 200 replicates.

    P-values are each fit's own, ``reference="normal"``, since the default would judge every fit by a reweighted one.
    The reweighted fit has the default.

    >>> list(studies.robustness(studies.Study(replicates=2)).index.names)
    ['design', 'measure', 'estimator', 'data']
    """
    return run(study, _robustness, 500, ("design", "measure", "estimator", "data"))


def _fits(sample: Simulation) -> dict[str, Fit]:
    return {
        "paper": PAPER_MODEL.fit(sample.curves),
        "separate": PAPER_MODEL.replace(tails="separate").fit(sample.curves, tol=1e-7),
        "reweighted": PAPER_MODEL.fit(sample.curves, reweight=True),
        "oracle": PAPER_MODEL.replace(nu=math.inf).fit(sample.curves.select(~sample.outlier)),
    }


def _robustness(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    errors = ((False, "mean error", mean_error), (True, "component error", component_error))
    for (design, data), how in _CELLS.items():
        if design != "Table 1" and seed[1] >= _VARIATION_REPLICATES:
            continue
        for symmetric, measure, error in errors:
            sample = simulate(seed=seed, symmetric=symmetric, **how)
            side = "symmetric" if symmetric else "one-sided"
            for name, fit in _fits(sample).items():
                rows.append((design, measure, name, data, error(fit)))
                table = fit.outliers(sample.curves, reference="auto" if name == "reweighted" else "normal")
                small = 100 * (table["p_value"].sort_index().to_numpy() < 0.01)
                rows.append((design, f"% of clean flagged, {side}", name, data, small[~sample.outlier].mean()))
                if sample.outlier.any():
                    rows.append((design, f"% of planted found, {side}", name, data, small[sample.outlier].mean()))
    return rows


@documented()
def map_vs_bayes(study: Study | None = None) -> pd.DataFrame:
    """Errors, and coverage and width of pointwise 95% bands, of both paths at ν = 1; 100 replicates.

    Cells cross 25 or 100 curves, 4 or 20 points a curve, and no or 10% symmetric exogenous outliers.

    >>> list(studies.map_vs_bayes(studies.Study(replicates=2)).index.names)
    ['measure', 'n', 'points', 'data', 'method']
    """
    return run(study, _map_vs_bayes, 100, ("measure", "n", "points", "data", "method"))


def _map_vs_bayes(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    nuts_seed = int(np.random.default_rng([*seed, 1]).integers(2**32))
    for n, points, fraction in product((25, 100), (4, 20), (0.0, 0.1)):
        sample = simulate(n, points=points, contamination="exogenous", fraction=fraction, symmetric=True, seed=seed)
        try:
            fit = PAPER_MODEL.fit(sample.curves)
        except DataError:  # a rare sample of 100 points leaves a knot span empty; `replicates` shows the loss
            continue
        options: dict[str, Any] = {"tune": 200, "start": fit, "curve_draws": 0, "progressbar": False}
        posterior = PAPER_MODEL.sample(sample.curves, 500, 2, nuts_seed, **options)
        for method, result in (("EM", fit), ("NUTS", posterior)):
            mean, component = result.mean_band(GRID), result.component_band(0, GRID)
            measures = {
                "mean error": mean_error(result),
                "component error": component_error(result),
                "mean coverage %": 100 * covered(mean, sample.mean(GRID)).mean(),
                "component coverage %": 100 * covered(component, true_component(result)).mean(),
                "mean band width": (mean["upper"] - mean["lower"]).median(),
            }
            data = f"exo {fraction:.0%}" if fraction else "clean"
            rows += [(measure, n, points, data, method, value) for measure, value in measures.items()]
    return rows
