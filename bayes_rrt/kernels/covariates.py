"""Effects of covariates, as further columns of the coefficients.

With y = (1, z, c) for a curve's covariates c, its squared residual is still yᵀ · inner · y. Since c is known, its rows
fold into those of the 1 before the scores are eliminated, and its moments follow from theirs afterwards.
"""

from .._support import Array
from .jit import helper
from .projection import pair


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
