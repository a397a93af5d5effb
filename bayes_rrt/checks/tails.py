"""Whether the data contradict ν. Credible bands rely on the t distribution; EM's sandwich bands do not."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..errors import Finding
from ..kernels.mixture import JOINT
from ..observation.problem import Problem
from ..robust.estimate import Estimate

_CLEAR = 3.0  # standard errors
_ENOUGH = 30  # curves
_NARROW, _BADLY_NARROW = 1.08, 1.12  # a 95% band that is too narrow by these factors covers 93% and 92%
_NARROW_COMPONENTS = 1.3  # beyond chance for curves of any length


def contradicted_nu(problem: Problem, estimate: Estimate) -> Iterator[Finding]:
    """Under the right ν, the variance of an estimating equation equals its slope. This compares the two."""
    if problem.settings.nu == "auto":
        return
    part, nu = estimate.trimming.included(problem.statistics).subsample, estimate.parameters.nu
    found = latents(part, estimate.parameters, JOINT)
    m, s, weight = (column[part.included] for column in (found.sizes, found.distance, found.noise_weight))
    damping, contribution = 1 / (nu + s), weight * s / m
    of_mean = _narrowness(weight * contribution, weight - 2 * contribution * damping)
    fourth = contribution**2 * m / (m + 2)
    of_components = math.sqrt(np.mean(fourth) / np.mean(1 - 2 * fourth / (nu + m))) / np.mean(contribution)
    cure = "Use nu='auto' without reweighting, or the bands of model.fit, which do not assume that nu is right."
    if of_mean > _NARROW:
        evidence = f"The curves' tails contradict nu = {nu:g}, and the mean's credible band should be about "
        yield Finding("tails contradict nu", f"{evidence}{of_mean - 1:.0%} wider.", cure, of_mean > _BADLY_NARROW)
    elif of_components > _NARROW_COMPONENTS and len(m) >= _ENOUGH:
        evidence = f"The curves' tails are heavier than nu = {nu:g} allows, so the components' bands are too narrow."
        yield Finding("tails contradict nu", evidence, cure)


def _narrowness(variances: Array, slopes: Array) -> float:
    """The true sd over the posterior's, or 1 unless they clearly differ."""
    gaps = variances - slopes
    if slopes.mean() <= 0 or gaps.mean() < _CLEAR * gaps.std() / math.sqrt(len(gaps)):
        return 1.0
    return math.sqrt(variances.mean() / slopes.mean())
