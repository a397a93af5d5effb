"""The log-likelihood of a set of curves, with the E step's sums and the estimating equations."""

from typing import Any

import numpy as np

from .._support import Array
from ..kernels.expectation import (
    NO_RECORD,
    NO_WEIGHTS,
    Expectation,
    Record,
    curve_gradients_kernel,
    expectation_kernel,
    gradient_kernel,
    new_record,
)
from ..kernels.mixture import WeightLaw
from .parameters import Parameters
from .statistics import SHARD, Statistics


def expectation(
    statistics: Statistics, parameters: Parameters, law: WeightLaw, record: Record = NO_RECORD
) -> Expectation:
    return expectation_at(statistics, parameters.columns, parameters.noise_variance, parameters.nu, law, record)


def expectation_at(
    statistics: Statistics, columns: Array, variance: float, nu: float, law: WeightLaw, record: Record = NO_RECORD
) -> Expectation:
    packed, counts = statistics.packed, statistics.counts

    def job(first: int, last: int) -> Any:
        return expectation_kernel(packed, counts, first, last, columns, variance, nu, law, NO_WEIGHTS, record)

    if len(packed.features) <= SHARD:
        sums = Expectation._make(job(0, len(packed.features)))
    else:
        sums = Expectation._make(sum(field) for field in zip(*statistics.over_shards(job), strict=True))
    if statistics.log_weights is None:
        return sums
    return sums._replace(log_likelihood=sums.log_likelihood + statistics.log_jacobian)


def curve_moments(statistics: Statistics, parameters: Parameters, law: WeightLaw) -> Array:
    """(curves, 1 + d, 1 + d): E[u y yᵀ] for y = (1, z)."""
    record, columns = new_record(statistics.n_curves, parameters.columns.shape[1] - 1), parameters.n_components + 1
    expectation(statistics, parameters, law, record)
    rows, lower = np.tril_indices(columns)
    moments = np.empty((statistics.n_curves, columns, columns))
    moments[:, rows, lower] = moments[:, lower, rows] = record.moments[: len(rows)].T
    return moments


def value_and_gradient(statistics: Statistics, parameters: Parameters, law: WeightLaw) -> tuple[float, Array]:
    """The log-likelihood, and its gradient in the coordinates of :meth:`Parameters.flat`."""
    sums = expectation(statistics, parameters, law)
    slopes = gradient_kernel(
        statistics.packed, sums.totals, statistics.n_observations, parameters.columns, parameters.noise_variance
    )
    return sums.log_likelihood, np.append(*slopes)


def curve_gradients(statistics: Statistics, parameters: Parameters, law: WeightLaw) -> Array:
    """(curves, parameters): each curve's term of the estimating equations, the paper's ψ."""
    record = new_record(statistics.n_curves, parameters.columns.shape[1] - 1)
    expectation(statistics, parameters, law, record)
    return curve_gradients_kernel(statistics.packed, record.moments, parameters.columns, parameters.noise_variance)
