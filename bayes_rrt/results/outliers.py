"""The outlier table, and what a posterior adds to it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._support import Array, pd, special
from ..core.calibration import q_values
from ..core.latents import Latents, Randomness, latents, weight_shape
from ..core.parameters import Draws
from ..core.statistics import Statistics
from ..limits import check_probability
from .bands import stratified_uniforms

UNUSUAL = 0.01  # the share of typical curves that `outlier_probability` counts as outlying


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


def latent_draws(statistics: Statistics, draws: Draws, law: int) -> Iterator[Latents]:
    """The latents under each draw of the parameters.

    All curves share one fixed, stratified set of random numbers, so a curve's summary does not depend on
    which other curves are scored with it.
    """
    n, d = statistics.n_curves, draws.coefficients.shape[2] - 1
    uniforms = stratified_uniforms(d + 2, draws.size)
    sizes, codes = np.unique(statistics.sizes, return_inverse=True)
    for index in range(draws.size):
        parameters, uniform = draws.one(index), uniforms[:, index]
        shape = weight_shape(sizes, parameters.nu, law)
        gamma = special.gammaincinv(shape, uniform[1]) / shape if parameters.nu < math.inf else np.ones(len(sizes))
        random = Randomness(np.full(n, uniform[0]), gamma[codes], np.tile(special.ndtri(uniform[2:]), (n, 1)))
        yield latents(statistics, parameters, law, randomness=random)
