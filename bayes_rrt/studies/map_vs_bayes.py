"""What NUTS buys over EM with sandwich bands."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import pd
from ..errors import DataError
from .paper import PAPER_MODEL
from .runner import GRID, Row, Study, component_error, covered, mean_error, run, true_component
from .simulation import simulate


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
