"""Each curve's trajectory, with an interval for it or for a new observation."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._support import Array, pd, special
from ..core.latents import latent_draws, latents, stratified_uniforms
from ..core.parameters import Draws, Parameters
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..kernels.mixture import JOINT, Tails
from ..limits import MAX_CELLS, check_size
from ..observation.problem import Problem
from .bands import t_quantile
from .forms import Form

_CURVES = 512  # at once; each brings a row for every draw
_ROWS = 4096  # rows of the result at once


class Batch(NamedTuple):
    """Some rows of the result."""

    curve: Array  # position within the part
    design: Array
    noise: Array  # of a new observation, relative to σ²; zeros for the trajectory itself


def _evaluate(curve: Array, coefficients: Array, design: Array) -> Array:
    """From (curves, ..., p) to (rows, ...)."""
    if coefficients.ndim == 2:
        return np.einsum("rp,rp->r", design, coefficients[curve])
    starts = np.flatnonzero(np.diff(curve, prepend=-1))
    pieces = zip(np.split(design, starts[1:]), curve[starts], strict=True)
    return np.concatenate([piece @ coefficients[own].T for piece, own in pieces])


# For a part of the curves: a function from rows to their bounds, as departures from the estimate.
Interval = Callable[[Statistics, Array], Callable[[Batch], tuple[Array, Array]]]


def curve_coefficients(part: Statistics, parameters: Parameters, scores: Array) -> Array:
    """(curves, p): θ + Ξz, with each curve's own effects."""
    return parameters.means(part.covariates) + scores @ parameters.coefficients[:, 1:].T


def _new_errors(curves: Curves, grid: Array | None) -> Array | None:
    if curves.errors is None or grid is None:
        return curves.errors
    return np.repeat([np.median(errors) for errors in np.split(curves.errors, curves.offsets[1:-1])], len(grid))


def trajectories(
    problem: Problem,
    parameters: Parameters,
    tails: Tails,
    form: Form,
    grid: Array | None = None,
    interval: Interval | None = None,
    noise: bool = False,
) -> pd.DataFrame:
    """On ``grid``, or at each curve's own times."""
    space, curves = problem.space, problem.modelled
    if grid is None:
        sizes, times = curves.n_obs, space.axis.convert(curves.times, curves.axis)
    else:
        check_size(len(curves) * len(grid), MAX_CELLS, "Curves x times", "Predict for fewer at a time.")
        sizes, times = np.full(len(curves), len(grid)), np.tile(grid, len(curves))
    noises = problem.relative_noise(times, _new_errors(curves, grid)) if noise else np.zeros(len(times))
    chunks, first_curve, first_row = [np.empty((3 if interval else 1, 0))], 0, 0
    for part in problem.statistics.parts(_CURVES):
        fitted = curve_coefficients(part, parameters, latents(part, parameters, tails).scores)
        bounds = interval(part, fitted) if interval else None
        curve = np.repeat(np.arange(part.n_curves), sizes[first_curve : first_curve + part.n_curves])
        for first in range(0, len(curve), _ROWS):
            own, last = curve[first : first + _ROWS], min(first + _ROWS, len(curve))
            rows = slice(first_row + first, first_row + last)
            estimate, design = form.linear(times[rows], partial(_evaluate, own, space.scale * (fitted + space.pilot)))
            reach = bounds(Batch(own, design, noises[rows])) if bounds else ()
            chunks.append(np.array([estimate, *(estimate + space.scale * bound for bound in reach)]))
        first_curve, first_row = first_curve + part.n_curves, first_row + len(curve)
    values = dict(zip(("estimate", "lower", "upper"), form.finished(np.hstack(chunks)), strict=False))
    return pd.DataFrame({"id": curves.ids.repeat(sizes), "time": space.axis.decode(times), **values})


def plug_in_interval(
    parameters: Parameters,
    tails: Tails,
    calibrated: Parameters,
    fitted_tails: tuple[float, float],
    root: Array,
    noise_error: tuple[float, float],
    level: float,
) -> Interval:
    """The scores' conditional t distribution under the tails that the data show, plus the estimate's own error.

    ``calibrated`` has λ/σ² corrected where the fit's is not consistent, ``fitted_tails`` is its (ν, factor),
    and ``root`` is a square root of the parameters' covariance. ``noise_error`` has the correction of σ² for the
    degrees of freedom that the fit used, and the degrees of freedom behind σ² at any one time.
    """
    (nu, factor), (correction, noise_df) = fitted_tails, noise_error
    flat, step = parameters.flat(), 1e-3

    def for_part(part: Statistics, fitted: Array) -> Callable[[Batch], tuple[Array, Array]]:
        curves = latents(part, calibrated, JOINT)
        stretch = (factor * nu + curves.distance) / (nu + curves.sizes)
        errors = [curve_coefficients(part, calibrated, curves.scores) - fitted]
        for direction in root.T:  # the delta method
            moved = parameters.at(flat + step * direction)
            errors.append((curve_coefficients(part, moved, latents(part, moved, tails).scores) - fitted) / step)
        stacked = np.stack(errors, axis=1)

        def bounds(rows: Batch) -> tuple[Array, Array]:
            loadings = rows.design @ calibrated.coefficients[:, 1:]
            variance = np.einsum("ra,rab,rb->r", loadings, curves.score_scatter[rows.curve], loadings)
            variance += correction * calibrated.noise_variance * rows.noise
            variance = stretch[rows.curve] * variance + (_evaluate(rows.curve, stacked, rows.design) ** 2).sum(axis=1)
            df = 1 / (1 / (nu + curves.sizes) + (1 / noise_df if rows.noise.any() else 0.0))
            reach = t_quantile(level, df)[rows.curve] * np.sqrt(variance)
            return -reach, reach

        return bounds

    return for_part


def posterior_interval(draws: Draws, tails: Tails, level: float) -> Interval:
    """Quantiles over joint draws of the mean, the loadings and the curve's own scores."""

    def for_part(part: Statistics, fitted: Array) -> Callable[[Batch], tuple[Array, Array]]:
        errors, noises = np.empty((part.n_curves, draws.size, fitted.shape[1])), np.empty((part.n_curves, draws.size))
        normal = special.ndtri(stratified_uniforms(draws.coefficients.shape[2] + 2, draws.size)[-1])
        for i, curves in enumerate(latent_draws(part, draws, tails)):
            errors[:, i] = curve_coefficients(part, draws.one(i), curves.scores) - fitted
            noises[:, i] = normal[i] * np.sqrt(draws.noise_variance[i] / curves.noise_weight)

        def bounds(rows: Batch) -> tuple[Array, Array]:
            drawn = _evaluate(rows.curve, errors, rows.design) + np.sqrt(rows.noise)[:, None] * noises[rows.curve]
            lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=1)
            return lower, upper

        return bounds

    return for_part
