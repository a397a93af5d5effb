"""The outlier table."""

from __future__ import annotations

import numpy as np

from .._support import Array, pd
from ..kernels.latents import Latents
from ..limits import check_probability
from .calibration import q_values


def outlier_table(ids: pd.Index, curves: Latents, log_p: Array, extra: dict[str, Array], fdr: float) -> pd.DataFrame:
    """``extra`` replaces or adds columns."""
    check_probability(fdr, "fdr")
    p_values = np.exp(log_p)
    adjusted = q_values(p_values)
    columns = {
        "n_obs": curves.sizes.astype(int),
        "weight": curves.noise_weight,
        "distance": curves.distance,
        "score_distance": curves.score_distance,
        "residual_distance": curves.residual_distance,
        "p_value": p_values,
        "q_value": adjusted,
        "outlier": adjusted <= fdr,
        "log_p_value": log_p,
    }
    return pd.DataFrame(columns | extra, index=ids).iloc[np.argsort(log_p, kind="stable")]
