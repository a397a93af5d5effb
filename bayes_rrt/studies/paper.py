"""The two tables of the paper's Section 5."""

from __future__ import annotations

import math
from typing import Any

from .._docstrings import documented
from .._support import pd
from ..model import ReducedRankT
from .runner import Row, Study, component_error, mean_error, run
from .simulation import simulate

PAPER_MODEL = ReducedRankT(2, knots=5, domain=(0, 1), max_components=4)
CONTAMINATED: dict[str, dict[str, Any]] = {"clean": {}} | {
    f"{short} {fraction:.0%}": {"contamination": kind, "fraction": fraction}
    for short, kind in (("endo", "endogenous"), ("exo", "exogenous"))
    for fraction in (0.1, 0.2, 0.3)
}
_MODELS = {"Normal": math.inf, "Cauchy": 1.0, "t5": 5.0}
_FRACTIONS = (0.0, 0.1, 0.2, 0.3)

# Gervini (2009), Tables 1 and 2, in the order of the columns above.
_PRINTED_1 = {
    ("mean error", "Normal"): (0.142, 0.427, 0.819, 1.205, 0.367, 0.703, 1.040),
    ("mean error", "Cauchy"): (0.169, 0.190, 0.247, 0.330, 0.162, 0.184, 0.212),
    ("mean error", "t5"): (0.159, 0.183, 0.254, 0.365, 0.153, 0.179, 0.224),
    ("component error", "Normal"): (0.142, 1.091, 1.331, 1.363, 0.942, 1.265, 1.290),
    ("component error", "Cauchy"): (0.165, 0.299, 0.627, 1.006, 0.158, 0.189, 0.220),
    ("component error", "t5"): (0.163, 0.338, 0.673, 1.087, 0.152, 0.183, 0.232),
}
_PRINTED_2 = {
    (20, "AIC Normal"): ((99, 1), (1, 74), (3, 65), (6.3, 62.3)),
    (20, "BIC Normal"): ((99.7, 0.3), (1, 79.3), (4.7, 71.3), (11.3, 66.3)),
    (20, "AIC Cauchy"): ((98, 2), (74, 24.3), (12.3, 83.7), (0, 87.3)),
    (20, "BIC Cauchy"): ((99.7, 0.3), (84.7, 15.3), (20.7, 78), (0.3, 94.7)),
    (60, "AIC Normal"): ((100, 0), (0.3, 60.7), (0.3, 53.7), (1.3, 62)),
    (60, "BIC Normal"): ((100, 0), (0.3, 62.3), (0.3, 55.3), (2, 66)),
    (60, "AIC Cauchy"): ((100, 0), (79.3, 20), (0.3, 76), (0, 67.7)),
    (60, "BIC Cauchy"): ((100, 0), (89.3, 10.7), (1, 94.7), (0, 92)),
}


@documented()
def table1(study: Study | None = None) -> pd.DataFrame:
    """Root mean squared errors of μ from mean-only fits and of φ₁ from one-component fits; 500 replicates.

    >>> list(studies.table1(studies.Study(replicates=2)).index.names)
    ['measure', 'model', 'data']
    """
    table = run(study, _table1, 500, ("measure", "model", "data"))
    columns = list(CONTAMINATED)
    printed = [_PRINTED_1[measure, model][columns.index(data)] for measure, model, data in table.index]
    return table.assign(printed=printed)


def _table1(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    for d, measure, error in ((0, "mean error", mean_error), (1, "component error", component_error)):
        samples = {name: simulate(seed=seed, symmetric=bool(d), **how).curves for name, how in CONTAMINATED.items()}
        for model, nu in _MODELS.items():
            estimator = PAPER_MODEL.replace(n_components=d, nu=nu)
            rows += [(measure, model, name, error(estimator.fit(curves))) for name, curves in samples.items()]
    return rows


@documented()
def table2(study: Study | None = None) -> pd.DataFrame:
    """Percent of samples in which AIC and BIC choose 2 or 3 of up to 4 components; 300 replicates.

    The row "BIC reweighted" is not in the paper.

    >>> list(studies.table2(studies.Study(replicates=2)).index.names)
    ['n', 'method', 'measure', 'data']
    """
    table = run(study, _table2, 300, ("n", "method", "measure", "data"))
    printed = {
        (n, method, f"d = {d}", f"exo {fraction:.0%}"): cell[d - 2]
        for (n, method), cells in _PRINTED_2.items()
        for fraction, cell in zip(_FRACTIONS, cells, strict=True)
        for d in (2, 3)
    }
    return table.assign(printed=[printed.get(key, math.nan) for key in table.index])


def _table2(seed: list[int]) -> list[Row]:
    rows: list[Row] = []
    for n in (20, 60):
        for fraction in _FRACTIONS:
            curves = simulate(n, contamination="exogenous", fraction=fraction, symmetric=True, seed=seed).curves
            chosen: dict[str, int] = {}
            for model in ("Normal", "Cauchy"):
                selection = PAPER_MODEL.replace(n_components=4, nu=_MODELS[model]).fit(curves).selection
                chosen |= {f"{name.upper()} {model}": selection[name].idxmin() for name in ("aic", "bic")}
            chosen["BIC reweighted"] = PAPER_MODEL.replace(n_components="bic").fit(curves, reweight=True).n_components
            for method, choice in chosen.items():
                rows += [(n, method, f"d = {d}", f"exo {fraction:.0%}", 100 * (choice == d)) for d in (2, 3)]
    return rows
