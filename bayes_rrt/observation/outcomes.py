"""Several outcomes as one set of curves.

Each outcome is transformed, standardised and moved to a stretch of [0, 1] of its own (core/blocks.py). From there on
the fit sees one outcome, whose noise differs between the stretches. An :class:`Outcome` is the way back.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from ..core.blocks import Blocks, side_by_side
from ..core.parameters import Parameters
from ..core.space import Space
from ..data.curves import Curves, one_outcome, outcome_codes
from ..data.timeaxis import TimeAxis
from ..errors import concerning
from .transform import Transform


class Outcome(NamedTuple):
    """One outcome's share of a problem. If it is the only one, its space and its transform are the problem's."""

    name: Any
    code: int
    n_outcomes: int
    block: slice  # its rows of the coefficients
    space: Space
    transform: Transform

    @property
    def label(self) -> Any:
        """For messages, which need not name the only outcome."""
        return self.name if self.n_outcomes > 1 else None

    @property
    def unit(self) -> float:
        """One unit of the problem's values, on this outcome's own model scale."""
        return self.space.scale if self.n_outcomes > 1 else 1.0

    def read_times(self, times: Any) -> Array:
        with concerning(self.label):
            return self.space.read_times(times)

    def positions(self, times: Array) -> Array:
        """Where the problem's splines and its noise have these times."""
        own = self.space.positions(times)
        return side_by_side(own, self.code, self.n_outcomes) if self.n_outcomes > 1 else own

    def values(self, modelled: Any) -> Any:
        """From the problem's values to this outcome's own model scale."""
        return self.space.level + self.space.scale * modelled if self.n_outcomes > 1 else modelled

    def part_of(self, parameters: Parameters) -> Parameters:
        effects = parameters.effects[self.block] if parameters.effects.size else parameters.effects
        return parameters._replace(coefficients=parameters.coefficients[self.block], effects=effects)


@dataclass(frozen=True, repr=False)
class Stacking(Transform):
    """Stands in a problem for the transforms of several outcomes. It works on whole curves only."""

    outcomes: tuple[Outcome, ...]

    @classmethod
    def of(cls, names: Sequence[Any], spaces: Sequence[Space], transforms: Sequence[Transform]) -> Stacking:
        blocks = Blocks.of([space.basis for space in spaces]).slices
        parts = enumerate(zip(names, blocks, spaces, transforms, strict=True))
        return cls(tuple(Outcome(name, code, len(names), *own) for code, (name, *own) in parts))  # type: ignore[arg-type]

    def space(self, smoothing_by_outcome: Array) -> Space:
        spaces = [outcome.space for outcome in self.outcomes]
        basis, pilot = Blocks.of([own.basis for own in spaces]), np.concatenate([own.pilot for own in spaces])
        terms = spaces[0].terms
        if terms is not None:
            terms = replace(terms, smoothing=np.ones(len(terms.labels)))
        return Space(basis, TimeAxis(), 0.0, 1.0, 0.0, 1.0, pilot, terms, smoothing_by_outcome)

    def _modelled(self, curves: Curves) -> Curves:
        times, values, errors = np.zeros((3, len(curves.times)))
        for outcome in self._present(curves):
            (own, _, rows), space = one_outcome(curves, outcome.code), outcome.space
            with concerning(outcome.name):
                times[rows], own = outcome.positions(space.observed_times(own)), outcome.transform._modelled(own)
            values[rows] = (own.values - space.level) / space.scale
            errors[rows] = 0.0 if own.errors is None else own.errors / space.scale
        return replace(curves, times=times, values=values, errors=errors if errors.any() else None, axis=TimeAxis())

    def _without_curvature(self) -> Transform:
        return Stacking(tuple(outcome._replace(transform=Transform()) for outcome in self.outcomes))

    def _log_slopes(self, curves: Curves) -> Array:
        logs = np.zeros(len(curves.values))
        for outcome in self.outcomes:
            rows = outcome_codes(curves) == outcome.code
            logs[rows] = np.log(outcome.transform._slope(curves.values[rows]) / outcome.space.scale)
        return logs

    def _recorded(self, modelled: Any, curves: Curves) -> Any:
        recorded = modelled.copy()
        for outcome in self._present(curves):
            rows = np.flatnonzero(outcome_codes(curves) == outcome.code)
            if isinstance(modelled, np.ndarray):
                recorded[rows] = outcome.transform.inverse(outcome.values(modelled[rows]))
            else:
                recorded = recorded[rows].set(outcome.transform._inverse(outcome.values(modelled[rows])))
        return recorded

    def _present(self, curves: Curves) -> list[Outcome]:
        return [self.outcomes[code] for code in np.flatnonzero(np.bincount(outcome_codes(curves)))]
