"""Samples of real curves with labels: up to 190 normal curves, and one anomalous curve for every 19 of those.

A folder holds labelled/NAME.npz, with the arrays ``normal`` and ``anomalous`` of dense curves, and sparse/NAME.csv,
with the columns id, time, value and anomalous, and perhaps outcome and error.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from components import sample

import bayes_rrt as brt


def labelled_sets(folder: Path) -> list[Path]:
    return [*sorted(folder.glob("labelled/*.npz")), *sorted(folder.glob("sparse/*.csv"))]


def labelled_sample(path: Path, seed: int) -> tuple[brt.Curves, np.ndarray]:
    """The curves, and which of them are anomalous."""
    if path.suffix == ".npz":
        values = sample(path, seed)
        anomalous = np.arange(len(values)) >= min(len(np.load(path)["normal"]), 190)
        return brt.Curves.from_matrix(values, np.arange(values.shape[1])), anomalous
    rows, rng = pd.read_csv(path), np.random.default_rng(seed)
    normal, others = (rng.permutation(rows.loc[rows["anomalous"] == label, "id"].unique()) for label in (0, 1))
    others = others[: max(len(normal[:190]) // 19, 3)]
    named = {name: name for name in ("outcome", "error") if name in rows}
    curves = brt.Curves.from_frame(rows[rows["id"].isin([*normal[:190], *others])], **named)  # type: ignore[arg-type]
    return curves, curves.ids.isin(others)
