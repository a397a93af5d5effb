"""Odd subjects, and curves that are odd for their subject.

Each is turned into a curve without a subject that has the same inner products, and is then judged as any curve is.
Subjects also differ in how much their curves scatter. A curve is measured in its own subject's scale, and that scale
is the subject's counterpart of a residual distance.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._support import Array, median, special
from ..core.latents import latents
from ..core.nested import Nested
from ..core.parameters import Parameters
from ..core.pseudo_curves import from_inner
from ..core.space import MAD_TO_SD
from ..core.statistics import Statistics
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from .null import allowing_for, log_ratio
from .reference import RESIDUALS, FittedReference, Verdict

_REACH = 2.0  # standard deviations, beyond which one curve moves its subject's scale no further


class Scales(NamedTuple):
    """The distribution of the logarithms of the curves' distances."""

    weight: float  # of the typical curve
    centre: float = 0.0
    within: float = 1.0  # variances
    between: float = 0.0

    @classmethod
    def learn(cls, found: Nested) -> Self:
        scales = cls(median(found.weights.curves[found.counted]))
        logs, codes = scales._logs(found)[found.counted], found.clusters.codes[found.counted]
        order = np.argsort(codes, kind="stable")
        steps = np.abs(np.diff(logs[order]))[np.diff(codes[order]) == 0]
        by_chance = median(2 / found.sizes[found.counted].clip(1))
        within = max((MAD_TO_SD * median(steps)) ** 2 / 2 if len(steps) else 0.0, by_chance)
        scales = scales._replace(centre=median(logs), within=within)
        totals, counts = (found.clusters.sums(own) for own in (scales.bounded(found), found.counted * 1.0))
        excess = (totals**2 / counts.clip(1) - within)[counts > 0].sum() / counts.sum()
        return scales._replace(between=max(excess, 0.0))

    def _logs(self, found: Nested) -> Array:
        inner, _ = found.given_siblings(np.full(len(found.sizes), self.weight))
        return log_ratio(latents(*from_inner(inner, found.sizes), JOINT).distance, found.sizes) - self.centre

    def bounded(self, found: Nested) -> Array:
        """(curves,): the logarithms, held near their subject's lower median. They are 0 unless the curve counts."""
        reach, codes = _REACH * math.sqrt(self.within), found.clusters.codes
        logs, counts = self._logs(found).clip(-3 * reach), np.bincount(codes)
        middles = logs[np.lexsort((logs, codes))][np.cumsum(counts) - counts + (counts - 1) // 2][codes]
        return logs.clip(middles - reach, middles + reach) * found.counted

    def of_curves(self, found: Nested) -> Array:
        """From each one's siblings, shrunk toward 1. A subject that plainly scatters more is shrunk less."""
        logs, codes = self.bounded(found), found.clusters.codes
        counts = (found.clusters.sums(found.counted * 1.0)[codes] - found.counted).clip(1)
        means, errors = (found.clusters.sums(logs)[codes] - logs) / counts, self.within / counts
        variances = np.maximum(self.between, means.clip(0) ** 2 - _REACH**2 * errors)
        return np.exp(means * variances / (variances + errors))


class Units(NamedTuple):
    """The subjects or the curves, as curves without subjects."""

    statistics: Statistics
    parameters: Parameters
    gram: Array

    @classmethod
    def curves(cls, found: Nested, scales: Scales, gram: Array) -> Self:
        own = scales.of_curves(found)
        inner, root = found.given_siblings(scales.weight / own)[0], np.linalg.cholesky(found.within @ found.within.T)
        statistics, parameters = from_inner(inner * (scales.weight / own)[:, None, None], found.sizes, found.counted)
        return cls(statistics, parameters, root.T @ gram @ root)

    @classmethod
    def subjects(cls, found: Nested, scales: Scales, gram: Array) -> Self:
        counts, inner = found.clusters.sums(found.counted * 1.0), found.totals.copy()
        statistics, parameters = from_inner(inner, np.full(len(inner), inner.shape[1]))
        axes = np.linalg.eigh(found.between.T @ gram @ found.between)[1][:, ::-1]
        parameters = parameters._replace(coefficients=np.pad(found.between @ axes, [(0, 0), (1, 0)]))
        first, degrees = latents(statistics, parameters, JOINT), np.ceil(2 * counts / scales.within)
        inner[:, 0, 0] += degrees * np.exp(found.clusters.sums(scales.bounded(found)) / counts.clip(1))
        inner[:, 0, 0] -= first.residual_distance
        return cls(from_inner(inner, first.rank + degrees, counts > 0)[0], parameters, gram)

    @property
    def latents(self) -> Latents:
        return latents(self.statistics, self.parameters, JOINT)

    def reference(self) -> FittedReference:
        return FittedReference.of(self.statistics.subsample, self.parameters, self.gram)

    def verdict(self, reference: FittedReference, n_known: float, is_new: Array | bool = False) -> Verdict:
        """The scatter of ``n_known`` units is only an estimate, and one that had no part in it lies further out."""
        distances, d = reference.measure(self.statistics), self.parameters.n_components
        distances.values[:RESIDUALS] *= np.where(is_new, max(n_known - d - 1, 1) / (n_known + d + 1), 1.0)
        z = allowing_for(reference.nulls.z(distances), max(n_known - d - 1, n_known / 2))
        return Verdict.of(special.log_ndtr(-z), distances.degrees)
