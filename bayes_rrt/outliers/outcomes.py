"""Which of a curve's outcomes departs most."""

from __future__ import annotations

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..data.ragged import outcome_codes
from ..observation.residuals import RowSample
from .calibration import log_tail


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
