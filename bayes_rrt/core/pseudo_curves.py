"""Statistics that are made from matrices, and not from curves."""

import math

import numpy as np

from .._support import Array, frozen
from ..kernels.features import LANES, Packed
from .parameters import Parameters
from .statistics import Statistics


def from_products(products: Array, left: Array, right: Array, sizes: Array, counts: Array, q: int = 0) -> Statistics:
    """``products`` is (curves, features), in the layout of kernels/features.py but with its diagonal whole.

    The curves' ``q`` covariates are all at their average.
    """
    n, padding, spare = len(sizes), -len(sizes) % LANES, -len(left) % 4  # the kernels take four features at a time
    features = np.pad(products * np.where(left == right, 0.5, 1.0), ((0, padding), (0, spare)))
    left, right = (np.pad(side, (0, spare), constant_values=right.max()) for side in (left, right))
    features = features.reshape(-1, LANES, len(left)).transpose(0, 2, 1)
    sizes, counts = (np.pad(column.astype(float), (0, padding)) for column in (sizes, counts))
    distinct, codes = np.unique(sizes, return_inverse=True)
    packed = Packed(*map(frozen, (features, sizes, codes, distinct, left, right, np.zeros((q, len(sizes))))))
    return Statistics(packed, n, frozen(counts), 1, np.zeros(n))


def from_inner(inner: Array, sizes: Array, counts: Array | None = None) -> tuple[Statistics, Parameters]:
    """Curves that have these inner products, (curves, 1 + d, 1 + d), under the Normal model that comes with them."""
    d = inner.shape[1] - 1
    left, right = np.triu_indices(d + 1)
    products = inner[:, (left + 1) % (d + 1), (right + 1) % (d + 1)] * np.where((left < d) & (right == d), -1.0, 1.0)
    statistics = from_products(products, left, right, sizes, np.ones(len(sizes)) if counts is None else counts)
    return statistics, Parameters(np.eye(d, d + 1, 1), 1.0, math.inf)


def prior_curves(like: Statistics, target: Parameters, weight: float, precision: float) -> Statistics:
    """A conjugate prior about ``target``, worth ``weight`` curves.

    There are two for each component, on either side of the mean, so that together they have just that mean and
    covariance. Each is seen at the times of the average curve, with ``precision`` times its information. It has no
    noise, and only as many degrees of freedom as it has scores, so it says next to nothing about σ².
    """
    (mean, loadings), d = np.split(target.coefficients, [1], axis=1), target.n_components
    functions = (mean + math.sqrt(d) * np.hstack([loadings, -loadings])).T
    gram, (left, right) = like.gram * precision / like.n_included, (like.packed.left, like.packed.right)
    p, with_values = len(gram), functions @ gram
    with_values = np.column_stack([with_values, np.sum(with_values * functions, axis=1)])
    products = np.where(right == p, with_values[:, left], np.pad(gram, (0, 1))[left, right])
    # A cyclic or a padded layout lists some entries more than once, and their features add up.
    _, entry, repeats = np.unique(np.sort([left, right], axis=0), axis=1, return_inverse=True, return_counts=True)
    sizes, counts = np.full(2 * d, d), np.full(2 * d, weight / (2 * d))
    return from_products(products / repeats[entry.ravel()], left, right, sizes, counts, len(like.packed.covariates))
