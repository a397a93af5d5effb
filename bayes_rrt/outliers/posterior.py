"""What posterior draws add to the outlier table: intervals for the weights, and a probability."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._support import Array
from ..core.latents import latent_draws, latents
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT, NOISE, SCORE, WeightLaw
from .parts import RESIDUAL, shares
from .reference import NormalReference, TypicalReference

UNUSUAL = 0.01  # the share of typical curves that `outlier_probability` counts as outlying
Unusual = Callable[[int, Latents], Array]  # from a draw's number and latents, to which curves are outlying in it


def references_by_draw(
    training: Statistics, draws: Draws, center: Parameters, reference: NormalReference
) -> list[NormalReference]:
    """A draw's own factors cancel its share of the scale common to σ² and the eigenvalues.

    A few thousand curves show how they move from those of ``reference``, which holds at ``center``.
    """
    part = training.subsample
    central = NormalReference.of(latents(part, center, JOINT), reference.by_parts)
    drawn = (NormalReference.of(latents(part, draws.one(i), JOINT), reference.by_parts) for i in range(draws.size))
    return [
        reference._replace(
            score_factor=own.score_factor * reference.score_factor / central.score_factor,
            noise_factor=own.noise_factor * reference.noise_factor / central.noise_factor,
        )
        for own in drawn
    ]


def unusual_if_normal(by_draw: list[NormalReference], part: Statistics) -> Unusual:
    """The weight's conditional mean falls as the distance grows, so it is under the 1% point for typical curves of
    its length exactly when the draw's p-value is under 1%."""
    return lambda index, drawn: by_draw[index].log_p(drawn) < math.log(UNUSUAL)


def unusual_if_typical(
    by_draw: list[NormalReference],
    center: Parameters,
    normal: NormalReference,
    typical: TypicalReference,
    part: Statistics,
) -> Unusual:
    """Each draw moves a curve's root distances from the typical fit as far as it moves those from the posterior."""
    distances, degrees = typical.judge(part).parts
    levels = 1 - (1 - UNUSUAL) ** shares(degrees, typical.emphasis).clip(1e-3)
    critical = np.array([law.critical(*part) for law, *part in zip(typical.laws, degrees, levels, strict=True)])
    room = np.sqrt(critical) - np.sqrt(distances)
    room = np.stack([room[:RESIDUAL].min(axis=0), room[RESIDUAL]])

    def roots(found: Latents, factors: NormalReference) -> Array:
        return np.sqrt([found.score_distance / factors.score_factor, found.residual_distance / factors.noise_factor])

    central = roots(latents(part, center, JOINT), normal)
    return lambda index, drawn: np.max(roots(drawn, by_draw[index]) - central - room, axis=0) > 0


def posterior_columns(
    statistics: Statistics, draws: Draws, law: WeightLaw, separate: bool, unusual: Callable[[Statistics], Unusual]
) -> dict[str, Array]:
    parts = []
    for part in statistics.parts():
        weights, probability, is_unusual = [], np.zeros(part.n_curves), unusual(part)
        for index, drawn in enumerate(latent_draws(part, draws, law)):
            weights.append((drawn.noise_weight, drawn.score_weight))
            probability += is_unusual(index, drawn)
        lower, upper = np.quantile(weights, [0.025, 0.975], axis=0)
        noise, score = np.mean(weights, axis=0)
        columns = {"weight": noise, "weight_lower": lower[NOISE], "weight_upper": upper[NOISE]}
        if separate:
            columns |= {"score_weight": score, "score_weight_lower": lower[SCORE], "score_weight_upper": upper[SCORE]}
            columns["noise_weight"] = noise
        parts.append(columns | {"outlier_probability": probability / draws.size})
    return {name: np.concatenate([columns[name] for columns in parts]) for name in parts[0]}
