"""The coordinates in which a sampler sees the graph's variables. They change no density and no name.

The data fix each curve's precision u/σ² and the loadings over σ, not u, σ and the loadings apart. So weights and
loadings are measured against σ, which removes the ridge that they would share with it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from .._support import Array


class Relative(Transform):
    """Takes a ``unit``, which is 1 at the EM estimate, from the variable's inputs, so that it follows the model
    when PyMC copies or edits it."""

    position: int | None = None  # of the unit among the inputs

    def unit(self, value: Any, inputs: tuple[Any, ...]) -> Any:
        # A plain array is a starting value, which PyMC does not allow to depend on other variables.
        if self.position is None or isinstance(value, np.ndarray):
            return pt.constant(1.0, dtype="float64")
        return inputs[self.position]


class LogRatio(Relative):
    """variable = unit · exp(value)."""

    name = "logratio"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value / self.unit(value, inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.unit(value, inputs) * pt.exp(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value + pt.log(self.unit(value, inputs))


class Whitened(Relative):
    """variable = unit · (origin + steps @ value), where a step is about one posterior standard deviation."""

    name = "whitened"

    def __init__(self, origin: Array | float, steps: Array) -> None:
        self.origin, self.steps = origin, steps

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.dot(np.linalg.inv(self.steps), value / self.unit(value, inputs) - self.origin)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.unit(value, inputs) * (self.origin + pt.dot(self.steps, value))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        each = np.linalg.slogdet(self.steps)[1] / len(self.steps)
        return pt.sum(pt.zeros_like(value) + each + pt.log(self.unit(value, inputs)))


class Borrowed(Transform):
    """The transform of a bounded distribution, for a variable that wraps it."""

    def __init__(self, transform: Transform, law: Any) -> None:
        self.transform, self.inputs, self.name = transform, law.owner.inputs, transform.name

    def forward(self, value: Any, *_: Any) -> Any:
        return self.transform.forward(value, *self.inputs)

    def backward(self, value: Any, *_: Any) -> Any:
        return self.transform.backward(value, *self.inputs)

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        return self.transform.log_jac_det(value, *self.inputs)


def whitening_steps(precision: Array, loadings: Array) -> Array:
    """Columns S with Sᵀ · precision · S = I, of which the first span the loadings.

    The likelihood lets the loadings rotate freely. That motion then keeps to the first rows, and a diagonal
    mass matrix can tell those from the rest.
    """
    ridge = 1e-10 * np.median(np.diag(precision)) * np.eye(len(precision))
    root = np.linalg.cholesky(precision + ridge).T
    frame = np.linalg.svd(root @ loadings)[0] if loadings.size else np.eye(len(root))
    return np.linalg.solve(root, frame)
