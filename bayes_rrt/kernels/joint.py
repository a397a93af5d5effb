"""The paper's model, one weight a curve, for a block of curves at once. This is the hot loop."""

import math

from .._support import Array
from .jit import helper
from .projection import pair

DENSITY, SLOPE = 0, 1  # rows of terms


@helper
def joint_moments(inner: Array, sizes: Array, nu: float, d: int, work: Array, moments: Array, terms: Array) -> None:
    """Fill ``moments`` with E[u y yᵀ | x], and ``terms`` with the log density and its slope in ν.

    Both terms lack the parts that are the same for all curves of one size. ``inner`` is overwritten;
    ``work`` is scratch of shape (d + 3, lanes).
    """
    lanes = len(sizes)
    determinant, weight = d + 1, d + 2  # rows of work
    for lane in range(lanes):
        work[determinant, lane] = 1.0

    # Eliminate V = I + ΞᵀBᵀBΞ/σ² one score at a time (the sweep operator). That leaves −V⁻¹ in its place,
    # −ẑ in column 0 and, by Woodbury's identity, the Mahalanobis distance s in the corner.
    for k in range(1, d + 1):
        row = pair(k, k)
        for lane in range(lanes):
            inner[row, lane] += 1.0
    for k in range(1, d + 1):
        pivot = pair(k, k)
        for lane in range(lanes):
            work[determinant, lane] *= inner[pivot, lane]
            work[k, lane] = 1.0 / inner[pivot, lane]
        for a in range(d + 1):
            if a != k:
                source = pair(a, k)
                for lane in range(lanes):
                    work[a, lane] = inner[source, lane]
                for lane in range(lanes):
                    moments[source, lane] = work[a, lane] * work[k, lane]
        for a in range(d + 1):
            if a != k:
                source = pair(a, k)
                for b in range(a + 1):
                    if b != k:
                        row = pair(a, b)
                        for lane in range(lanes):
                            inner[row, lane] -= moments[source, lane] * work[b, lane]
                for lane in range(lanes):
                    inner[source, lane] = moments[source, lane]
        for lane in range(lanes):
            inner[pivot, lane] = -work[k, lane]

    for lane in range(lanes):
        s = max(inner[0, lane], 0.0)
        log_determinant = math.log(work[determinant, lane]) if d else 0.0
        if nu == math.inf:
            work[weight, lane] = 1.0
            terms[DENSITY, lane], terms[SLOPE, lane] = -0.5 * (log_determinant + s), 0.0
        else:
            # log1p is several times slower, and matters only when ν is large.
            stretch = math.log1p(s / nu) if nu > 1e3 else math.log(1.0 + s / nu)
            work[weight, lane] = (nu + sizes[lane]) / (nu + s)
            terms[DENSITY, lane] = -0.5 * (log_determinant + (nu + sizes[lane]) * stretch)
            terms[SLOPE, lane] = 0.5 * (work[weight, lane] * s / nu - stretch)

    for lane in range(lanes):
        moments[0, lane] = work[weight, lane]
    for a in range(1, d + 1):
        first = pair(a, 0)
        for lane in range(lanes):
            work[0, lane] = -work[weight, lane] * inner[first, lane]
        for lane in range(lanes):
            moments[first, lane] = work[0, lane]
        for b in range(1, a + 1):
            row, second = pair(a, b), pair(b, 0)
            for lane in range(lanes):
                moments[row, lane] = -work[0, lane] * inner[second, lane] - inner[row, lane]
