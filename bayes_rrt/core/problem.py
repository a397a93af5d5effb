"""From settings and curves to a basis and statistics, with the checks that the design can carry them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..data.curves import Curves, check_curves
from ..errors import DataError, DataWarning, warn
from ..limits import MAX_COEFFICIENTS, check_size
from .basis import Basis, equispaced, shared_basis
from .settings import Settings, is_smoothed
from .space import Space, standardise
from .statistics import Statistics, reduce_curves

# Variance of the least-squares mean at a time, in units of one observation's.
_WELL_DETERMINED = 1 / 3
_POORLY_DETERMINED = 25.0
_UNDETERMINED = 1e7


@dataclass(frozen=True, eq=False)
class Problem:
    settings: Settings
    curves: Curves
    space: Space
    statistics: Statistics


def prepare(settings: Settings, curves: Curves, threads: int | None = None) -> Problem:
    check_curves(curves)
    if len(curves) < 2:
        raise DataError(
            "There is a single curve, and the model compares curves with one another. Check the id column, "
            "or cut a long series into curves with Curves.from_series."
        )
    start, stop = _domain(settings, curves)

    def attempt(interior: tuple[float, ...]) -> tuple[Problem, Array]:
        basis = shared_basis(interior, settings.degree, settings.periodic)
        if isinstance(settings.n_components, int):
            size = basis.size * (settings.n_components + 1)
            check_size(size, MAX_COEFFICIENTS, "Spline coefficients", "Use fewer knots or components.")
        space = standardise(curves, basis, start, stop)
        statistics = reduce_curves(curves, space, threads)
        return Problem(settings, curves, space, statistics), _mean_variance(basis, statistics)

    if isinstance(settings.knots, str):
        for count in range(_most_knots(settings, curves), -1, -1):
            problem, variance = attempt(equispaced(count))
            usual = min(1.0, 10 * problem.space.basis.size / len(curves.times))  # what even sampling would give
            if variance.max() <= max(_WELL_DETERMINED, usual) or is_smoothed(settings):
                break
        _check_gaps(problem)
    elif isinstance(settings.knots, int):
        problem, variance = attempt(equispaced(settings.knots))
    else:
        problem, variance = attempt(_positions(settings, curves, start, stop))
    _check_design(problem, variance)
    basis = problem.space.basis
    if len(curves.times) < 2 + (basis.n_unpenalised if is_smoothed(settings) else basis.size):
        raise DataError(
            f"{len(curves.times)} observations are too few to estimate both a mean and the noise. "
            "Use fewer knots or a lower degree, or more data."
        )
    _check_copies(problem.statistics)
    return problem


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


def _most_knots(settings: Settings, curves: Curves) -> int:
    """Grows with the observations at the usual N^(1/5) rate, and with the density of single curves."""
    wanted = max(len(curves.times) ** 0.2, float(np.median(curves.n_obs)) / 5)
    distinct = len(np.unique(curves.times[:: max(1, len(curves.times) // 100_000) | 1]))
    distinct = distinct if distinct > 100 else len(np.unique(curves.times))
    extra = 1 if settings.periodic else settings.degree + 1
    if is_smoothed(settings):
        return int(np.clip(min(max(2 * wanted, 15), distinct - extra), 0, 40))
    return int(np.clip(min(round(wanted), max(0.75 * distinct, min(distinct, 6)) - extra), 0, 20))


def _mean_variance(basis: Basis, statistics: Statistics) -> Array:
    values, vectors = np.linalg.eigh(statistics.pooled_gram())
    inverse = np.where(values > 1e-13 * values[-1], 1 / np.maximum(values, 1e-300), 1e20)
    return (basis.probe[1] @ vectors) ** 2 @ inverse


def _check_design(problem: Problem, variance: Array) -> None:
    if variance.max() <= _POORLY_DETERMINED:
        return
    space, basis = problem.space, problem.space.basis
    distinct = len(np.unique(problem.curves.times))
    if distinct < basis.n_unpenalised:
        raise DataError("Every observation is at the same time. Check the time column.")
    if is_smoothed(problem.settings):
        return
    undetermined = variance.max() > _UNDETERMINED
    cure = "Use fewer knots, place them where the data are, or set smoothing='auto'."
    if distinct < basis.size:
        raise DataError(
            f"There are {distinct} distinct times, fewer than the {basis.size} basis functions "
            f"({len(basis.interior)} knots, degree {basis.degree}). Use fewer knots or a lower degree, "
            "or set smoothing='auto'."
        )
    thin = basis.probe[0][variance > (_UNDETERMINED if undetermined else _POORLY_DETERMINED)]
    first, last = (space.describe(space.start + space.width * thin[i]) for i in (0, -1))
    where = f"near time {first}" if first == last else f"between times {first} and {last}"
    if undetermined:
        raise DataError(f"A stretch of the domain {where} has no data to determine the splines. {cure}")
    warn(f"There are too few data {where}: the fit there is poorly determined. {cure}", DataWarning)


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


def _check_gaps(problem: Problem) -> None:
    """Automatic knots adapt to a gap and so hide it; the user should still know."""
    space = problem.space
    filled = np.flatnonzero(np.bincount((space.positions(problem.curves.times) * 200).astype(int)))
    gaps = np.diff(filled)
    if len(gaps) > 8 and gaps.max() > max(40, 5 * np.median(gaps)):
        edges = filled[gaps.argmax() : gaps.argmax() + 2] + np.array([1, 0])
        first, last = (space.describe(space.start + space.width * edge / 200) for edge in edges)
        warn(f"There are no data between times {first} and {last}: the fit there is interpolated.", DataWarning)
