"""Whether the curves are independent and of one kind: a second group, differences in timing, and subjects."""

from collections.abc import Iterator

import numpy as np

from .._display import listing
from .._support import pd, special
from ..core.clusters import ClusteredDesign, Clusters
from ..core.latents import latents
from ..errors import Finding
from ..kernels.mixture import JOINT
from ..observation.imputation import completed
from ..observation.problem import Problem
from ..outliers.null import RARE
from ..outliers.reference import MIN_CURVES
from ..outliers.scatter import find_minority
from ..outliers.timing import spread_in_timing
from ..robust.estimate import Estimate
from ..robust.trimming import Trimming

_CHANCE = 1e-3  # of a finding for independent curves
_DESIGN_EFFECT = 1.3  # at which a 95% interval covers under 92%
_ALONE = 0.9  # a subject's leverage


def large_second_group(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    cure = "Fit each group alone, or name what tells them apart in mean=."
    if estimate.share is not None:  # the curves of any subject form a group
        return
    if isinstance(estimate.trimming, Trimming):
        apart = ~estimate.trimming.kept[problem.statistics.included]
        consequence = "They are set aside, so this fit describes the rest alone."
    elif problem.statistics.n_included >= 2 * MIN_CURVES:
        sample = completed(problem, estimate.parameters).subsample
        apart = find_minority(sample, estimate.parameters, problem.space.basis.gram).beyond_a_valley()[sample.included]
        consequence = "So many are not rare, and outliers() may not flag them."
        cure += " reweight=True fits the larger group, and lists the other as set aside."
    else:
        return
    if apart.mean() > RARE:
        yield Finding("second group", f"{apart.mean():.0%} of the curves lie apart from the rest. {consequence}", cure)


def differences_in_timing(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    sample = estimate.trimming.included(problem.statistics).subsample
    if spread := spread_in_timing(problem.space, sample, estimate.parameters):
        yield Finding(
            "curves differ in timing",
            f"The curves differ in timing: they are shifted by about {spread:.1%} of the domain (sd). That blurs the "
            "mean's features and takes several components to describe.",
            "Align the curves on a landmark, such as their peak, if the shape matters more than when it comes.",
        )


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
