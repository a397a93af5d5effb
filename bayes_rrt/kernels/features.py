"""One pass over the observations reduces each curve to m, BᵀB, Bᵀx and xᵀx.

With x taken as one more basis function, number p, all three are entries of one symmetric matrix a curve.
Only its band is kept, as a list of *features*: feature f is entry (left[f], right[f]), halved on the
diagonal. Curves lie side by side in blocks, so that the kernels' inner loops run across curves and vectorise.

Observations of unequal noise are first multiplied by the roots of their weights.
"""

from typing import NamedTuple

import numpy as np

from .._support import Array
from .jit import kernel

LANES = 64  # curves in a block


class Packed(NamedTuple):
    features: Array  # (blocks, features, LANES)
    sizes: Array  # (blocks * LANES,): m, and 0 in the unused lanes
    size_codes: Array  # sizes = distinct_sizes[size_codes]
    distinct_sizes: Array
    left: Array
    right: Array
    covariates: Array  # (q, blocks * LANES)


def new_features(n_blocks: int, n_features: int) -> Array:
    """Zeros that start on a cache line, which makes the E step a third faster."""
    buffer = np.zeros(n_blocks * n_features * LANES + 8)
    first = -buffer.ctypes.data % 64 // 8
    return buffer[first : first - 8].reshape(n_blocks, n_features, LANES)


@kernel
def reduce_kernel(
    times: Array,
    values: Array,
    root_weights: Array,
    offsets: Array,
    units: tuple[float, float, float, float],
    pilot: Array,
    spline: tuple[Array, Array, bool],
    starts: tuple[int, ...],
    features: Array,
) -> float:
    """Fill ``features``; return the largest standardised value. ``root_weights`` is empty if all are 1.

    ``pilot`` has a coefficient for each of the basis's ``columns``.
    """
    start, width, level, scale = units
    breaks, pieces, periodic = spline
    order = len(starts) - 2  # a tuple's length is known when compiling, so the small loops unroll
    spans = len(pieces)
    live, sums, largest = np.empty(order), np.zeros(features.shape[1]), 0.0
    for curve in range(len(offsets) - 1):
        for row in range(np.uintp(offsets[curve]), np.uintp(offsets[curve + 1])):  # unsigned: none counts from the end
            position = (times[row] - start) / width
            position = position % 1.0 if periodic else min(max(position, 0.0), 1.0)
            span = min(int(position * spans), spans - 1)  # right at once for equispaced knots
            while position < breaks[np.uintp(span)]:
                span -= 1
            while position >= breaks[np.uintp(span + 1)] and span < spans - 1:
                span += 1
            low, high = breaks[np.uintp(span)], breaks[np.uintp(span + 1)]
            within = min((position - low) / (high - low), 1.0)  # without min, LLVM divides again for every power
            value = (values[row] - level) / scale
            for j in range(order):
                height = 0.0
                for power in range(order - 1, -1, -1):
                    height = height * within + pieces[np.uintp(span), j, power]
                live[j] = height
                value -= height * pilot[np.uintp(span + j)]
            if len(root_weights):
                value *= root_weights[row]
                for j in range(order):
                    live[j] *= root_weights[row]
            for band in range(order):
                for j in range(order - band):
                    sums[np.uintp(starts[band] + span + j)] += live[j] * live[j + band]
                sums[np.uintp(starts[order] + span + band)] += live[band] * value
            sums[np.uintp(starts[order + 1])] += 0.5 * value * value
            largest = max(largest, abs(value))
        for f in range(len(sums)):
            features[curve // LANES, f, curve % LANES] = sums[f] * (0.5 if f < starts[1] else 1.0)
            sums[f] = 0.0
    return largest
