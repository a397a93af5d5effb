"""Whether the curves are of one kind: a large second group, and differences in timing."""

from __future__ import annotations

from collections.abc import Iterator

from ..errors import Finding
from ..observation.imputation import completed
from ..observation.problem import Problem
from ..outliers.groups import find_minority
from ..outliers.null import RARE
from ..outliers.reference import MIN_CURVES
from ..outliers.timing import spread_in_timing
from ..robust.estimate import Estimate
from ..robust.trimming import Trimming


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
