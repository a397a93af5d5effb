"""Curves with their splines and their measurement model, and the statistics that the kernels take."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._display import listing
from .._support import Array
from ..core.basis import Basis
from ..core.knots import Schedule
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.settings import Settings, tails_of
from ..core.space import Space, standardise
from ..core.statistics import Statistics, Weights, reduce_curves
from ..core.terms import Terms
from ..data.curves import Curves, with_outcomes
from ..data.outcomes import outcome_position
from ..errors import DataError
from ..limits import MAX_COEFFICIENTS, check_size
from .censoring import Censoring
from .heteroscedastic import HeteroscedasticNoise
from .inliers import InlierModel
from .noise import Noise
from .outcomes import Outcome, Stacking
from .points import Points
from .residuals import RowSample, batches, representative, thinned
from .rows import Rows
from .transform import Transform, log_jacobians

_DENSE_UP_TO = 24  # basis functions; with more, a sparse design multiplies faster
NOISES: dict[str, type[Noise]] = {"constant": Noise, "varying": HeteroscedasticNoise}


def kind_of_noise(settings: Settings, curves: Curves) -> type[Noise]:
    kind = NOISES[str(settings.noise)]
    return HeteroscedasticNoise if kind is Noise and curves.errors is not None else kind


@dataclass(frozen=True, eq=False)
class Problem:
    settings: Settings
    curves: Curves  # as given
    transform: Transform
    schedule: Schedule  # of the transformed curves
    space: Space
    noise: Noise
    points: Points
    censoring: Censoring
    statistics: Statistics  # curves that a guard has left out of the fit are not included here

    @classmethod
    def of(
        cls,
        settings: Settings,
        curves: Curves,
        transform: Transform,
        schedule: Schedule,
        space: Space,
        noise: Noise,
        points: Points,
        threads: int | None = None,
    ) -> Problem:
        censoring = Censoring.start(schedule.curves)
        statistics = _reduced(points.kept(censoring.imputed(schedule.curves)), space, noise, Weights(), threads)
        return cls(settings, curves, transform, schedule, space, noise, points, censoring, statistics)

    def refreshed(self, **parts: Any) -> Problem:
        """With other parts, and the statistics that follow. These are all that the solver sees."""
        if all(part is getattr(self, name) for name, part in parts.items()):
            return self
        other, threads = replace(self, **parts), self.statistics.threads
        statistics = _reduced(other.fitted, other.space, other.noise, other.censoring.weights(), threads)
        return replace(other, statistics=statistics.including(self.statistics.included))

    def at(
        self, parameters: Parameters, *, thorough: bool = False, afresh: bool = False, anchored: bool = False
    ) -> Problem:
        """With the pseudo-observations of these parameters. ``afresh``, they depend on nothing that went before."""
        start = Censoring.start(self.modelled) if afresh and not self.censoring.is_exact else self.censoring
        parts = (self.modelled, self.space, self.noise, self.points)
        censoring = start.at(parameters, tails_of(self.settings), *parts, thorough)
        return self.refreshed(censoring=censoring.anchored() if anchored else censoring)

    def with_basis(self, basis: Basis) -> Problem:
        return self.refreshed(space=space_for(self.settings, self.fitted, self.schedule, basis, self.space.terms))

    def including(self, included: Array) -> Problem:
        return replace(self, statistics=self.statistics.including(included))

    def counted(self, counts: Array) -> Statistics:
        """With each row of :attr:`fitted` counting as so many observations."""
        precisions, own = (1.0 if own is None else own for own in (self.fitted._precisions, self.fitted._counts))
        curves = replace(self.fitted, _precisions=precisions * counts, _counts=own * counts)
        return _reduced(curves, self.space, self.noise, self.censoring.weights(), self.statistics.threads)

    def matched(self, curves: Curves) -> Curves:
        """With the outcomes in the order that they have here. The name of a lone column of values does not matter."""
        named = (
            len(self.outcomes) > 1 or len(curves.outcomes) > 1 or (curves._outcome_names and self.curves._outcome_names)
        )
        return with_outcomes(curves, self.curves.outcomes) if named else curves

    def on(self, curves: Curves) -> Problem:
        """Other curves, measured as these are. None of their points is discounted yet."""
        curves = self.matched(curves)
        schedule = replace(self.schedule, curves=self.transform._modelled(curves))
        return Problem.of(self.settings, curves, self.transform, schedule, self.space, self.noise, Points())

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        if isinstance(self.transform, Stacking):
            return self.transform.outcomes
        return (Outcome(self.curves.outcomes[0], 0, 1, slice(None), self.space, self.transform),)

    def chosen_outcomes(self, name: Any) -> tuple[Outcome, ...]:
        """The one that is named, or else all."""
        return self.outcomes if name is None else (self.outcomes[outcome_position(self.curves.outcomes, name)],)

    def outcome(self, name: Any) -> Outcome:
        own, *others = self.chosen_outcomes(name)
        if others:
            raise DataError(
                f"There are several outcomes, so name one with outcome=: {listing(self.curves.outcomes, 40)}."
            )
        return own

    @property
    def modelled(self) -> Curves:
        """The curves on the model's scale."""
        return self.schedule.curves

    @property
    def imputed(self) -> Curves:
        return self.censoring.imputed(self.modelled)

    @cached_property
    def fitted(self) -> Curves:
        """What the statistics sum: on the model's scale, with pseudo-observations and without gross errors."""
        return self.points.kept(self.imputed)

    @cached_property
    def log_jacobians(self) -> Array:
        """(curves,): from the kernels' log densities to those of the data as given."""
        of_transform = log_jacobians(self.transform, self.points.kept(self.curves))
        return of_transform - self.statistics.sizes * math.log(self.space.scale)

    @cached_property
    def extent(self) -> list[tuple[float, float]]:
        """The least and the greatest time, then value on the model's scale."""
        return [(column.min(), column.max()) for column in (self.curves.times, self.points.kept(self.modelled).values)]

    @property
    def weighs_points(self) -> bool:
        """Whether the statistics depend on the estimate."""
        return not self.noise.is_constant or type(self.points) is not Points or not self.censoring.is_exact

    @property
    def noise_unit(self) -> float:
        """Takes the kernels' σ² to the user's, which is beyond any known errors."""
        return self.space.scale**2 * self.noise.share

    @property
    def typical_variance(self) -> float:
        """Of several outcomes: the σ² at which their noise was last estimated."""
        return self.noise.typical if isinstance(self.noise, HeteroscedasticNoise) else 1.0

    @property
    def noise_units(self) -> Array:
        """The same for each outcome, on its own scale."""
        return np.array([outcome.space.scale**2 for outcome in self.outcomes]) * self.noise.shares

    def relative_noise(self, outcome: Outcome, times: Array, errors: Array | None) -> Array:
        """``errors`` are in the unit of the modelled curves."""
        return self.noise.relative(outcome.positions(times), errors)

    def log_densities(self, parameters: Parameters) -> Array:
        """Of each curve as given."""
        own, tails = self.at(parameters, thorough=True), tails_of(self.settings)
        return latents(own.statistics, parameters, tails).log_density + own.log_jacobians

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
            statistics = _reduced(curves, self.space, self.noise, Weights(), None).including(statistics.counts[chosen])
        rows = Rows.of(curves, self.space, dense=self.space.basis.size <= _DENSE_UP_TO)
        return RowSample(chosen, statistics, rows, self.noise.sds(rows))


def space_for(settings: Settings, curves: Curves, schedule: Schedule, basis: Basis, terms: Terms | None) -> Space:
    columns = 1 + (settings.n_components if isinstance(settings.n_components, int) else 0)
    columns += 0 if terms is None else len(terms.labels)
    check_size(basis.size * columns, MAX_COEFFICIENTS, "Spline coefficients", "Use fewer knots or components.")
    return replace(standardise(curves, basis, *schedule.domain), terms=terms)


def _reduced(curves: Curves, space: Space, noise: Noise, weights: Weights, threads: int | None) -> Statistics:
    times = space.observed_times(curves)
    noise.check(curves)
    if not noise.is_constant or curves._counts is not None:
        relative = noise.relative(space.positions(times), curves.errors)
        logs = np.log(relative) * (1.0 if curves._counts is None else curves._counts)
        roots = (relative if curves._precisions is None else relative / curves._precisions) ** -0.5
        jacobians = weights.log_jacobians - 0.5 * np.add.reduceat(logs, curves.offsets[:-1])
        weights = weights._replace(roots=roots, log_jacobians=jacobians)
    return reduce_curves(curves, times, weights, space, threads)
