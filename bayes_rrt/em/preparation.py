"""From settings and curves to a problem, with the checks that the design can carry its splines."""

from collections.abc import Callable

import numpy as np

from .._display import either
from .._support import Array, n_ties
from ..core.basis import equispaced, shared_basis
from ..core.knots import Schedule, at_quantiles, check_not_all_gap, smoothed_count, unsmoothed_count, warn_of_a_gap
from ..core.penalty import free_coordinates
from ..core.priors import given_distributions
from ..core.settings import Settings, by_outcome, for_outcomes, is_smoothed, values_of
from ..core.terms import Terms
from ..data.curves import Curves, check_curves
from ..data.faults import STRAY_TIME, faults
from ..data.ragged import one_outcome, without_unused_outcomes
from ..errors import DataError, DataWarning, concerning, warn
from ..observation.discrete import FAMILIES
from ..observation.family import discrete_looking
from ..observation.margins import joined
from ..observation.outcomes import Outcome, Outcomes
from ..observation.points import GrossErrors, Points
from ..observation.problem import Problem, kind_of_noise, space_for
from ..observation.transform import Transform, candidates
from .leverage import regression_information, regressors

# Variance of the least-squares mean at a time, in units of one observation's.
_WELL_DETERMINED = 1 / 3
_FAIRLY_DETERMINED = 2.0
_POORLY_DETERMINED = 25.0
_UNDETERMINED = 1e7


def prepare(
    settings: Settings, curves: Curves, threads: int | None = None, transform: Transform | None = None
) -> Problem:
    """Where a transform is left open, there is none, unless it is that of a single outcome and is given here."""
    check_curves(curves)
    curves = without_unused_outcomes(curves)
    settings, parts = for_outcomes(settings, curves.outcomes), []
    _check_subjects(settings, curves)
    if len(curves.outcomes) == 1:
        return prepare_outcome(settings, curves, threads, transform)
    _check_joint_settings(settings)
    terms = None if settings.mean is None else Terms.of(settings.mean, curves)
    for code, (name, own) in enumerate(zip(curves.outcomes, by_outcome(settings, curves.outcomes), strict=True)):
        with concerning(name):
            parts.append(prepare_outcome(own, one_outcome(curves, code).curves, threads, None, terms))
            _check_groups(parts[-1])
    smoothing = np.ones((len(parts), 2 + len(parts[0].space.constant_effects)))
    return joined(settings, curves, parts, np.ones(len(parts)), smoothing)


def _check_subjects(settings: Settings, curves: Curves) -> None:
    if curves._subjects is None:
        return
    if settings.tails == "separate" and curves._subjects.are_nested:
        raise DataError("tails='separate' does not combine with subject=. Use reweight=True against extreme scores.")
    if len(curves._subjects.labels) == 1 < len(curves):
        warn(
            f"Every curve belongs to the subject {curves._subjects.labels.tolist()[0]!r}, so all results describe that "
            "subject alone. If that is what you mean, fit curves.with_subjects(None).",
            DataWarning,
        )


def _check_joint_settings(settings: Settings) -> None:
    if any(isinstance(own, tuple) and len(set(own[1:])) > 1 for own in values_of(settings.smoothing)):
        cure = "Repeat it in the list, or give smoothing a number for each outcome."
        raise DataError(f"With several outcomes, all the components of an outcome have one smoothing parameter. {cure}")
    units = [name for name in ("center", "scale", "noise_scale") if getattr(settings.priors, name) is not None]
    if given := units + [name for name in given_distributions(settings.priors) if name != "nu"]:
        evidence = f"Priors.{given[0]} is in the unit of the values, but several outcomes have several units."
        cure = "Give numbers as mean_sd, loading_sd and noise_sd, which are relative to each outcome's spread."
        raise DataError(f"{evidence} {cure}")


def _check_groups(part: Problem) -> None:
    columns = regressors(part.statistics)
    if np.linalg.matrix_rank(columns) < columns.shape[1]:
        raise DataError(
            "The curves that have this outcome lack a level of mean=, or their covariates are collinear, so not every "
            "effect on it can be found. Drop that term, or leave the outcome out."
        )


def prepare_outcome(
    settings: Settings, curves: Curves, threads: int | None, transform: Transform | None, terms: Terms | None = None
) -> Problem:
    if len(curves) < 2:
        cure = "Check the id column, or cut a long series into curves with Curves.from_series."
        raise DataError(f"There is a single curve, and the model compares curves with one another. {cure}")
    family = FAMILIES[str(settings.family)]
    transform = family.link or transform or candidates(settings, curves)[0]
    modelled = family.modelled(curves, transform)
    family = family.trained(settings, curves)
    schedule = Schedule(modelled, _domain(settings, curves), settings.periodic)
    suspect = faults(curves, settings.periodic)
    stray = next((fault for fault in suspect if fault.finding == STRAY_TIME), None)
    for fault in suspect:
        if fault.serious:
            warn(fault.advice, DataWarning)
    noise = kind_of_noise(settings, curves).start(settings, schedule)
    points = GrossErrors(np.ones(len(curves.times), bool)) if settings.robust_points else Points()
    if terms is None and settings.mean is not None:
        terms = Terms.of(settings.mean, curves)

    def attempt(interior: tuple[float, ...]) -> Problem:
        basis = shared_basis(interior, settings.degree, settings.periodic)
        space = space_for(settings, family, schedule.curves, schedule, basis, terms)
        outcomes = Outcomes([Outcome(curves.outcomes[0], space, transform, family)])
        return Problem.of(settings, curves, outcomes, space, noise, points, threads, schedule)

    if settings.knots == "auto":
        positions = schedule.positions
        if is_smoothed(settings):
            check_not_all_gap(schedule, stray)
            problem = attempt(at_quantiles(positions, smoothed_count(curves, len(positions)), schedule.step))
        else:
            problem = _unsmoothed(attempt, positions, unsmoothed_count(settings, curves, len(positions)))
        if stray is None:
            warn_of_a_gap(problem.space, curves)
    elif isinstance(settings.knots, int):
        problem = attempt(equispaced(settings.knots))
    else:
        problem = attempt(_positions(settings, curves, *schedule.domain))
    _check_design(problem)
    basis = problem.space.basis
    if len(curves.times) < 2 + (basis.n_unpenalised if is_smoothed(settings) else basis.size):
        cure = "Use fewer knots or a lower degree, or more data."
        raise DataError(f"{len(curves.times)} observations are too few to estimate both a mean and the noise. {cure}")
    _check_copies(problem)
    if terms is not None and not is_smoothed(settings):
        _check_effects(problem, terms)
    return problem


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
    matrix = regression_information(statistics)
    free = free_coordinates(basis.edges, np.append(False, terms.constant))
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


def _check_copies(problem: Problem) -> None:
    """Copies pass for independent evidence. Short curves of rounded values can coincide by chance, as can counts."""
    part = problem.statistics.parts(100_000)[0]
    n_direct = np.add.reduceat(problem.direct, problem.curves.offsets[:-1], dtype=int)[: part.n_curves]
    copies = n_ties(part.sums_of_squares()[n_direct >= 4])
    if copies > 0.2 * part.n_curves and not discrete_looking(problem.curves.values):
        warn(
            f"{copies / part.n_curves:.0%} of the curves are exact copies of others, so every band will be too "
            "narrow. Remove them, unless they are real repeats.",
            DataWarning,
        )
