"""Why a curve is flagged: in a word, by its points, and by the outcome that departs most."""

import numpy as np

from .._support import Array
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..data.ragged import outcome_codes
from ..kernels.mixture import JOINT
from ..observation.rows import RowSample, residuals
from .null import log_tail
from .reference import Verdict

_N_LEADING, _MOSTLY = 2, 2 / 3  # a departure is one of magnitude if so many components hold so much of it
_SPIKE = 0.6  # the share of the distance that goes with one point
_ORDINARY, _NEXT_TO_NONE = 0.01, 0.05  # the p-value of the other points, and their share of the distance
_ROUGH_POINTS, _ROUGH_CORRELATION = 30, 0.3


def reasons(statistics: Statistics, parameters: Parameters, gram: Array, verdict: Verdict, flagged: Array) -> Array:
    """Magnitude is too much of a leading pattern, and shape a departure of another kind."""
    words = np.where(flagged, "shape", "").astype(object)
    if len(in_scores := np.flatnonzero(flagged & ~_worst_in_residuals(verdict))):
        loadings = parameters.coefficients[:, 1:]
        squares = latents(statistics.subset(in_scores), parameters, JOINT).scores ** 2
        squares *= np.diag(loadings.T @ gram @ loadings)
        words[in_scores[squares[:, :_N_LEADING].sum(axis=1) > _MOSTLY * squares.sum(axis=1)]] = "magnitude"
    return words


def _worst_in_residuals(verdict: Verdict) -> Array:
    return verdict.log_p_by_test[-1] < verdict.log_p_by_test[:-1].min(axis=0)


def reasons_in_rows(sample: RowSample, parameters: Parameters, verdict: Verdict, words: Array) -> Array:
    """A spike is one point, and noise is scatter all along a well-sampled curve. Other curves keep their ``words``."""
    found, starts = residuals(sample, parameters), np.flatnonzero(np.diff(sample.curve, prepend=-1))
    curves, squares = found.curves, sample.by_curve(found.residual**2).clip(1e-300)
    largest = np.maximum.reduceat(found.residual * found.held_out, starts)
    # The scores of a short curve take up much of a spike, so there it is told by how ordinary the other points are.
    rest = (curves.distance - largest / found.noise_variance).clip(0)
    alone = (rest < (1 - _SPIKE) * curves.distance) & (log_tail(rest, curves.sizes - 1) > np.log(_ORDINARY))
    alone |= rest < _NEXT_TO_NONE * curves.distance
    in_residuals = _worst_in_residuals(verdict)[sample.chosen] & (curves.residual_df >= 3)
    neighbours = np.append(found.residual[:-1] * found.residual[1:] * (np.diff(sample.curve) == 0), 0.0)
    rough = (curves.residual_df >= _ROUGH_POINTS) & (sample.by_curve(neighbours) < _ROUGH_CORRELATION * squares)
    spike = alone | (in_residuals & (largest > _SPIKE * squares))
    return np.select([spike, in_residuals & rough], ["spike", "noise"], words[sample.chosen])


def departing_points(sample: RowSample, parameters: Parameters, reason: str) -> Array:
    """Of a single curve: the rows that stand out most, in the sense of its reason. None if it has no reason."""
    found = residuals(sample, parameters)
    if reason == "magnitude":
        spread = np.sqrt(np.sum(found.loadings**2, axis=1) + parameters.noise_variance)
        sizes = np.abs(found.departure) / spread
    elif reason == "shape":  # against the leading patterns alone, as the minor ones may be what is extreme
        leading = parameters.coefficients[:, : 1 + _N_LEADING].copy()
        minor = np.sum(found.loadings[:, _N_LEADING:] ** 2, axis=1)
        variance = parameters.noise_variance + minor
        rest = residuals(sample, parameters._replace(coefficients=leading, noise_variance=float(variance.mean())))
        sizes = np.abs(rest.residual) / np.sqrt(variance * (1 - rest.leverage))
    else:
        sizes = np.abs(found.residual) / np.sqrt(parameters.noise_variance * (1 - found.leverage))
    # Next to one very large departure, the points that it drags off their prediction are not to blame.
    least = sizes.max() if reason == "spike" else min(max(2.0, 0.4 * sizes.max()), sizes.max())
    return np.flatnonzero((sizes >= least) & bool(reason))


def departing_outcome(sample: RowSample, parameters: Parameters) -> Array:
    """The code of the one that is least likely given the curve's others. ``parameters`` hold variances.

    Its distance is what it adds to theirs, which is χ² with a degree of freedom for each of its points.
    """
    rows, size = sample.rows, parameters.n_components + 1
    columns = np.column_stack(rows.whitened(parameters.columns, sample.noise_sds * np.sqrt(parameters.noise_variance)))
    n_outcomes = len(rows.curves.outcomes)
    cell, shape = rows.curve * n_outcomes + outcome_codes(rows.curves), (len(sample.chosen), n_outcomes)
    inner = np.empty((*shape, size, size))
    for a, b in zip(*np.triu_indices(size), strict=True):
        products = np.bincount(cell, columns[:, a] * columns[:, b], np.prod(shape))
        inner[..., a, b] = inner[..., b, a] = products.reshape(shape)
    # Not the whole less each, which one wild value would reduce to rounding error.
    others = np.einsum("kl,ilab->ikab", 1 - np.eye(n_outcomes), inner, optimize=True)
    added = _distance(inner.sum(axis=1, keepdims=True)) - _distance(others)
    degrees = np.bincount(cell, rows.counts, np.prod(shape)).reshape(shape)
    return np.where(degrees > 0, log_tail(added.clip(0), degrees), np.inf).argmin(axis=1)


def _distance(inner: Array) -> Array:
    scores = np.linalg.solve(inner[..., 1:, 1:] + np.eye(inner.shape[-1] - 1), inner[..., 1:, :1])
    return inner[..., 0, 0] - (inner[..., :1, 1:] @ scores)[..., 0, 0]
