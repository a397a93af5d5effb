"""Between the curves' features and the (1 + d) × (1 + d) matrices on which the likelihood depends.

With y = (1, z), a curve's squared residual ‖x − Bθ − BΞz‖² is yᵀ · inner · y. Such symmetric matrices are
stored as their lower triangles, one *pair* (a, b) to a row and one curve to a column.

With y = (1, z, c) for a curve's covariates c, its squared residual is still yᵀ · inner · y. Since c is known, its rows
fold into those of the 1 before the scores are eliminated, and its moments follow from theirs afterwards.
"""

import numpy as np

from .._support import Array
from .jit import helper, kernel


@kernel
def pair(a: int, b: int) -> int:
    return a * (a + 1) // 2 + b if a >= b else b * (b + 1) // 2 + a


@helper
def _augmented(coefficients: Array) -> Array:
    """Coefficients of x − Bθ and of each −Bξ_k, with x as basis function p."""
    p, columns = coefficients.shape
    augmented = np.zeros((p + 1, columns))
    for j in range(p):
        for a in range(columns):
            augmented[j, a] = -coefficients[j, a]
    augmented[p, 0] = 1.0
    return augmented


@helper
def feature_map(left: Array, right: Array, coefficients: Array, noise_variance: float) -> Array:
    """(pairs, features): takes a curve's features to its inner products, in units of σ².

    Rows of zeros fill it to a multiple of three.
    """
    augmented, columns = _augmented(coefficients), coefficients.shape[1]
    mapping = np.zeros(((pair(columns, 0) + 2) // 3 * 3, len(left)))
    for f in range(len(left)):
        j, k = left[f], right[f]
        for a in range(columns):
            for b in range(a + 1):
                both = augmented[j, a] * augmented[k, b] + augmented[k, a] * augmented[j, b]
                mapping[pair(a, b), f] = both / noise_variance
    return mapping


@helper
def project(features: Array, block: int, lanes: int, mapping: Array, inner: Array) -> None:
    """inner = mapping @ features[block], for three rows and four features at a time, which stay in registers."""
    inner.fill(0.0)
    for triple in range(len(mapping) // 3):
        r, s, t = 3 * triple, 3 * triple + 1, 3 * triple + 2
        for quad in range(mapping.shape[1] // 4):
            f = 4 * quad
            r0, r1, r2, r3 = mapping[r, f], mapping[r, f + 1], mapping[r, f + 2], mapping[r, f + 3]
            s0, s1, s2, s3 = mapping[s, f], mapping[s, f + 1], mapping[s, f + 2], mapping[s, f + 3]
            t0, t1, t2, t3 = mapping[t, f], mapping[t, f + 1], mapping[t, f + 2], mapping[t, f + 3]
            for lane in range(lanes):
                w, x = features[block, f, lane], features[block, f + 1, lane]
                y, z = features[block, f + 2, lane], features[block, f + 3, lane]
                inner[r, lane] += r0 * w + r1 * x + r2 * y + r3 * z
                inner[s, lane] += s0 * w + s1 * x + s2 * y + s3 * z
                inner[t, lane] += t0 * w + t1 * x + t2 * y + t3 * z


@helper
def accumulate(features: Array, block: int, lanes: int, moments: Array, totals: Array) -> None:
    """totals += moments @ features[block]ᵀ."""
    for quad in range(totals.shape[1] // 4):
        f = 4 * quad
        for row in range(len(totals)):
            w = x = y = z = 0.0
            for lane in range(lanes):
                moment = moments[row, lane]
                w += moment * features[block, f, lane]
                x += moment * features[block, f + 1, lane]
                y += moment * features[block, f + 2, lane]
                z += moment * features[block, f + 3, lane]
            totals[row, f] += w
            totals[row, f + 1] += x
            totals[row, f + 2] += y
            totals[row, f + 3] += z


@helper
def residual_sum(left: Array, right: Array, totals: Array, coefficients: Array) -> tuple[float, Array]:
    """Σ E[u ‖x − Bθ − BΞz‖²] at these coefficients, and minus half its gradient."""
    augmented, (p, columns) = _augmented(coefficients), coefficients.shape
    products = np.zeros((p + 1, columns))
    for f in range(len(left)):
        j, k = np.uintp(left[f]), np.uintp(right[f])  # unsigned, to spare the test for a negative index
        for a in range(columns):
            on_left = on_right = 0.0
            for b in range(columns):
                total = totals[np.uintp(pair(a, b)), f]
                on_left += total * augmented[k, b]
                on_right += total * augmented[j, b]
            products[j, a] += on_left
            products[k, a] += on_right
    value = 0.0
    for row in range(p + 1):
        for a in range(columns):
            value += products[row, a] * augmented[row, a]
    return value, products[:p]


@kernel
def gram_products(features: Array, left: Array, right: Array, augmented: Array) -> Array:
    """(1 + p, columns, curves): each curve's (B, x)ᵀ(B, x) times ``augmented``. The curves fill whole blocks."""
    lanes = features.shape[2]
    products = np.zeros((len(augmented), augmented.shape[1], len(features) * lanes))
    for block in range(len(features)):
        first = np.uintp(block * lanes)
        for f in range(len(left)):
            for j, k in ((left[f], right[f]), (right[f], left[f])):
                for a in range(augmented.shape[1]):
                    factor = augmented[k, a]
                    for lane in range(np.uintp(lanes)):
                        products[j, a, first + lane] += factor * features[block, f, lane]
    return products


@helper
def fold(inner: Array, covariates: Array, first: int, d: int) -> None:
    """``covariates`` is (q, curves), and the block starts at curve ``first``."""
    for k in range(len(covariates)):
        own = covariates[k, first : first + inner.shape[1]]
        source = pair(d + 1 + k, 0)
        for lane in range(len(own)):
            inner[0, lane] += 2 * own[lane] * inner[source, lane]
        for a in range(1, d + 1):
            row, source = pair(a, 0), pair(d + 1 + k, a)
            for lane in range(len(own)):
                inner[row, lane] += own[lane] * inner[source, lane]
        for j in range(k + 1):
            other, source = covariates[j, first : first + len(own)], pair(d + 1 + k, d + 1 + j)
            times = 1.0 if j == k else 2.0
            for lane in range(len(own)):
                inner[0, lane] += times * own[lane] * other[lane] * inner[source, lane]


@helper
def unfold(moments: Array, covariates: Array, first: int, d: int) -> None:
    for k in range(len(covariates)):
        own = covariates[k, first : first + moments.shape[1]]
        for a in range(d + 2 + k):
            row, source = pair(d + 1 + k, a), pair(a, 0)
            for lane in range(len(own)):
                moments[row, lane] = own[lane] * moments[source, lane]
