"""The coordinates in which a sampler sees the graph's variables. They change no density and no name.

The data fix each curve's precision u/σ² and the loadings over σ, not u, σ and the loadings apart. So weights and
loadings are measured against σ, which removes the ridge that they would share with it.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from .._support import Array

_TURN = 2.0  # the unit of a turn, which gives its entries a spread of about 1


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


class Conditional(Relative):
    """Scores, measured from their mean and in their sds given the working observations and the other variables.

    The unit is each curve's (1 + d, 1 + d) matrix as plain.py has it, with the scores' prior precision added.
    """

    name = "conditional"

    def __init__(self, d: int) -> None:
        self.d = d

    def _regressions(self, inputs: tuple[Any, ...]) -> list[tuple[Any, Any]]:
        """Of each score on the residual and the earlier scores, with its conditional precision."""
        inner = inputs[self.position or 0]
        found: list[tuple[Any, Any]] = []
        for k in range(self.d, 0, -1):
            pivot, column = inner[:, k, k], inner[:, :k, k]
            found.insert(0, (column / pivot[:, None], pivot))
            inner = inner[:, :k, :k] - column[:, :, None] * found[0][0][:, None, :]
        return found

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.as_tensor(value)  # PyMC asks only for a start, which may depend on no other variable

    def backward(self, value: Any, *inputs: Any) -> Any:
        scores: list[Any] = []
        for k, (slopes, pivot) in enumerate(self._regressions(inputs)):
            mean = -slopes[:, 0] - sum(slopes[:, 1 + j] * earlier for j, earlier in enumerate(scores))
            scores.append(mean + value[:, k] / pt.sqrt(pivot))
        return pt.stack(scores, axis=1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.stack([-0.5 * pt.log(pivot) for _, pivot in self._regressions(inputs)], axis=1)


class WhitenedLoadings(Whitened):
    """The likelihood lets the loadings rotate freely, so they lie on a thin curved shell, where NUTS diverges.

    Here they are a lower triangular matrix times a rotation, which then has coordinates of its own: the entries
    above the diagonal. Those of row k give the turn that takes the k-th axis to a point of the remaining sphere.
    """

    def __init__(self, steps: Array, radii: Array) -> None:
        super().__init__(0.0, steps)
        self.radii, self.d = radii[:-1].clip(2.0), len(radii)  # the last diagonal entry may cross zero
        self.lower, self.diagonal = np.tri(len(steps), self.d), np.diag_indices(self.d - 1)

    def forward(self, value: Any, *inputs: Any) -> Any:
        matrix, turns = super().forward(value, *inputs), []
        for k in range(self.d - 1):
            rest = matrix[k] * (1 - self.lower[k])
            length = _norm(rest)
            share = pt.minimum(pt.arctan2(length, matrix[k, k]) / np.pi, 1 - 1e-12)
            turns.append(rest / length * _TURN * pt.arctanh(share))
            matrix = pt.dot(matrix, self._rotation(k, turns[-1]))
        matrix = matrix[self.diagonal].set(self.radii * pt.log(matrix[self.diagonal] / self.radii))
        return (matrix * self.lower)[: self.d - 1].inc(pt.stack(turns))

    def backward(self, value: Any, *inputs: Any) -> Any:
        entries = pt.as_tensor(value)
        matrix = (entries * self.lower)[self.diagonal].set(self.radii * pt.exp(entries[self.diagonal] / self.radii))
        for k in reversed(range(self.d - 1)):
            matrix = pt.dot(matrix, self._rotation(k, entries[k] * (1 - self.lower[k])).T)
        return self.unit(value, inputs) * pt.dot(self.steps, matrix)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        logs, dimensions = value[self.diagonal] / self.radii, np.arange(self.d - 1, 0, -1)
        lengths = _norm((value * (1 - self.lower))[: self.d - 1])
        angles = np.pi * pt.tanh(lengths / _TURN)
        spheres = (dimensions - 1) * pt.log(pt.sin(angles) / lengths)
        spheres += pt.log(np.pi / _TURN / pt.cosh(lengths / _TURN) ** 2)
        return super().log_jac_det(value, *inputs) + pt.sum(logs + dimensions * (logs + np.log(self.radii)) + spheres)

    def _rotation(self, k: int, turn: Any) -> Any:
        axis, length = np.eye(self.d)[k], _norm(turn)
        toward, angle = turn / length, np.pi * pt.tanh(length / _TURN)
        plane = np.outer(axis, axis) + toward[:, None] * toward
        skew = toward[:, None] * axis - axis[:, None] * toward
        return np.eye(self.d) + (pt.cos(angle) - 1) * plane + pt.sin(angle) * skew


def _norm(rows: Any) -> Any:
    return pt.sqrt(pt.sum(rows**2, axis=-1) + 1e-30)


class Borrowed(Transform):
    """The transform of a bounded distribution, for a variable that wraps it."""

    def __init__(self, transform: Transform, distribution: Any) -> None:
        self.transform, self.inputs, self.name = transform, distribution.owner.inputs, transform.name

    def forward(self, value: Any, *_: Any) -> Any:
        return self.transform.forward(value, *self.inputs)

    def backward(self, value: Any, *_: Any) -> Any:
        return self.transform.backward(value, *self.inputs)

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        return self.transform.log_jac_det(value, *self.inputs)


def whitening_steps(precision: Array, loadings: Array) -> Array:
    """Columns S with Sᵀ · precision · S = I, of which the first span the loadings."""
    ridge = 1e-10 * np.median(np.diag(precision)) * np.eye(len(precision))
    root = np.linalg.cholesky(precision + ridge).T
    frame = np.linalg.svd(root @ loadings)[0] if loadings.size else np.eye(len(root))
    return np.linalg.solve(root, frame)
