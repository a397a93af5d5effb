"""What is reported of a spline: its value or a derivative, on the model's scale or in the data's units."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.space import Space
from ..observation.transform import Transform, chain_rule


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
        value, slopes = chain_rule(self.transform, [level + evaluate(designs[0]), *map(evaluate, designs[1:])])
        return value, np.sum([slope[:, None] * design for slope, design in zip(slopes, designs, strict=True)], axis=0)

    def values(self, times: Array, coefficients: Array) -> Array:
        """(..., times), from ``coefficients`` (..., p)."""
        derivatives = [coefficients @ self.space.design(times, order).T for order in (0, self.derivative)]
        derivatives[0] += self.space.level * self.has_level
        if not self.derivative:
            return self.transform.inverse(derivatives[0])
        if self.transform._is_identity:
            return derivatives[1]
        derivatives[1:1] = [coefficients @ self.space.design(times, order).T for order in range(1, self.derivative)]
        return chain_rule(self.transform, derivatives)[0]

    def finished(self, values: Array) -> Array:
        """Quantiles pass through a transform as they are."""
        return values if self.derivative else self.transform.inverse(values)
