"""Curves with their splines and their measurement model, and the statistics that the kernels take."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._support import Array
from ..core.basis import Basis
from ..core.knots import Schedule
from ..core.parameters import Parameters
from ..core.settings import Settings, tails_of
from ..core.space import Space, standardise
from ..core.statistics import Statistics, reduce_curves
from ..core.terms import Terms
from ..data.curves import Curves
from ..limits import MAX_COEFFICIENTS, check_size
from .heteroscedastic import HeteroscedasticNoise
from .inliers import InlierModel
from .noise import Noise
from .points import Points
from .residuals import RowSample, batches, representative, thinned
from .rows import Rows

NOISES: dict[str, type[Noise]] = {"constant": Noise, "varying": HeteroscedasticNoise}


def kind_of_noise(settings: Settings, curves: Curves) -> type[Noise]:
    kind = NOISES[settings.noise]
    return HeteroscedasticNoise if kind is Noise and curves.errors is not None else kind


@dataclass(frozen=True, eq=False)
class Problem:
    settings: Settings
    schedule: Schedule
    space: Space
    noise: Noise
    points: Points
    statistics: Statistics  # curves that a guard has left out of the fit are not included here

    @classmethod
    def of(
        cls, settings: Settings, schedule: Schedule, space: Space, noise: Noise, points: Points, threads: int | None
    ) -> Problem:
        statistics = _reduced(points.kept(schedule.curves), space, noise, threads)
        return cls(settings, schedule, space, noise, points, statistics)

    def refreshed(self, **parts: Any) -> Problem:
        """With another space, noise or points, and the statistics that follow. This is all that the solver sees."""
        if all(part is getattr(self, name) for name, part in parts.items()):
            return self
        other = replace(self, **parts)
        statistics = _reduced(other.fitted, other.space, other.noise, self.statistics.threads)
        return replace(other, statistics=statistics.including(self.statistics.included))

    def with_basis(self, basis: Basis) -> Problem:
        return self.refreshed(space=space_for(self.settings, self.fitted, self.schedule, basis, self.space.terms))

    def including(self, included: Array) -> Problem:
        return replace(self, statistics=self.statistics.including(included))

    def on(self, curves: Curves, points: Points) -> Problem:
        """Other curves, measured as these are."""
        return Problem.of(self.settings, replace(self.schedule, curves=curves), self.space, self.noise, points, None)

    @property
    def curves(self) -> Curves:
        return self.schedule.curves

    @cached_property
    def fitted(self) -> Curves:
        """The curves without their gross errors."""
        return self.points.kept(self.curves)

    @cached_property
    def extent(self) -> list[tuple[float, float]]:
        """The least and the greatest time, then value."""
        return [(column.min(), column.max()) for column in (self.curves.times, self.fitted.values)]

    @property
    def weighs_points(self) -> bool:
        """Whether the statistics depend on the estimate."""
        return not self.noise.is_constant or type(self.points) is not Points

    @property
    def noise_unit(self) -> float:
        """Takes the kernels' σ² to the user's, which is beyond any known errors."""
        return self.space.scale**2 * self.noise.share

    def relative_noise(self, times: Array, errors: Array | None) -> Array:
        return self.noise.relative(self.space.positions(times), errors)

    def inlier_model(self, parameters: Parameters) -> InlierModel:
        rate = self.points.rate(len(self.curves.values))
        return InlierModel.of(self.statistics, parameters, tails_of(self.settings), rate)

    @cached_property
    def row_sample(self) -> RowSample:
        return self.sample_of(representative(self.fitted, self.statistics))

    def samples_of(self, chosen: Array) -> Iterator[RowSample]:
        """All the chosen curves, a bounded number of points at a time."""
        return map(self.sample_of, batches(self.fitted, chosen))

    def sample_of(self, chosen: Array) -> RowSample:
        curves, statistics = thinned(self.fitted, chosen), self.statistics
        if len(curves.times) < len(self.fitted.times):
            statistics = _reduced(curves, self.space, self.noise, None).including(statistics.counts[chosen])
        rows = Rows.of(curves, self.space, dense=True)
        return RowSample(chosen, statistics, rows, self.noise.sds(rows))


def space_for(settings: Settings, curves: Curves, schedule: Schedule, basis: Basis, terms: Terms | None) -> Space:
    columns = 1 + (settings.n_components if isinstance(settings.n_components, int) else 0)
    columns += 0 if terms is None else len(terms.labels)
    check_size(basis.size * columns, MAX_COEFFICIENTS, "Spline coefficients", "Use fewer knots or components.")
    return replace(standardise(curves, basis, *schedule.domain), terms=terms)


def _reduced(curves: Curves, space: Space, noise: Noise, threads: int | None) -> Statistics:
    times, root_weights = space.observed_times(curves), np.empty(0)
    noise.check(curves)
    if not noise.is_constant:
        root_weights = noise.relative(space.positions(times), curves.errors) ** -0.5
    return reduce_curves(curves, times, root_weights, space, threads)
