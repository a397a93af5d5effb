"""Each curve's trajectory, with an interval for it or for a new observation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, pd, special
from ..core.curvature import NUMBERS_AT_ONCE, score_slopes
from ..core.latents import latent_draws, latents, stratified_uniforms
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from ..data.ragged import curve_of_rows, outcome_codes
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT, Tails
from ..kernels.small_matrices import times_by_curve
from ..kernels.trajectories import estimation_variances, evaluate_live
from ..observation.outcomes import Outcome
from ..observation.problem import Problem
from ..observation.quantile_residuals import new_counts
from .bands import t_quantile
from .forms import Form
from .wanted import Wanted

_CURVES, _ROWS = 512, 4096  # curves, and rows of the result, at once; each brings a number for every draw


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
