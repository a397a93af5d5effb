"""Curves that belong to subjects which were not named, and subjects that carry an effect alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._display import listing
from .._support import pd, special
from ..core.clusters import ClusteredDesign, Clusters
from ..core.latents import latents
from ..errors import Finding
from ..kernels.mixture import JOINT
from ..observation.problem import Problem
from ..robust.estimate import Estimate

_CHANCE = 1e-3  # of a finding for independent curves
_DESIGN_EFFECT = 1.3  # at which a 95% interval covers under 92%
_ALONE = 0.9  # a subject's leverage


def lone_subjects(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    curves = problem.curves
    if curves._subjects and estimate.share is not None and problem.space.terms is not None:
        leverages = ClusteredDesign.of(estimate.trimming.included(problem.statistics), estimate.share).leverages
        if len(alone := np.flatnonzero(leverages > _ALONE)):
            yield Finding(
                "lone subject",
                f"Subject {listing(curves._subjects.labels[alone].tolist())} alone decides an effect of mean=, which "
                "therefore cannot be told from that subject's own ways. Its bands and its test are unreliable.",
                "Merge its level with another, correct an unusual value, or drop the term.",
                serious=True,
            )


def unnamed_subjects(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    """An analysis of variance of the ranks of the scores, by each part of the ids."""
    ids = problem.curves._ids
    if problem.curves._subjects or ids is None or not isinstance(ids[0], tuple) or not estimate.parameters.n_components:
        return
    scores = latents(problem.statistics, estimate.parameters, JOINT).scores
    parts, (n, d) = pd.DataFrame([own if isinstance(own, tuple) else () for own in problem.curves.ids]), scores.shape
    ranks, names, found = pd.DataFrame(scores).rank().to_numpy() - (n + 1) / 2, problem.curves.names.id.split(","), []
    for position, column in enumerate(parts.T.to_numpy()):
        clusters = Clusters(pd.factorize(column, use_na_sentinel=False)[0])
        if 1 < (count := clusters.size) < n:
            total = np.sum(ranks**2, axis=0).clip(1e-300)
            between = np.sum(clusters.means(ranks) * clusters.sums(ranks), axis=0) / total
            ratios = between / (count - 1) / ((1 - between) / (n - count)).clip(1e-300)
            if special.fdtrc(count - 1, n - count, ratios.max()) < _CHANCE / (d * parts.shape[1]):
                found.append((between.max(), between[ratios.argmax()] * (n - 1) / (count - 1), position, count))
    if found := [own for own in found if own[1] > _DESIGN_EFFECT]:
        _, effect, position, count = max(found)
        name = names[position] if len(names) == parts.shape[1] else None
        yield Finding(
            "curves share a subject",
            f"Curves that have the same {name or f'part {position + 1} of their id'} are alike, but the fit takes all "
            f"{n:,} as independent. They are worth about {max(n / effect, count):.0f}, so bands may be too narrow and "
            "p-values too small.",
            f"Make the curves with subject={name!r}." if name else "Give each its subject with curves.with_subjects.",
            serious=problem.space.terms is not None,
        )
