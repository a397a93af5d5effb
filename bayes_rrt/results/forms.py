"""What is reported of a spline: its value or a derivative, on the model's scale or in the data's units."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._support import Array
from ..core.space import Space
from ..observation.transform import Transform, linearised


class Form(NamedTuple):
    space: Space
    transform: Transform = Transform()
    derivative: int = 0
    has_level: bool = True  # false for a component or an effect

    def linear(
        self, times: Array, evaluate: Callable[[Array], Array], design_of: Callable[[int], Array] | None = None
    ) -> tuple[Array, Array]:
        """The estimate, and the design by which it moves with the coefficients. ``evaluate`` applies a design.

        A derivative in the data's units is linearised, which is the delta method. ``design_of`` may give the design of
        each derivative in a shorter form.
        """
        design_of = design_of or partial(self.space.design, times)
        design, level = design_of(self.derivative), self.space.level * self.has_level
        if not self.derivative or self.transform._is_identity:
            return evaluate(design) + (0.0 if self.derivative else level), design
        designs = [*map(design_of, range(self.derivative)), design]
        return linearised(self.transform, [level + evaluate(designs[0]), *map(evaluate, designs[1:])], designs)

    def finished(self, values: Array) -> Array:
        """Quantiles pass through a transform as they are."""
        return values if self.derivative else self.transform.inverse(values)
