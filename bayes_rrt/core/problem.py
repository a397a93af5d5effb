"""From settings and curves to a basis and statistics, with the checks that the design can carry them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._display import either
from .._support import Array
from ..data.curves import Curves, check_curves, keep_rows
from ..data.faults import STRAY_TIME, faults
from ..errors import DataError, DataWarning, warn
from ..kernels.features import LANES
from ..limits import MAX_COEFFICIENTS, check_size
from .basis import Basis, equispaced, shared_basis
from .gaps import check_not_all_gap, warn_of_a_gap
from .knots import at_quantiles, distinct_positions, smoothed_count, unsmoothed_count, usual_step
from .noise import NOISE_DEGREE, NOISE_KNOTS, Noise, random_walk_modes
from .penalty import free_coordinates
from .probe import Probe, make_probe
from .settings import Settings, is_smoothed
from .space import Space, standardise, unit_positions
from .statistics import Statistics, reduce_curves
from .terms import Terms

# Variance of the least-squares mean at a time, in units of one observation's.
_WELL_DETERMINED = 1 / 3
_FAIRLY_DETERMINED = 2.0
_POORLY_DETERMINED = 25.0
_UNDETERMINED = 1e7


@dataclass(frozen=True, eq=False)
class Problem:
    settings: Settings
    curves: Curves
    space: Space
    statistics: Statistics  # curves that a guard has left out of the fit do not count here
    sound: Array | None = None  # under robust_points: the observations that count

    @cached_property
    def fitted(self) -> Curves:
        """The curves without their slips."""
        return self.curves if self.sound is None else keep_rows(self.curves, self.sound)

    @cached_property
    def probe(self) -> Probe:
        return make_probe(self.fitted, self.space, self.statistics)

    @cached_property
    def extent(self) -> list[tuple[float, float]]:
        """The least and the greatest time, then value."""
        return [(column.min(), column.max()) for column in (self.curves.times, self.fitted.values)]

    @cached_property
    def positions(self) -> Array:
        """The distinct times, on [0, 1]."""
        return distinct_positions(self.curves, (self.space.start, self.space.stop), self.settings.periodic)

    def with_basis(self, basis: Basis) -> Problem:
        space, statistics = self.space, self.statistics
        domain = (space.start, space.stop)
        other = _reduce(self.settings, self.fitted, domain, basis, statistics.threads, space.noise, space.terms)
        return replace(other, curves=self.curves, sound=self.sound).counting(statistics.counted)

    def with_points(self, noise: Noise | None, sound: Array | None) -> Problem:
        other = replace(self, space=replace(self.space, noise=noise), sound=sound)
        statistics = reduce_curves(other.fitted, other.space, self.statistics.threads)
        return replace(other, statistics=statistics.counting(self.statistics.counted))

    @property
    def weighs_points(self) -> bool:
        return self.space.noise is not None or self.settings.robust_points

    def counting(self, counted: Array) -> Problem:
        return replace(self, statistics=self.statistics.counting(counted))


def prepare(settings: Settings, curves: Curves, threads: int | None = None) -> Problem:
    check_curves(curves)
    if len(curves) < 2:
        raise DataError(
            "There is a single curve, and the model compares curves with one another. Check the id column, "
            "or cut a long series into curves with Curves.from_series."
        )
    domain = _domain(settings, curves)
    suspect = faults(curves, settings.periodic)
    stray = next((fault for fault in suspect if fault.name == STRAY_TIME), None)
    for fault in suspect:
        if fault.serious:
            warn(fault.advice, DataWarning)
    noise = _first_noise(settings, curves, domain)
    terms = None if settings.mean is None else Terms.of(settings.mean, curves)

    def attempt(interior: tuple[float, ...]) -> Problem:
        basis = shared_basis(interior, settings.degree, settings.periodic)
        return _reduce(settings, curves, domain, basis, threads, noise, terms)

    if settings.knots == "auto":
        positions = distinct_positions(curves, domain, settings.periodic)
        if is_smoothed(settings):
            step = usual_step(curves, domain)
            check_not_all_gap(curves, positions, step, domain, stray)
            problem = attempt(at_quantiles(positions, smoothed_count(curves, len(positions)), step))
        else:
            problem = _unsmoothed(attempt, positions, unsmoothed_count(settings, curves, len(positions)))
        if stray is None:
            warn_of_a_gap(problem.space, curves)
    elif isinstance(settings.knots, int):
        problem = attempt(equispaced(settings.knots))
    else:
        problem = attempt(_positions(settings, curves, *domain))
    _check_design(problem)
    basis = problem.space.basis
    if len(curves.times) < 2 + (basis.n_unpenalised if is_smoothed(settings) else basis.size):
        raise DataError(
            f"{len(curves.times)} observations are too few to estimate both a mean and the noise. "
            "Use fewer knots or a lower degree, or more data."
        )
    _check_copies(problem.statistics)
    if terms is not None and not is_smoothed(settings):
        _check_effects(problem, terms)
    return problem


def _first_noise(settings: Settings, curves: Curves, domain: tuple[float, float]) -> Noise | None:
    """Level in time, and about as large as the known errors."""
    if settings.noise == "constant" and curves.errors is None:
        return None
    positions = unit_positions(curves.times, domain, settings.periodic)
    knots = at_quantiles(distinct_positions(curves, domain, settings.periodic), NOISE_KNOTS)
    basis = shared_basis(knots, NOISE_DEGREE, settings.periodic)
    modes = random_walk_modes(basis, positions) if settings.noise == "varying" else np.empty((basis.size, 0))
    variance = 1.0 if curves.errors is None else float(np.median(curves.errors) ** 2)
    noise = Noise(basis, modes, np.zeros(modes.shape[1]), variance, has_errors=curves.errors is not None)
    return noise.centred(positions, curves.errors)


def _reduce(
    settings: Settings,
    curves: Curves,
    domain: tuple[float, float],
    basis: Basis,
    threads: int | None,
    noise: Noise | None,
    terms: Terms | None,
) -> Problem:
    columns = 1 + (settings.n_components if isinstance(settings.n_components, int) else 0)
    columns += 0 if terms is None else len(terms.labels)
    check_size(basis.size * columns, MAX_COEFFICIENTS, "Spline coefficients", "Use fewer knots or components.")
    space = replace(standardise(curves, basis, *domain), noise=noise, terms=terms)
    return Problem(settings, curves, space, reduce_curves(curves, space, threads))


def _unsmoothed(attempt: Callable[[tuple[float, ...]], Problem], positions: Array, most: int) -> Problem:
    """The most knots that leave the mean well determined.

    They are equispaced, as in the paper, unless a thin stretch would then cost the rest over half of them.
    """
    for count in range(most, (most - 1) // 2, -1):
        problem = attempt(equispaced(count))
        usual = min(1.0, 10 * problem.space.basis.size / len(problem.curves.times))  # what even sampling would give
        if _mean_variance(problem).max() <= max(_WELL_DETERMINED, usual):
            return problem
    for count in range(most, -1, -1):
        problem = attempt(at_quantiles(positions, count))
        if is_determined(problem):
            break
    return problem


def is_determined(problem: Problem) -> bool:
    """Whether the data alone, with no penalty, fix the mean fairly well over the observed times."""
    space, (first, last) = problem.space, problem.extent[0]
    times, variance = space.start + space.width * space.basis.checkpoints[0], _mean_variance(problem)
    observed = variance if space.basis.periodic else variance[(first <= times) & (times <= last + 1e-9 * space.width)]
    return bool(observed.max(initial=0) <= _FAIRLY_DETERMINED and variance.max() <= _UNDETERMINED)


def _domain(settings: Settings, curves: Curves) -> tuple[float, float]:
    if settings.domain is not None:
        start, stop = map(float, curves.axis.encode(list(settings.domain)))
        if not -np.inf < start < stop < np.inf:
            raise DataError(f"domain must be finite and start before it stops, not {settings.domain!r}.")
        return start, stop
    if settings.periodic and curves.period is not None:
        return 0.0, curves.period
    start, stop = float(curves.times.min()), float(curves.times.max())
    if start == stop:
        raise DataError(f"Every observation is at time {curves.axis.describe(start)}. Check the time column.")
    if not 1e-60 < stop - start < 1e60:
        raise DataError(f"The times span {stop - start:.3g}, too extreme to work with. Rescale them.")
    if settings.periodic:
        warn(
            f"periodic=True without domain= treats the first time, {curves.axis.describe(start)}, and the last, "
            f"{curves.axis.describe(stop)}, as the same point of the cycle. Give one full period as domain=.",
            DataWarning,
        )
    return start, stop


def _positions(settings: Settings, curves: Curves, start: float, stop: float) -> tuple[float, ...]:
    positions = (np.sort(curves.axis.encode(settings.knots)) - start) / (stop - start)
    if not (np.diff([0.0, *positions, 1.0]) > 1e-9).all():
        raise DataError(
            f"knots must be distinct and lie strictly between {curves.axis.describe(start)} and "
            f"{curves.axis.describe(stop)}. Give interior knots only; found {settings.knots!r}."
        )
    return tuple(positions.tolist())


def _mean_variance(problem: Problem) -> Array:
    values, vectors = np.linalg.eigh(problem.statistics.gram)
    inverse = np.where(values > 1e-13 * values[-1], 1 / np.maximum(values, 1e-300), 1e20)
    return (problem.space.basis.checkpoints[1] @ vectors) ** 2 @ inverse


def _smoothing_cure(settings: Settings) -> str:
    """For a fit that is not smoothed."""
    return "set smoothing='auto'" if settings.degree > 1 else "set degree=3 and smoothing='auto'"


def _check_design(problem: Problem) -> None:
    variance = _mean_variance(problem)
    if variance.max() <= _POORLY_DETERMINED:
        return
    space, basis = problem.space, problem.space.basis
    distinct = len(np.unique(problem.curves.times))
    if distinct < basis.n_unpenalised:
        raise DataError("Every observation is at the same time. Check the time column.")
    if is_smoothed(problem.settings):
        return
    undetermined = variance.max() > _UNDETERMINED
    fewer, smooth = bool(basis.interior) and "use fewer knots", _smoothing_cure(problem.settings)
    cure = either(fewer, bool(fewer) and "place them where the data are", smooth)
    if distinct < basis.size:
        raise DataError(
            f"There are {distinct} distinct times, fewer than the {basis.size} basis functions "
            f"({len(basis.interior)} knots, degree {basis.degree}). "
            + either(fewer, basis.degree > 1 and "use a lower degree", smooth)
        )
    thin = basis.checkpoints[0][variance > (_UNDETERMINED if undetermined else _POORLY_DETERMINED)]
    first, last = (space.describe(space.start + space.width * thin[i]) for i in (0, -1))
    where = f"near time {first}" if first == last else f"between times {first} and {last}"
    if undetermined:
        raise DataError(f"A stretch of the domain {where} has no data to determine the splines. {cure}")
    warn(f"There are too few data {where}: the fit there is poorly determined. {cure}", DataWarning)


def _check_effects(problem: Problem, terms: Terms) -> None:
    """With no penalty, every group needs data at every time."""
    statistics, basis = problem.statistics, problem.space.basis
    known = np.vstack([statistics.counts, statistics.packed.covariates])
    products = (known[:, None] * known).reshape(len(known) ** 2, -1, LANES)
    grams = statistics.grams(np.einsum("kbl,bfl->kf", products, statistics.packed.features, optimize=True))
    matrix = (
        grams.reshape(len(known), len(known), basis.size, -1).transpose(2, 0, 3, 1).reshape(-1, len(known) * basis.size)
    )
    free = free_coordinates(basis.size, np.append(False, terms.constant))
    values, vectors = np.linalg.eigh(free.T @ matrix @ free)
    if values[0] < 1e-12 * values[-1]:
        lost = np.abs(free @ vectors[:, 0]).reshape(basis.size, -1)[:, 1:]
        positions, design = basis.checkpoints
        time = problem.space.start + problem.space.width * positions[np.argmax(design @ lost.sum(axis=1))]
        raise DataError(
            f"The term {terms.terms[terms.owners[lost.sum(axis=0).argmax()]].name!r} cannot be determined near time "
            f"{problem.space.describe(time)}, where some of its groups have no data. "
            + either(_smoothing_cure(problem.settings), "use fewer knots", "put the term in constant(…)")
        )


def _check_copies(statistics: Statistics) -> None:
    """Copies pass for independent evidence. Short curves of rounded values can coincide by chance."""
    part = statistics.parts(100_000)[0]
    marks = part.sums_of_squares()[part.sizes >= 4]
    if (copies := len(marks) - len(np.unique(marks))) > 0.2 * part.n_curves:
        warn(
            f"{copies / part.n_curves:.0%} of the curves are exact copies of others, so every band will be too "
            "narrow. Remove them, unless they are real repeats.",
            DataWarning,
        )
