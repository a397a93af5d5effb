"""The rows that ``predict`` is asked for, and each curve's trajectory there, with an interval."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import Array, pd, special
from ..core.latents import latent_draws, latents, stratified_uniforms
from ..core.likelihood import NUMBERS_AT_ONCE, score_slopes
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from ..data.columns import as_floats, as_frame, frame_column, is_polars, joined_ids
from ..data.curves import Curves
from ..data.ids import as_index, positions_of
from ..data.outcomes import outcome_position
from ..data.ragged import curve_of_rows, outcome_codes, sizes_of
from ..errors import DataError
from ..kernels.latents import Latents, estimation_variances, evaluate_live
from ..kernels.mixture import JOINT, Tails
from ..kernels.small_matrices import times_by_curve
from ..limits import MAX_CELLS, check_size
from ..observation.outcomes import Outcome
from ..observation.problem import Problem
from ..observation.quantile_residuals import new_counts
from .bands import Form, t_quantile

_CURVES, _ROWS = 512, 4096  # curves, and rows of the result, at once; each brings a number for every draw


class Wanted(NamedTuple):
    """Curve by curve."""

    curve: Array
    codes: Array  # of their outcomes
    times: Array
    errors: Array | None  # that a new observation would have
    sizes: Array | None  # and its trials or exposure
    order: Array | None = None  # of a table's rows: the place that each has among these
    labels: Any = None  # and their index


def wanted_rows(problem: Problem, outcomes: Sequence[Outcome], times: Any) -> Wanted:
    codes = [outcome.code for outcome in outcomes]
    if times is None:
        return _at_own_times(problem, codes)
    if isinstance(times, pd.DataFrame | Mapping) or is_polars(times):
        return _from_table(problem, outcomes, as_frame(times))
    n, grid = len(problem.curves), [outcome.read_times(times) for outcome in outcomes][0]
    check_size(n * len(codes) * len(grid), MAX_CELLS, "Curves x times", "Predict for fewer at a time.")
    curve, code = np.repeat(np.arange(n), len(codes) * len(grid)), np.tile(np.repeat(codes, len(grid)), n)
    return Wanted(curve, code, np.tile(grid, n * len(codes)), *_usual(problem, curve, code))


def _at_own_times(problem: Problem, codes: list[int]) -> Wanted:
    curves, errors = problem.curves, problem.modelled.errors
    rows = np.isin(outcome_codes(curves), codes) if len(codes) < len(problem.outcomes) else slice(None)
    times = problem.outcomes[0].space.axis.convert(curves.times, curves.axis)
    errors = errors if errors is None else errors[rows]
    return Wanted(curve_of_rows(curves)[rows], outcome_codes(curves)[rows], times[rows], errors, sizes_of(curves)[rows])


def _from_table(problem: Problem, outcomes: Sequence[Outcome], table: Any) -> Wanted:
    """A row that names no outcome stands for one of each."""
    curves, codes = problem.curves, [outcome.code for outcome in outcomes]
    curve, given = _curves_of(curves, table), frame_column(table, _names(table, curves.names.time, "time")[0], "time")
    rows, code = np.repeat(np.arange(len(curve)), len(codes)), np.tile(codes, len(curve))
    named = [name for name in (curves._outcome_column, "outcome") if name in list(table.columns)]
    if named and curves._outcome_names:
        own, names = pd.factorize(frame_column(table, named[0], "outcome"), use_na_sentinel=False)
        asked = np.array([outcome_position(curves.outcomes, name) for name in names], int)[own][rows] == code
        rows, code = rows[asked], code[asked]
    times = np.empty(len(rows))
    for outcome in outcomes:
        times[code == outcome.code] = outcome.read_times(given.iloc[rows[code == outcome.code]])
    order = np.lexsort((code, curve[rows]))
    curve, code = curve[rows][order], code[order]
    errors, sizes = _usual(problem, curve, code)
    for name in {*curves._size_names, "trials", "exposure"} & set(table.columns):
        sizes = as_floats(frame_column(table, name, "times"), f"The values in column {name!r}")
        sizes = np.nan_to_num(sizes, nan=1.0)[rows][order]
    return Wanted(curve, code, times[order], errors, sizes, np.argsort(order), given.index[rows])


def _names(table: Any, own: str, plain: str) -> list[Any]:
    """The columns that the curves were made from, or else the one that ``predict`` itself writes."""
    have = {str(name): name for name in [*table.columns, *getattr(getattr(table, "index", None), "names", ())]}
    for names in ([own], own.split(","), [plain]):
        if set(names) <= have.keys():
            return [have[name] for name in names]
    choices = " or ".join(dict.fromkeys([repr(own), repr(plain)]))
    raise DataError(f"The table of times needs a column {choices}, but has {listing(list(table.columns), 40)}.")


def _curves_of(curves: Curves, table: Any) -> Array:
    ids = joined_ids([frame_column(table, name, "id") for name in _names(table, curves.names.id, "id")])
    positions = positions_of(as_index(ids), curves.ids)
    if (positions < 0).any():
        raise DataError(
            f"The table of times has the id {listing(ids[positions < 0].drop_duplicates().tolist())}, but there is no "
            "such curve. Leave those rows out, or give curves= that hold their observations so far."
        )
    return positions


def _usual(problem: Problem, curve: Array, code: Array) -> tuple[Array | None, Array | None]:
    """The error and the size: the median of each curve's own or, if it lacks the outcome, that of the other curves'."""
    curves = problem.curves

    def medians(column: Array, how: Any = "linear") -> Array:
        groups = pd.Series(column).groupby([curve_of_rows(curves), outcome_codes(curves)])
        table = groups.quantile(0.5, interpolation=how).unstack()
        table = table.fillna(table.quantile(0.5, interpolation=how))
        return table.reindex(columns=range(len(curves.outcomes)), fill_value=0.0).to_numpy()

    errors = None if problem.modelled.errors is None else medians(problem.modelled.errors)[curve, code]
    sizes = None if curves.trials is curves.exposure is None else medians(sizes_of(curves), "lower")[curve, code]
    return errors, None if sizes is None else np.where(sizes > 0, sizes, 1.0)


class Batch(NamedTuple):
    """Some rows of the result."""

    curve: Array  # position within the part
    functions: Array  # (rows, degree + 1): the rows of the coefficients on which each depends
    heights: Array  # and their factors
    noise: Array  # the variance that the interval allows for beyond the components, relative to σ²

    def loadings(self, parameters: Parameters) -> Array:
        return evaluate_live(self.functions, self.heights, parameters.coefficients[:, 1:].copy())

    def values(self, coefficients: Array) -> Array:
        """From (curves, p) to (rows,), or from (curves, draws, p) to (rows, draws)."""
        p = coefficients.shape[-1]
        if coefficients.ndim == 2:
            functions = self.functions + p * self.curve[:, None]
            return evaluate_live(functions, self.heights, coefficients.reshape(-1, 1))[:, 0]
        starts = np.flatnonzero(np.diff(self.curve, prepend=-1))
        design = evaluate_live(self.functions, self.heights, np.eye(p))
        pieces = zip(np.split(design, starts[1:]), self.curve[starts], strict=True)
        return np.concatenate([piece @ coefficients[own].T for piece, own in pieces])


Bounds = Callable[[Batch], tuple[Array, Array, Array]]  # of rows, as departures from the estimate; and their variances
Interval = Callable[[Statistics, Latents, Array], Bounds]  # for a part of the curves, with their coefficients
# Likewise, to the variance that the error in the parameters adds to each row.
EstimationVariance = Callable[[Statistics], Callable[[Batch], Array]]


def curve_coefficients(part: Statistics, parameters: Parameters, scores: Array) -> Array:
    """(curves, p): θ + Ξz, with each curve's own effects."""
    return parameters.means(part.covariates) + scores @ parameters.coefficients[:, 1:].T


