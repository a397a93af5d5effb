"""Curves with their splines and their measurement model, and the working observations that the solver sees."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._support import Array
from ..core.basis import Basis
from ..core.knots import Schedule
from ..core.latents import latents
from ..core.parameters import Parameters, turned_toward
from ..core.settings import Settings, tails_of
from ..core.space import Space, standardise
from ..core.statistics import Statistics, Working, reduce_curves
from ..core.terms import Terms
from ..data.curves import Curves
from ..data.ragged import curve_of_rows, outcome_codes, rows_of, take
from ..errors import DataError
from ..kernels.propagation import AT_MODE, FINE, Quadrature
from ..limits import MAX_COEFFICIENTS, check_size
from .family import Family
from .heteroscedastic import HeteroscedasticNoise
from .noise import Noise
from .outcome_noise import OutcomeNoise
from .outcomes import Outcome, Outcomes
from .points import InlierModel, Points
from .propagation import Readings
from .quantile_residuals import HeldOut
from .rows import Rows, RowSample, batches, representative, thinned
from .transform import Transform

_REACH = 1.0  # of a standardised coefficient, in one round
_DENSE_UP_TO = 24  # basis functions; with more, a sparse design multiplies faster
NOISES: dict[str, type[Noise]] = {"constant": Noise, "varying": HeteroscedasticNoise}


def kind_of_noise(settings: Settings, curves: Curves) -> type[Noise]:
    kind = OutcomeNoise if len(curves.outcomes) > 1 else NOISES[str(settings.noise)]
    return HeteroscedasticNoise if kind is Noise and curves.errors is not None else kind


@dataclass(frozen=True, eq=False)
class Problem:
    settings: Settings
    curves: Curves  # as given
    outcomes: Outcomes
    schedule: Schedule  # of the modelled curves
    space: Space
    noise: Noise
    points: Points
    readings: Readings
    working: Working  # of every row, before the noise weighs it
    statistics: Statistics  # curves that a guard has left out of the fit are not included here
    held_out: HeldOut | None = None  # in a result with discrete values

    @classmethod
    def of(
        cls,
        settings: Settings,
        curves: Curves,
        outcomes: Outcomes,
        space: Space,
        noise: Noise,
        points: Points,
        threads: int | None = None,
        schedule: Schedule | None = None,
    ) -> Problem:
        schedule = schedule or Schedule(outcomes.modelled(curves), (space.start, space.stop), space.basis.periodic)
        readings = Readings(curves, schedule.curves, outcomes.kinds(curves))
        statistics = _reduced(points.inliers_of(working := readings.start()), space, noise, threads)
        return cls(settings, curves, outcomes, schedule, space, noise, points, readings, working, statistics)

    def refreshed(self, **parts: Any) -> Problem:
        """With other parts, and the statistics that follow."""
        if all(part is getattr(self, name) for name, part in parts.items()):
            return self
        other = replace(self, **parts)
        statistics = _reduced(other.points.inliers_of(other.working), other.space, other.noise, self.statistics.threads)
        return replace(other, statistics=statistics.including(self.statistics.included))

    def at(
        self, parameters: Parameters, *, rule: Quadrature = AT_MODE, afresh: bool = False, anchored: bool = False
    ) -> Problem:
        """With the working observations of these parameters. ``afresh``, they depend on nothing that went before.

        Where every value is its own working observation, this is the problem itself.
        """
        if self.working.counts is None:
            return self
        last = self.readings.start() if afresh else self.working
        working = self.readings.renewed(last, parameters, tails_of(self.settings), self, rule, anchored)
        return self.refreshed(working=working)

    def within_reach(self, parameters: Parameters) -> Parameters:
        """Working observations hold only near the parameters at which they were made, so a far move is cut short."""
        origin = self.working.origin
        if origin is None or not self.misleads_afar or origin.coefficients.shape[1] > parameters.coefficients.shape[1]:
            return parameters
        added = parameters.n_components - origin.n_components
        origin = origin._replace(coefficients=np.pad(origin.coefficients, [(0, 0), (0, added)]))
        step = turned_toward(parameters, origin, self.space.basis.gram).columns - origin.columns
        if np.abs(step).max() <= _REACH:
            return parameters
        return parameters.with_columns(origin.columns + step.clip(-_REACH, _REACH), parameters.noise_variance)

    def with_better_families(self, included: Array) -> tuple[Problem, float]:
        """A step in their own parameters, from the ``included`` curves' last working observations; and its gain."""
        used, steps = included[curve_of_rows(self.curves)], []
        for own, rows in self.outcomes.rows(self.curves):
            rows = rows[used[rows]]
            steps.append(own.family.updated(self.curves.values[rows], self.working.theta_slopes[rows]))
        families, gains = zip(*steps, strict=True)
        return replace(self, outcomes=self.outcomes.with_families(families)), sum(gains)

    def with_dispersions(self, dispersions: Array) -> Problem:
        return replace(self, outcomes=self.outcomes.with_dispersions(dispersions))

    def with_space(self, space: Space) -> Problem:
        """Of a single outcome."""
        working = self.working if space.basis is self.space.basis else self.working._replace(origin=None)
        return self.refreshed(space=space, outcomes=Outcomes([self.outcome._replace(space=space)]), working=working)

    def with_basis(self, basis: Basis) -> Problem:
        space = space_for(self.settings, self.family, self.fitted, self.schedule, basis, self.space.terms)
        return self.with_space(space)

    def with_settings(self, **changes: Any) -> Problem:
        return replace(self, settings=replace(self.settings, **changes))

    def including(self, included: Array) -> Problem:
        return replace(self, statistics=self.statistics.including(included))

    def counted(self, counts: Array) -> Statistics:
        """With each row of :attr:`fitted` counting as so many observations."""
        own = self.points.inliers_of(self.working)
        precisions, whole = (counts if column is None else column * counts for column in (own.precisions, own.counts))
        return _reduced(own._replace(precisions=precisions, counts=whole), self.space, self.noise, None)

    def on(self, curves: Curves) -> Problem:
        """Other curves, measured as these are. None of their points is discounted yet."""
        curves = self.outcomes.matched(curves, self.curves)
        for name in ("trials", "exposure"):
            had, lacks = getattr(self.curves, name), getattr(curves, name) is None
            if lacks and had is not None and np.isin(outcome_codes(curves), outcome_codes(self.curves)[had > 0]).any():
                raise DataError(f"The fit was made with {name}, and these curves have none. Give them {name}= too.")
        return Problem.of(self.settings, curves, self.outcomes, self.space, self.noise, Points())

    def of_curves(self, positions: Array) -> Problem:
        points = self.points.searched(lambda: self.points.mask(self.curves)[rows_of(self.curves, positions)[0]])
        return Problem.of(self.settings, take(self.curves, positions), self.outcomes, self.space, self.noise, points)

    @property
    def outcome(self) -> Outcome:
        """The only one."""
        (only,) = self.outcomes
        return only

    @property
    def transform(self) -> Transform:
        return self.outcome.transform

    @property
    def family(self) -> Family:
        return self.outcomes.family

    @property
    def modelled(self) -> Curves:
        """The curves on the model's scale."""
        return self.schedule.curves

    @cached_property
    def direct(self) -> Array:
        """Marks the rows that tell all that a row can: their trajectory plus noise."""
        return self.readings.kinds == 0

    @property
    def misleads_afar(self) -> bool:
        """Whether a log-likelihood is so far from quadratic that EM must keep near its working observations."""
        return not self.outcomes.noisy.all()

    @property
    def informative(self) -> Array:
        """Marks those that tell more than a bound."""
        return np.abs(self.readings.kinds) != 1

    @cached_property
    def fitted(self) -> Curves:
        """What the statistics sum: the working values, without gross errors."""
        return self.points.kept(self.working.curves)

    def rows(self, *, inliers: bool = False) -> Rows:
        """The working observations."""
        return Rows.of(self.points.inliers_of(self.working) if inliers else self.working, self.space)

    def recorded_rows(self, *, dense: bool = False) -> Rows:
        """The values as they were recorded, on the model's scale."""
        return Rows.of(Working(self.modelled), self.space, dense=dense)

    def transform_jacobians(self, rows: Array) -> Array | float:
        """(curves,): what the transforms add to the log densities of ``rows``. They change no probability."""
        if not self.outcomes.several and self.transform._is_identity:
            return 0.0
        with np.errstate(divide="ignore", invalid="ignore"):  # a link has no slope at the values themselves
            slopes = np.where(rows & self.direct, self.outcomes.log_slopes(self.curves), 0.0)
        return np.add.reduceat(slopes, self.curves.offsets[:-1])

    @cached_property
    def log_jacobians(self) -> Array:
        """(curves,): from the kernels' log densities to those of the data as given."""
        of_transforms = self.transform_jacobians(self.points.mask(self.curves))
        return of_transforms - self.statistics.sizes * math.log(self.space.scale)

    @cached_property
    def extent(self) -> list[tuple[float, float]]:
        """The least and the greatest time, then value on the model's scale."""
        return [(column.min(), column.max()) for column in (self.curves.times, self.points.kept(self.modelled).values)]

    @property
    def learns_weights(self) -> bool:
        """Whether the noise, or which points are inliers, is to be estimated."""
        return (not self.noise.is_constant and bool(self.outcomes.noisy.any())) or type(self.points) is not Points

    @property
    def weighs_points(self) -> bool:
        """Whether the statistics depend on the estimate."""
        return self.learns_weights or self.working.counts is not None

    @property
    def noise_unit(self) -> float:
        """Takes the kernels' σ² to the user's, which is beyond any known errors."""
        return self.space.scale**2 * self.noise.share

    @property
    def noise_units(self) -> Array:
        """The same for each outcome, on its own scale."""
        return np.where(self.outcomes.noisy, self.outcomes.noise_scales, np.nan) * self.noise.shares

    def log_densities(self, parameters: Parameters) -> Array:
        """Of each curve as given."""
        own, tails = self.at(parameters, rule=FINE), tails_of(self.settings)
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
        (curves, places), statistics = thinned(self.fitted, chosen), self.statistics
        working = self.points.inliers_of(self.working).at_rows(places, curves)._replace(constants=0.0, anchors=None)
        if len(curves.times) < len(self.fitted.times):
            statistics = _reduced(working, self.space, self.noise, None).including(statistics.counts[chosen])
        rows = Rows.of(working, self.space, dense=self.space.basis.size <= _DENSE_UP_TO)
        places = np.flatnonzero(self.points.mask(self.curves))[places]
        return RowSample(chosen, places, statistics, rows, self.noise.sds(rows))


def space_for(
    settings: Settings, family: Family, curves: Curves, schedule: Schedule, basis: Basis, terms: Terms | None
) -> Space:
    columns = 1 + (settings.n_components if isinstance(settings.n_components, int) else 0)
    columns += 0 if terms is None else len(terms.labels)
    check_size(basis.size * columns, MAX_COEFFICIENTS, "Spline coefficients", "Use fewer knots or components.")
    return replace(family.standardised(standardise(curves, basis, *schedule.domain), schedule.curves), terms=terms)


def _reduced(working: Working, space: Space, noise: Noise, threads: int | None) -> Statistics:
    curves, precisions, counts = working[:3]
    times = space.observed_times(curves)
    noise.check(curves)
    if not noise.is_constant:
        relative = noise.relative(space.positions(times), curves.errors)
        logs = np.add.reduceat(np.log(relative) * (1.0 if counts is None else counts), curves.offsets[:-1])
        precisions = (1.0 if precisions is None else precisions) / relative
        working = working._replace(precisions=precisions, constants=working.constants - 0.5 * logs)
    return reduce_curves(working, times, space, threads)
