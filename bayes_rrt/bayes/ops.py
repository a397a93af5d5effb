"""The likelihood kernel as a PyTensor Op with its analytic gradient, for either PyTensor 2 or 3."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from .._support import Array
from ..core.jit import kernel
from ..core.likelihood import expectation_kernel, gradient_kernel
from ..core.mixture import GIVEN
from ..core.projection import pair
from ..core.statistics import Packed, Statistics


@kernel
def _evaluate(
    packed: Packed,
    law: int,
    coefficients: Array,
    variance: float,
    nu: float,
    weights: Array,
    cotangent: Array,
) -> tuple[Array, Array, float, float, Array]:
    """Each curve's log density, and the gradient of their sum weighted by ``cotangent``."""
    n, d = len(cotangent), coefficients.shape[1] - 1
    counts, n_observations = np.zeros(len(packed.sizes)), 0.0
    for i in range(n):
        counts[i] = cotangent[i]
        n_observations += cotangent[i] * packed.sizes[i]
    record = np.empty((2 + (d + 1) * (d + 2) // 2, n))
    _, nu_slope, _, totals, _ = expectation_kernel(
        packed, counts, (0, len(packed.features)), coefficients, variance, nu, law, weights, record
    )
    pull, variance_slope = gradient_kernel(packed, totals, n_observations, coefficients, variance)
    weight_slopes = np.zeros(weights.shape)
    for i in range(n if law == GIVEN else 0):
        by_score = 0.5 * d  # in the log of the score weight; record[1] is in the log of both together
        for a in range(1, d + 1):
            by_score -= 0.5 * record[2 + pair(a, a), i] * weights[1, i] / weights[0, i]
        weight_slopes[0, i] = cotangent[i] * (record[1, i] - by_score) / weights[0, i]
        weight_slopes[1, i] = cotangent[i] * by_score / weights[1, i]
    return record[0].copy(), pull, variance_slope / variance, 0.0 if law == GIVEN else nu_slope, weight_slopes


class _KernelOp(Op):
    """Inputs: coefficients (p, 1 + d), σ², ν, and weights (2, curves), which are read under GIVEN only."""

    def __init__(self, statistics: Statistics, law: int) -> None:
        self.statistics, self.law = statistics, law

    def function(self) -> Callable[..., Any]:
        """Plain Python that Numba can also compile."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        results = self.function()(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


def _as_inputs(inputs: Sequence[Any]) -> list[Any]:
    return [pt.as_tensor_variable(value).astype("float64") for value in inputs]


class CurveLogDensity(_KernelOp):
    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, _as_inputs(inputs), [pt.vector(dtype="float64", shape=(self.statistics.n_curves,))])

    def function(self) -> Callable[..., Any]:
        (features, sizes, codes, distinct, left, right), law = self.statistics.packed, self.law
        n = self.statistics.n_curves

        def density(coefficients: Array, variance: Array, nu: Array, weights: Array) -> Array:
            packed = Packed(features, sizes, codes, distinct, left, right)
            return _evaluate(packed, law, coefficients.copy(), variance.item(), nu.item(), weights.copy(), np.ones(n))[
                0
            ]

        return density

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return _Gradient(self.statistics, self.law)(*inputs, cotangents[0])

    L_op = pullback  # PyTensor 2's name


class _Gradient(_KernelOp):
    def make_node(self, *inputs: Any) -> Apply:
        tensors = _as_inputs(inputs)
        return Apply(self, tensors, [tensor.type() for tensor in tensors[:4]])

    def function(self) -> Callable[..., Any]:
        (features, sizes, codes, distinct, left, right), law = self.statistics.packed, self.law

        def gradient(coefficients: Array, variance: Array, nu: Array, weights: Array, cotangent: Array) -> Any:
            packed = Packed(features, sizes, codes, distinct, left, right)
            slopes = _evaluate(
                packed, law, coefficients.copy(), variance.item(), nu.item(), weights.copy(), cotangent.copy()
            )
            return slopes[1], np.array(slopes[2]), np.array(slopes[3]), slopes[4]

        return gradient


@numba_funcify.register(_KernelOp)
def _compile(op: _KernelOp, **_: Any) -> Callable[..., Any]:
    return numba.njit(op.function())
