"""What posterior draws add to the outlier table: intervals for the weights, and a probability."""

from __future__ import annotations

import math

import numpy as np

from .._support import Array
from ..core.latents import latent_draws, latents
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from ..kernels.mixture import JOINT, NOISE, SCORE
from .reference import NormalReference

UNUSUAL = 0.01  # the share of typical curves that `outlier_probability` counts as outlying


def references_by_draw(
    training: Statistics, draws: Draws, center: Parameters, reference: NormalReference
) -> list[NormalReference]:
    """A draw's own factors cancel its share of the scale common to σ² and the eigenvalues.

    A few thousand curves show how they move from those of ``reference``, which holds at ``center``.
    """
    part = training.parts()[0]
    central = NormalReference.of(latents(part, center, JOINT), reference.by_parts)
    drawn = (NormalReference.of(latents(part, draws.one(i), JOINT), reference.by_parts) for i in range(draws.size))
    return [
        reference._replace(
            score_factor=own.score_factor * reference.score_factor / central.score_factor,
            noise_factor=own.noise_factor * reference.noise_factor / central.noise_factor,
        )
        for own in drawn
    ]


def posterior_columns(
    statistics: Statistics, draws: Draws, law: int, references: list[NormalReference], separate: bool
) -> dict[str, Array]:
    parts = []
    for part in statistics.parts():
        weights, probability = [], np.zeros(part.n_curves)
        for drawn, reference in zip(latent_draws(part, draws, law), references, strict=True):
            weights.append((drawn.noise_weight, drawn.score_weight))
            # The weight's conditional mean falls as the distance grows, so it is under the 1% point for
            # typical curves of this length exactly when this draw's p-value is under 1%.
            probability += reference.log_p(drawn) < math.log(UNUSUAL)
        lower, upper = np.quantile(weights, [0.025, 0.975], axis=0)
        noise, score = np.mean(weights, axis=0)
        columns = {"weight": noise, "weight_lower": lower[NOISE], "weight_upper": upper[NOISE]}
        if separate:
            columns |= {"score_weight": score, "score_weight_lower": lower[SCORE], "score_weight_upper": upper[SCORE]}
            columns["noise_weight"] = noise
        parts.append(columns | {"outlier_probability": probability / draws.size})
    return {name: np.concatenate([columns[name] for columns in parts]) for name in parts[0]}
