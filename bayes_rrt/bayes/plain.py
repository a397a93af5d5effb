"""The curves' log densities in plain PyTensor operations, which any backend can compile and differentiate twice."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from .._support import Array
from ..core.statistics import Statistics
from ..observation.points import Divisions
from ..observation.rows import Rows


def inner_from_features(statistics: Statistics, coefficients: Any, noise_sd: Any) -> Any:
    """(curves, 1 + d, 1 + d): inner products of a curve's residual and its loadings, in units of σ²."""
    packed, columns = statistics.packed, coefficients.type.shape[1]
    features = packed.features.transpose(0, 2, 1).reshape(-1, len(packed.left))[: statistics.n_curves]
    augmented = pt.concatenate([-coefficients, np.eye(1, columns)]) / noise_sd
    half = augmented[packed.left][:, :, None] * augmented[packed.right][:, None, :]
    mapping = (half + half.transpose(0, 2, 1)).reshape((len(packed.left), columns**2))
    inner = pt.dot(features, mapping).reshape((statistics.n_curves, columns, columns))
    if not (q := statistics.covariates.shape[1]):
        return inner
    known = np.column_stack([np.tile(np.eye(1, columns - q), (statistics.n_curves, 1)), statistics.covariates])
    with_residual = pt.sum(inner * known[:, None, :], axis=2)
    edge = with_residual[:, : columns - q][:, 0].set(pt.sum(with_residual * known, axis=1))
    return inner[:, : columns - q, : columns - q][:, 0, :].set(edge)[:, :, 0].set(edge)


def log_density_of_rows(
    rows: Rows, columns: Any, d: int, noise_sd: Any, divisions: Divisions, nu: Any, weights: tuple[Any, Any] | None
) -> Any:
    """Of each curve's standardised values, where the noise moves at every step and sums cannot be made in advance."""
    inner, jacobians = inner_of_rows(rows, columns, d, noise_sd, divisions)
    if weights is not None:
        weights = weights[0][divisions.curve], weights[1][divisions.curve]
    return divisions.summed(log_density(inner, d, np.bincount(divisions.division) * 1.0, nu, weights) - jacobians)


def inner_of_rows(rows: Rows, columns: Any, d: int, noise_sd: Any, divisions: Divisions) -> tuple[Any, Any]:
    """As :func:`inner_from_features`, for each division; and the sums of the logarithms of its sds."""
    sds, count = noise_sd * pt.ones(len(rows.curve)), divisions.division.max() + 1
    departures, loadings = rows.whitened(columns, sds)
    whitened = pt.concatenate([departures[:, None], loadings], axis=1)[divisions.rows]
    products = (whitened[:, :, None] * whitened[:, None, :]).reshape((len(divisions.rows), (d + 1) ** 2))
    inner = pt.zeros((count, (d + 1) ** 2))[divisions.division].inc(products).reshape((count, d + 1, d + 1))
    return inner, pt.zeros(count)[divisions.division].inc(pt.log(sds)[divisions.rows])


def with_scores_added(inner: Any, d: int, precision: Any) -> tuple[Any, Any]:
    """What is left once Normal scores of this precision are added and integrated out; and their log determinant."""
    log_determinant = 0.0
    for k in range(1, d + 1):
        pivot, column = precision + inner[:, k, k], inner[:, :, k]
        log_determinant += pt.log(pivot / precision)
        inner = inner - column[:, :, None] * (column / pivot[:, None])[:, None, :]
    return inner, log_determinant


def log_density(inner: Any, d: int, sizes: Array, nu: Any, weights: tuple[Any, Any] | None) -> Any:
    """At unit noise, with the scores integrated out, and the one weight too unless ``weights`` are given."""
    ratio = 1.0 if weights is None else weights[1] / weights[0]  # the scores' precision
    inner, log_determinant = with_scores_added(inner, d, ratio)  # the Mahalanobis distance is left in the corner
    log_determinant -= 0.0 if weights is None else sizes * pt.log(weights[0])
    distance = inner[:, 0, 0] if weights is None else inner[:, 0, 0] * weights[0]
    if weights is not None or (isinstance(nu, float) and nu == math.inf):
        return -0.5 * (sizes * math.log(2 * math.pi) + log_determinant + distance)
    nu = pt.as_tensor(nu, dtype="float64")
    constant = pt.gammaln((nu + sizes) / 2) - pt.gammaln(nu / 2) - 0.5 * sizes * pt.log(nu * math.pi)
    return constant - 0.5 * (log_determinant + (nu + sizes) * pt.log1p(distance / nu))