def row_labels(problem: Problem) -> dict[str, Any]:
    """The first columns of a table with a row for each observation."""
    curves = problem.curves
    return _labels(problem, curve_of_rows(curves), outcome_codes(curves), curves.axis.decode(curves.times))


def _labels(problem: Problem, curve: Array, codes: Array, times: Any) -> dict[str, Any]:
    return {"id": problem.curves.ids[curve], "time": times} | problem.outcomes.column(lambda: codes)


def fitted_values(problem: Problem, parameters: Parameters, scores: Array) -> Array:
    """Each curve's trajectory at its own observations, in the unit of the modelled curves."""
    rows = problem.recorded_rows()
    rows = rows._replace(values=-rows.design @ problem.space.pilot)
    departures, loadings = rows.whitened(parameters.columns, np.ones(1))
    return problem.space.level + problem.space.scale * (np.sum(loadings * scores[rows.curve], axis=1) - departures)


def trajectories(
    problem: Problem,
    parameters: Parameters,
    found: Latents,
    forms: Sequence[tuple[Outcome, Form]],
    wanted: Wanted,
    interval: Interval,
    noise_shares: Array,
    new_values: float | None,
) -> pd.DataFrame:
    """``noise_shares`` says for each outcome how much of the noise's variance the intervals hold.

    ``new_values`` is their level, if they are for new observations.
    """
    values = np.empty((3, len(wanted.times)))

    def fill(part: Statistics, first_curve: int) -> None:
        curves = Latents._make(column[first_curve : first_curve + part.n_curves] for column in found)
        bounds = interval(part, curves, fitted := curve_coefficients(part, parameters, curves.scores))
        first, last = np.searchsorted(wanted.curve, [first_curve, first_curve + part.n_curves])
        for outcome, form in forms:
            scale, own = outcome.space.scale, first + np.flatnonzero(wanted.codes[first:last] == outcome.code)
            whole = fitted.copy()
            whole[:, outcome.block] += outcome.space.pilot
            for rows in (own[start : start + _ROWS] for start in range(0, len(own), _ROWS)):
                curve, times = wanted.curve[rows] - first_curve, wanted.times[rows]
                errors = None if wanted.errors is None else wanted.errors[rows]
                share = noise_shares[outcome.code]
                noises = share * problem.noise.at_times(outcome, times, errors) if share else np.zeros(len(rows))
                estimate, batch = _estimated(form, outcome, curve, times, noises, whole)
                lower, upper, variance = bounds(batch)
                limits = estimate + scale * np.array([lower, upper])
                sizes = None if wanted.sizes is None else wanted.sizes[rows]
                place = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows  # a slice is quicker
                values[0, place], values[1:, place] = form.finished(estimate), form.finished(limits)
                if form.transform == outcome.family.link and not form.derivative:
                    values[0, place] = outcome.averaged(estimate, scale * np.sqrt(variance))
                    if new_values:
                        sizes, values[1:, place] = new_counts(outcome.family, sizes, limits, new_values)
                        values[0, place] *= sizes

    problem.statistics.over_parts(fill, min(_CURVES, NUMBERS_AT_ONCE // parameters.columns.size // 10))
    labels = _labels(problem, wanted.curve, wanted.codes, forms[0][1].space.axis.decode(wanted.times.copy()))
    return pd.DataFrame(labels | dict(zip(("estimate", "lower", "upper"), values, strict=True)), copy=False)


def _estimated(
    form: Form, outcome: Outcome, curve: Array, times: Array, noise: Array, coefficients: Array
) -> tuple[Array, Batch]:
    functions, heights = form.space.live(times, form.derivative)
    batch = Batch(curve, functions + outcome.block.start, heights, noise)
    estimate, heights = form.linear(
        times,
        lambda own: outcome.space.scale * batch._replace(heights=own).values(coefficients),
        lambda order: batch.heights if order == form.derivative else form.space.live(times, order)[1],
    )
    return estimate, batch._replace(heights=heights)


def plug_in_interval(
    calibrated: Parameters,
    tails: Tails,
    fitted_tails: tuple[float, float],
    estimation: EstimationVariance,
    noise_error: tuple[float, float],
    level: float,
) -> Interval:
    """The scores' conditional t distribution under the tails that the data show, plus the estimate's own error.

    ``calibrated`` has λ/σ² corrected where the fit's is not consistent, and ``fitted_tails`` is its (ν, factor).
    ``noise_error`` has the correction of σ² for the degrees of freedom that the fit used, and the degrees of freedom
    behind σ² at any one time.
    """
    (nu, factor), (correction, noise_df) = fitted_tails, noise_error

    def for_part(part: Statistics, curves: Latents, fitted: Array) -> Bounds:
        curves = curves if tails is JOINT else latents(part, calibrated, JOINT)
        stretch = (factor * nu + curves.distance) / (nu + curves.sizes)
        shift = curve_coefficients(part, calibrated, curves.scores) - fitted
        of_estimate, (sizes, size_codes) = estimation(part), np.unique(curves.sizes, return_inverse=True)

        def bounds(rows: Batch) -> tuple[Array, Array, Array]:
            loadings = rows.loadings(calibrated)
            variance = np.einsum("ra,ra->r", loadings, times_by_curve(curves.score_scatter, rows.curve, loadings))
            variance += correction * calibrated.noise_variance * rows.noise
            own = stretch[rows.curve] * variance
            variance = own + of_estimate(rows)
            variance += rows.values(shift) ** 2 if shift.any() else 0.0
            df = 1 / (1 / (nu + sizes) + (1 / noise_df if rows.noise.any() else 0.0))
            reach = t_quantile(level, df)[size_codes][rows.curve] * np.sqrt(variance)
            return -reach, reach, own

        return bounds

    return for_part


def exact_variance(parameters: Parameters, covariance: Array, part: Statistics) -> Callable[[Batch], Array]:
    """By the delta method. An error in the parameters moves a trajectory directly, and through the curve's scores."""
    (p, width), scores = parameters.columns.shape, latents(part, parameters, JOINT).scores
    slopes = score_slopes(part, parameters).transpose(1, 2, 0)
    known, with_scores = np.column_stack([np.ones(len(scores)), scores, part.covariates]), covariance @ slopes
    of_scores = np.ascontiguousarray(np.einsum("aci,bci->iab", with_scores, slopes))
    by_column = with_scores[:, :-1].reshape(len(slopes), p, width, len(known))
    crossed = np.ascontiguousarray(np.einsum("ajci,ci->iaj", by_column, np.ascontiguousarray(known.T)))

    def variance(rows: Batch) -> Array:
        loadings = rows.loadings(parameters)
        return estimation_variances(*rows[:3], loadings, known, of_scores, crossed, covariance)

    return variance


def differenced_variance(
    parameters: Parameters, tails: Tails, root: Array, part: Statistics
) -> Callable[[Batch], Array]:
    """The same from a small step along each column of a ``root`` of the covariance. It needs no closed form."""
    flat, step = parameters.flat(), 1e-3

    def coefficients(point: Parameters) -> Array:
        return curve_coefficients(part, point, latents(part, point, tails).scores)

    errors = np.stack([coefficients(parameters.at(flat + step * direction)) for direction in root.T], axis=1)
    errors = (errors - coefficients(parameters)[:, None]) / step
    return lambda rows: np.sum(rows.values(errors) ** 2, axis=1)


def posterior_interval(draws: Draws, tails: Tails, level: float) -> Interval:
    """Quantiles over joint draws of the mean, the loadings and the curve's own scores."""

    def for_part(part: Statistics, _: Latents, fitted: Array) -> Bounds:
        errors, noises = np.empty((part.n_curves, draws.size, fitted.shape[1])), np.empty((part.n_curves, draws.size))
        normal = special.ndtri(stratified_uniforms(draws.coefficients.shape[2] + 2, draws.size)[-1])
        for i, curves in enumerate(latent_draws(part, draws, tails)):
            errors[:, i] = curve_coefficients(part, draws.one(i), curves.scores) - fitted
            noises[:, i] = normal[i] * np.sqrt(draws.noise_variance[i] / curves.noise_weight)

        def bounds(rows: Batch) -> tuple[Array, Array, Array]:
            drawn = rows.values(errors) + np.sqrt(rows.noise)[:, None] * noises[rows.curve]
            lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=1)
            return lower, upper, drawn.var(axis=1)

        return bounds

    return for_part
