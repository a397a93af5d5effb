"""Second derivatives of the log-likelihood, and first derivatives of the scores, under joint tails.

With C for all the columns and y = (1, ẑ, covariates), a curve's gradient is u·g yᵀ − H S. Here u is its weight,
g = Bᵀ(x − BCy)/σ², H = BᵀBC/σ², and S is the paper's V⁻¹ padded with zeros. A change E in C moves y by
S(Eᵀg − HᵀEy), and the rest follows from that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from .likelihood import Moments, pair_positions
from .parameters import Parameters
from .statistics import Statistics

NUMBERS_AT_ONCE = 5_000_000
_IN_CACHE = 1024  # curves


class _Terms(NamedTuple):
    """A row for each curve."""

    u: Array
    y: Array
    g: Array
    h: Array
    s: Array

    @classmethod
    def of(cls, part: Statistics, parameters: Parameters) -> _Terms:
        moments, width = Moments.of(part, parameters), parameters.columns.shape[1]
        (scores, scatter), n, d = moments.scores_and_scatter, part.n_curves, parameters.n_components
        y, s = np.column_stack([np.ones(n), scores, part.covariates]), np.zeros((n, width, width))
        s[:, 1 : d + 1, 1 : d + 1] = scatter
        products = np.ascontiguousarray(moments.residual_products[:-1].transpose(2, 0, 1))
        # Column 0 of the products holds Bᵀx too, but H is only ever multiplied by S, which is zero there.
        return cls(moments.weights, y, np.einsum("ija,ia->ij", products, y), -products, s)


def score_slopes(part: Statistics, parameters: Parameters) -> Array:
    """(curves, d, parameters): how each ẑ moves with ``parameters.flat()``."""
    moments, n, (p, width) = Moments.of(part, parameters), part.n_curves, parameters.columns.shape
    d, products = parameters.n_components, moments.residual_products[:-1]
    swept = moments.record.swept[pair_positions(d + 1)[1:], :n]  # the curves come last, so that products vectorise
    y, scatter = np.vstack([np.ones(n), -swept[:, 0], part.covariates.T]), -swept[:, 1:]
    slopes = np.empty((d, p * width + 1, n))
    by_column = slopes[:, :-1].reshape(d, p, width, n)
    np.multiply(np.einsum("abi,jbi->aji", scatter, products[:, 1 : d + 1])[:, :, None], y, out=by_column)
    by_column[:, :, 1 : d + 1] += scatter[:, None] * np.einsum("jai,ai->ji", products, y)[:, None]
    slopes[:, -1] = -np.einsum("abi,bi->ai", scatter, y[1 : d + 1])
    return slopes.transpose(2, 0, 1)


def missing_information(statistics: Statistics, parameters: Parameters) -> Array:
    """What not knowing the scores and the weights takes from the information about the flattened coefficients."""
    p, width = parameters.columns.shape
    straight, crossed = np.zeros((p * p, width * width)), np.zeros((p * width, p * width))
    for part in statistics.parts(min(NUMBERS_AT_ONCE // p**2, _IN_CACHE)):
        if not part.included.any():
            continue
        part = part if part.included.all() else part.subset(np.flatnonzero(part.included))
        (u, y, g, h, s), n = _Terms.of(part, parameters), part.n_curves
        counts, squares, f = part.counts[:n], y[:, :, None] * y[:, None], h @ s
        weighted, damping = counts * u, counts * u**2 / (parameters.nu + part.sizes)  # the second is u/(ν + distance)
        moments = weighted[:, None, None] * squares + counts[:, None, None] * s
        straight += (f @ h.swapaxes(1, 2)).reshape(n, -1).T @ moments.reshape(n, -1)
        moments = weighted[:, None, None] * s + 2 * damping[:, None, None] * squares
        straight += (g[:, :, None] * g[:, None]).reshape(n, -1).T @ moments.reshape(n, -1)
        flat = f.reshape(n, -1)
        known = weighted[:, None] * (g[..., None] * y[:, None]).reshape(n, -1)
        crossed += flat.T @ (counts[:, None] * flat / 2 - known)
    total = straight.reshape(p, p, width, width).transpose(0, 2, 1, 3)
    return (total + (crossed + crossed.T).reshape(p, width, p, width).transpose(0, 3, 2, 1)).reshape(p * width, -1)
