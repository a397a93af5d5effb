"""The likelihood kernel as a PyTensor Op with its analytic gradient, for either PyTensor 2 or 3."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from .._support import Array
from ..core.statistics import Statistics
from ..kernels.expectation import density_and_pullback
from ..kernels.features import Packed
from ..kernels.mixture import Tails

_PLAIN_FORM = "for JAX or second derivatives, use model.build(curves, ops='pytensor')"


class _KernelOp(Op):
    def __init__(self, statistics: Statistics, tails: Tails) -> None:
        self.statistics, self.tails = statistics, tails

    def __str__(self) -> str:
        """PyTensor quotes this when a backend cannot compile the Op."""
        return f"{type(self).__name__} (compiled; {_PLAIN_FORM})"

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        raise NotImplementedError(f"bayes-rrt's compiled likelihood has first derivatives only: {_PLAIN_FORM}.")

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """PyTensor 2's name."""
        return self.pullback(inputs, outputs, cotangents)

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        densities = pt.vector(dtype="float64", shape=(self.statistics.n_curves,))
        return Apply(self, tensors, [own.type() for own in tensors[:4]] if isinstance(self, _Gradient) else [densities])

    def function(self) -> Callable[..., Any]:
        """Plain Python that Numba can also compile."""
        features, sizes, codes, distinct, left, right, covariates = self.statistics.packed
        tails, n = self.tails, self.statistics.n_curves

        def density(coefficients: Array, variance: Array, nu: Array, weights: Array) -> Array:
            packed = Packed(features, sizes, codes, distinct, left, right, covariates)
            point = (coefficients.copy(), variance.item(), nu.item(), weights.copy(), np.ones(n))
            return density_and_pullback(packed, tails, *point).log_density

        def gradient(coefficients: Array, variance: Array, nu: Array, weights: Array, cotangent: Array) -> Any:
            packed = Packed(features, sizes, codes, distinct, left, right, covariates)
            point = (coefficients.copy(), variance.item(), nu.item(), weights.copy(), cotangent.copy())
            slopes = density_and_pullback(packed, tails, *point)
            return slopes.coefficients, np.array(slopes.noise_variance), np.array(slopes.nu), slopes.weights

        return gradient if isinstance(self, _Gradient) else density

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        results = self.function()(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


class CurveLogDensity(_KernelOp):
    """Inputs: coefficients (p, 1 + d + q), σ², ν, and weights (2, curves), which are read under GIVEN only."""

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return _Gradient(self.statistics, self.tails)(*inputs, cotangents[0])


class _Gradient(_KernelOp):
    """In those four inputs, of the curves' log densities weighted by a fifth."""


@numba_funcify.register(_KernelOp)
def _compile(op: _KernelOp, **_: Any) -> Callable[..., Any]:
    return numba.njit(op.function())
