"""What posterior draws add to the outlier table: the verdict itself, a probability, and intervals for the weights."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._support import Array
from ..core.latents import latent_draws, latents
from ..core.parameters import Draws, Parameters, turned_toward
from ..core.statistics import Statistics
from ..kernels.mixture import JOINT, NOISE, SCORE, Tails
from .null import log_ratio
from .reference import Distances, FittedReference, NormalReference, Verdict

_UNUSUAL = 0.01  # the share of Normal curves that `outlier_probability` counts as outlying, by that reference
_VERDICT_DRAWS = 201


def posterior_verdict(
    reference: FittedReference,
    training: Statistics,
    draws: Draws,
    statistics: Statistics,
    judge_of: Callable[[Statistics], Callable[[Distances], Verdict]],
) -> Verdict:
    """Each curve's median p-values, overall and by test. ``reference`` holds at the draws' centre."""
    by_draw, verdicts = list(_by_draw(reference, training.subsample, draws.thinned(_VERDICT_DRAWS))), []
    for part in statistics.parts():
        judge, each = judge_of(part), []
        for drawn, factors in by_draw:
            values, degrees = drawn.measure(part)
            each.append(judge(Distances(values / factors[:, None], degrees))[:3])
        by_test, degrees, log_p = map(np.array, zip(*each, strict=True))
        middle, curve = np.argsort(log_p, axis=0)[len(each) // 2], np.arange(part.n_curves)
        medians = np.median(by_test, axis=0)
        # The test that decides takes the value behind the overall median, so that a plot agrees with the flags.
        medians[medians.argmin(axis=0), curve] = by_test[middle, :, curve].min(axis=1)
        verdicts.append((medians, degrees[middle, :, curve].T, log_p[middle, curve], log_p))
    return Verdict(*(np.concatenate(field, axis=-1) for field in zip(*verdicts, strict=True)))


def _by_draw(reference: FittedReference, training: Statistics, draws: Draws) -> Iterator[tuple[FittedReference, Array]]:
    """The reference at each draw, and the factors that cancel the scale common to its σ² and eigenvalues."""

    def medians(distances: Distances) -> Array:
        taken = training.included & (distances.degrees > 0)
        logs = log_ratio(*distances)
        return np.array([np.median(row[used]) if used.any() else 0.0 for row, used in zip(logs, taken, strict=True)])

    central = medians(reference.measure(training))
    for index in range(draws.size):
        # The scatter belongs to the centre's axes, and nearly tied ones turn from draw to draw.
        moved = reference._replace(parameters=turned_toward(draws.one(index), reference.parameters, reference.gram))
        yield moved, np.exp(medians(moved.measure(training)) - central)


def references_by_draw(
    training: Statistics, draws: Draws, center: Parameters, reference: NormalReference
) -> list[NormalReference]:
    """A draw's own factors cancel its share of the scale common to σ² and the eigenvalues.

    A few thousand curves show how they move from those of ``reference``, which holds at ``center``.
    """
    part = training.subsample
    central = NormalReference.of(latents(part, center, JOINT), reference.by_parts)
    drawn = [NormalReference.of(latents(part, draws.one(i), JOINT), reference.by_parts)[1:] for i in range(draws.size)]
    return [NormalReference(reference.by_parts, *own) for own in np.array(drawn) * reference[1:] / central[1:]]


def probability_if_normal(statistics: Statistics, draws: Draws, by_draw: list[NormalReference]) -> Array:
    """That a curve's weight is under the 1% point for Normal curves of its length."""
    unusual = np.zeros(statistics.n_curves)
    for index, reference in enumerate(by_draw):
        unusual += reference.log_p(latents(statistics, draws.one(index), JOINT)) < math.log(_UNUSUAL)
    return unusual / draws.size


def weight_columns(statistics: Statistics, draws: Draws, tails: Tails, separate: bool) -> dict[str, Array]:
    parts = []
    for part in statistics.parts():
        weights = [(drawn.noise_weight, drawn.score_weight) for drawn in latent_draws(part, draws, tails)]
        lower, upper = np.quantile(weights, [0.025, 0.975], axis=0)
        noise, score = np.mean(weights, axis=0)
        columns = {"weight": noise, "weight_lower": lower[NOISE], "weight_upper": upper[NOISE]}
        if separate:
            columns |= {"score_weight": score, "score_weight_lower": lower[SCORE], "score_weight_upper": upper[SCORE]}
            columns["noise_weight"] = noise
        parts.append(columns)
    return {name: np.concatenate([columns[name] for columns in parts]) for name in parts[0]}
