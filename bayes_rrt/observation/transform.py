"""The scale on which the model holds, and the way back to the data's."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import Array
from ..core.settings import Settings
from ..data.curves import Curves
from ..data.ragged import refuse_rows
from ..errors import DataError


@documented("values : array_like\n    Those to convert.")
@dataclass(frozen=True, repr=False)
class Transform:
    """From the data's units to the model's scale and back, as ``result.transform``. It prints as a formula.

    >>> curves = brt.Curves.from_frame(brt.datasets.pbc_frame(), "id", "years", "bili")
    >>> brt.ReducedRankT(2, transform="log").fit(curves).transform
    log(x)
    """

    def forward(self, values: Any) -> Array:
        """From the data's units to the model's scale.

        >>> brt.ReducedRankT(2, transform="sqrt").fit(brt.datasets.elnino()).transform.forward([25, 36])
        array([5., 6.])
        """
        return self._forward(np.asarray(values, dtype=float))

    def inverse(self, values: Any) -> Array:
        """Back to the data's units. A number that no value maps to gives the nearest end of their range.

        >>> brt.ReducedRankT(2, transform="sqrt").fit(brt.datasets.elnino()).transform.inverse([-1, 5])
        array([ 0., 25.])
        """
        with np.errstate(over="ignore", divide="ignore"):
            return self._inverse(np.asarray(values, dtype=float))

    def __repr__(self) -> str:
        return "none" if self._is_identity else self._of("x")

    @property
    def _is_identity(self) -> bool:
        return type(self) is Transform

    @property
    def _is_log(self) -> bool:
        return isinstance(self, Power) and self.power == self.shift == 0

    def _of(self, name: str) -> str:
        return name

    def _forward(self, values: Array) -> Array:
        return values

    def _inverse(self, values: Any) -> Any:
        """For arrays and for PyTensor."""
        return values

    def _inverse_slopes(self, values: Array) -> tuple[Any, Any, Any]:
        """The inverse's first three derivatives, where it gives these values."""
        return np.ones(values.shape), 0.0, 0.0

    def _slope(self, values: Array) -> Array:
        return 1 / self._inverse_slopes(values)[0]

    def _fault(self, values: Array) -> tuple[Array, str]:
        """Marks those out of range, and gives the cure."""
        return np.zeros(0, bool), ""

    def _modelled(self, curves: Curves) -> Curves:
        """Known errors follow by the delta method."""
        if self._is_identity:
            return curves
        faulty, cure = self._fault(curves.values)
        refuse_rows(curves, faulty, "the value {value:g}", cure, f", where {self} is not defined")
        errors = None if curves.errors is None else curves.errors * self._slope(curves.values)
        return replace(curves, values=self.forward(curves.values), errors=errors)

    def _back(self, values: Any) -> Any:
        """:meth:`inverse` for arrays and for PyTensor."""
        return self.inverse(values) if isinstance(values, np.ndarray) else self._inverse(values)


@dataclass(frozen=True, repr=False)
class Power(Transform):
    """Box and Cox's (x^power − 1)/power, which at 0 is the logarithm. As a ``root`` it is the plain square root."""

    power: float
    root: bool = False
    shift: float = 0.0
    resolution: float = 1.0  # a root has no slope at 0, so a 0 stands for the values up to this

    def _of(self, name: str) -> str:
        name = f"{name} + {self.shift:.3g}" if self.shift else name
        if self.root:
            return f"sqrt({name})"
        return f"({name}^{self.power:g} - 1) / {self.power:g}" if self.power else f"log({name})"

    def _forward(self, values: Array) -> Array:
        if self.root:
            return values**self.power
        with np.errstate(divide="ignore"):
            logs = np.log(values + self.shift)
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def _inverse(self, values: Any) -> Any:
        if not self.power:
            return (np.exp(values) - self.shift).clip(0, np.inf)
        return (values if self.root else 1 + self.power * values).clip(0, np.inf) ** (1 / self.power)

    def _inverse_slopes(self, values: Array) -> tuple[Any, Any, Any]:
        power, unit = self.power, 1 / self.power if self.root else 1.0
        step = np.where(values > 0, unit, 0.0) * np.where(values > 0, values + self.shift, 1.0) ** -power
        first = (values + self.shift) * step
        return first, (1 - power) * first * step, (1 - power) * (1 - 2 * power) * first * step**2

    def _slope(self, values: Array) -> Array:
        slopes = (np.where(values + self.shift > 0, values + self.shift, 1.0)) ** (self.power - 1)
        at_zero = self.resolution ** (self.power - 1) / (self.power or 1.0)
        return np.where(values + self.shift > 0, slopes, at_zero) * (self.power if self.root else 1.0)

    def _fault(self, values: Array) -> tuple[Array, str]:
        if (values < 0).any():
            return values < 0, "Add a constant to the values, or fit without a transform."
        cure = "Use transform='sqrt' or 'auto', which allow zeros. If 0 means undetected, give limits= above 0."
        return (values + self.shift == 0) & (self.power <= 0), cure


@dataclass(frozen=True, repr=False)
class Logit(Transform):
    low: float
    high: float

    def _of(self, name: str) -> str:
        return f"logit({name}, {self.low:g} to {self.high:g})"

    def _forward(self, values: Array) -> Array:
        return np.log((values - self.low) / (self.high - values))

    def _inverse(self, values: Any) -> Any:
        return self.low + (self.high - self.low) / (1 + np.exp(-values))

    def _inverse_slopes(self, values: Array) -> tuple[Any, Any, Any]:
        share = (values - self.low) / (self.high - self.low)
        first = (self.high - values) * share
        return first, first * (1 - 2 * share), first * (1 - 6 * share * (1 - share))

    def _fault(self, values: Array) -> tuple[Array, str]:
        cure = "Values must lie strictly within bounds=. Widen those a little, or censor the extremes with limits=."
        return (values <= self.low) | (values >= self.high), cure


def candidates(settings: Settings, curves: Curves) -> list[Transform]:
    """The transform that was asked for, or those among which ``"auto"`` chooses, the mildest first."""
    asked = settings.transform
    if asked is None or (asked == "auto" and curves.values.min() < 0):
        return [Transform()]
    if asked == "logit":
        return [Logit(*(settings.bounds or (0.0, 1.0)))]
    least = float(curves.values.min(where=curves.values > 0, initial=2 * max(curves.values.max(), 1e-300))) / 2
    if asked == "auto":
        root = Power(0.5, root=True, resolution=least)
        return [Transform(), root, Power(0.0, shift=0.0 if curves.values.all() else least)]
    return [Power({"log": 0.0, "sqrt": 0.5}.get(asked, asked), root=asked == "sqrt", resolution=least)]  # type: ignore[arg-type]


def chain_rule(transform: Transform, derivatives: list[Array]) -> tuple[Array, list[Array]]:
    """From a function and its derivatives on the model's scale: the last in the data's units, and its slope in each."""
    if len(derivatives) > 3:
        raise DataError("With a transform, derivatives above the second need scale='model'.")
    first, second, third = transform._inverse_slopes(transform.inverse(derivatives[0]))
    if len(derivatives) == 2:
        return first * derivatives[1], [second * derivatives[1], first]
    _, speed, bend = derivatives
    return second * speed**2 + first * bend, [third * speed**2 + second * bend, 2 * second * speed, first]


def saved(transform: Transform) -> dict[str, Any]:
    return {"kind": type(transform).__name__, **asdict(transform)}


def restored(kind: str = "Transform", **fields: Any) -> Transform:
    return {known.__name__: known for known in (Transform, Power, Logit)}[kind](**fields)
