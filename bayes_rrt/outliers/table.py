"""The columns that every outlier table has."""

from __future__ import annotations

import numpy as np

from .._support import Array
from ..kernels.latents import Latents
from .calibration import q_values


def outlier_columns(curves: Latents, log_p: Array, fdr: float) -> dict[str, Array]:
    p_values = np.exp(log_p)
    adjusted = q_values(p_values)
    return {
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
