"""Theorem 1's factor: from the scatter that a t model estimates to the variance of typical curves."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array, pd, special
from ..core.calibration import log_p_by_parts, log_tail, median_factor
from ..core.latents import Latents, latents
from ..core.mixture import JOINT
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from .bands import t_quantile

Factors = tuple[float, float]  # for the scores, and for the noise


class Scaling(NamedTuple):
    by_parts: bool  # whether scores and residuals are treated apart, or summed as in the paper
    among: Array | None = None  # marks the training curves that the medians run over

    def _parts(self, found: Latents) -> list[tuple[Array, Array]]:
        split = [(found.score_distance, found.rank), (found.residual_distance, found.sizes - found.rank)]
        parts = split if self.by_parts else [(found.distance, found.sizes)]
        return parts if self.among is None else [(distances[self.among], df[self.among]) for distances, df in parts]

    def factors(self, training: Latents) -> Factors:
        factors = [median_factor(*part) for part in self._parts(training)]
        return factors[0], factors[-1]

    def factors_by_draw(self, statistics: Statistics, draws: Draws, center: Parameters, factors: Factors) -> Array:
        """(draws, 2). A draw's own factors cancel its share of the scale common to σ² and the eigenvalues.

        A few thousand curves show how they move from the ``factors`` at ``center``.
        """
        part = statistics.parts(4096)[0]
        local = self if self.among is None else self._replace(among=self.among[: part.n_curves])
        drawn = np.array([local.factors(latents(part, draws.one(i), JOINT)) for i in range(draws.size)])
        return drawn * factors / local.factors(latents(part, center, JOINT))

    def sampling_errors(self, training: Latents, size: int) -> Array:
        """(size, 2): draws of the ratio of each factor, a median over curves, to its true value."""
        errors = []
        for distances, degrees in self._parts(training):
            ratios = distances[degrees > 0] / special.gammaincinv(degrees[degrees > 0] / 2, 0.5)
            low, high = np.log(np.quantile(ratios, [0.3, 0.7]).clip(1e-12)) if len(ratios) else (0.0, 0.0)
            errors.append((high - low) / 0.8 / math.sqrt(max(len(ratios), 1)))  # 1 / (2 · density · √n)
        normal = special.ndtri((np.random.default_rng(0).permutation(size) + 0.5) / size)
        return np.exp(np.outer(normal, [errors[0], errors[-1]]))

    def log_p(self, found: Latents, factors: Factors) -> Array:
        return log_p_by_parts(found, *factors) if self.by_parts else log_tail(found.distance / factors[0], found.sizes)


def interval_table(kinds: dict[str, tuple[Array, Array]], level: float, df: float | None) -> pd.DataFrame:
    """``kinds`` maps a scale's name to estimates (d + 1,) and their draws. Confidence intervals are on logs."""
    columns: dict[str, Array] = {}
    for kind, (estimate, draws) in kinds.items():
        if df is None:
            lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        else:
            reach = np.exp(np.minimum(t_quantile(level, df) * np.log(draws.clip(1e-300)).std(axis=0), 100))
            lower, upper = estimate / reach, estimate * reach
        columns |= {kind: estimate, f"{kind}_lower": lower, f"{kind}_upper": upper}
    return pd.DataFrame(columns, index=[*(f"component {k}" for k in range(len(estimate) - 1)), "noise"])
