"""Second derivatives of the log-likelihood, and first derivatives of the scores, under joint tails.

With C for all the columns and y = (1, ẑ, covariates), a curve's gradient is u·g yᵀ − H S. Here u is its weight,
g = Bᵀ(x − BCy)/σ², H = BᵀBC/σ², and S is the paper's V⁻¹ padded with zeros. A change E in C moves y by
S(Eᵀg − HᵀEy), and the rest follows from that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from .likelihood import Moments
from .parameters import Parameters
from .statistics import Statistics

NUMBERS_AT_ONCE = 5_000_000


class _Terms(NamedTuple):
    """A row for each curve."""

    u: Array
    y: Array
    g: Array
    h: Array
    s: Array

    @classmethod
    def of(cls, part: Statistics, parameters: Parameters) -> _Terms:
        moments, packed, (p, width) = Moments.of(part, parameters), part.packed, parameters.columns.shape
        (scores, scatter), n, d = moments.scores_and_scatter, part.n_curves, parameters.n_components
        y, s = np.column_stack([np.ones(n), scores, part.covariates]), np.zeros((n, width, width))
        s[:, 1 : d + 1, 1 : d + 1] = scatter
        augmented, mapping = (
            np.vstack([-parameters.columns, np.eye(1, width)]),
            np.zeros((len(packed.left), p + 1, width)),
        )
        for own, other in ((packed.left, packed.right), (packed.right, packed.left)):
            mapping[np.arange(len(own)), own] += augmented[other] / parameters.noise_variance
        features = packed.features.transpose(0, 2, 1).reshape(-1, len(packed.left))[:n]
        products = (features @ mapping[:, :p].reshape(len(mapping), -1)).reshape(n, p, width)
        # Column 0 of the products holds Bᵀx too, but H is only ever multiplied by S, which is zero there.
        return cls(moments.weights, y, np.einsum("ija,ia->ij", products, y), -products, s)


def score_slopes(part: Statistics, parameters: Parameters) -> Array:
    """(curves, d, parameters): how each ẑ moves with ``parameters.flat()``."""
    _, y, g, h, s = _Terms.of(part, parameters)
    scatter = s[:, 1 : parameters.n_components + 1]
    slopes = scatter[:, :, None, :] * g[:, None, :, None] - (scatter @ h.swapaxes(1, 2))[..., None] * y[:, None, None]
    return np.concatenate(
        [slopes.reshape(*scatter.shape[:2], parameters.columns.size), -scatter @ y[..., None]], axis=2
    )


def missing_information(statistics: Statistics, parameters: Parameters) -> Array:
    """What not knowing the scores and the weights takes from the information about the flattened coefficients."""
    p, width = parameters.columns.shape
    straight, crossed = np.zeros((p * p, width * width)), np.zeros((p * width, p * width))
    for part in statistics.parts(NUMBERS_AT_ONCE // p**2):
        if not part.included.any():
            continue
        part = part.subset(np.flatnonzero(part.included))
        (u, y, g, h, s), n = _Terms.of(part, parameters), part.n_curves
        counts, squares, f = part.counts[:n], y[:, :, None] * y[:, None], h @ s
        weighted, damping = counts * u, counts * u**2 / (parameters.nu + part.sizes)  # the second is u/(ν + distance)
        moments = weighted[:, None, None] * squares + counts[:, None, None] * s
        straight += (f @ h.swapaxes(1, 2)).reshape(n, -1).T @ moments.reshape(n, -1)
        moments = weighted[:, None, None] * s + 2 * damping[:, None, None] * squares
        straight += (g[:, :, None] * g[:, None]).reshape(n, -1).T @ moments.reshape(n, -1)
        flat = f.reshape(n, -1)
        crossed += flat.T @ (
            counts[:, None] * flat / 2 - weighted[:, None] * (g[..., None] * y[:, None]).reshape(n, -1)
        )
    total = straight.reshape(p, p, width, width).transpose(0, 2, 1, 3)
    return (total + (crossed + crossed.T).reshape(p, width, p, width).transpose(0, 3, 2, 1)).reshape(p * width, -1)
