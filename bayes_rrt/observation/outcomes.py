"""The outcomes of a problem, each with its own splines, transform and family. One outcome is a list of one.

Several outcomes are each transformed, standardised and moved to a stretch of [0, 1] of their own (core/basis.py).
From there on the fit sees one outcome, whose noise differs between the stretches. An :class:`Outcome` is the way back.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import Array, frozen, pd
from ..core.basis import Blocks, side_by_side
from ..core.parameters import Parameters
from ..core.space import Space
from ..data.curves import Curves
from ..data.outcomes import outcome_position
from ..data.ragged import one_outcome, outcome_codes, outcome_labels, with_outcomes
from ..data.timeaxis import TimeAxis
from ..errors import DataError, concerning
from .family import Family
from .quantile_residuals import averaged
from .transform import Transform


class Outcome(NamedTuple):
    """One outcome's share of a problem. If it is the only one, its space is the problem's."""

    name: Any
    space: Space
    transform: Transform
    family: Family
    code: int = 0
    n_outcomes: int = 1
    block: slice = slice(0, None)  # its rows of the coefficients

    @property
    def label(self) -> Any:
        """For messages, which need not name the only outcome."""
        return self.name if self.n_outcomes > 1 else None

    def owning(self, noun: str) -> str:
        """Such as "noise of albumin"."""
        return noun if self.label is None else f"{noun} of {self.name}"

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

    def time_at(self, position: float) -> float:
        """The inverse of :meth:`positions`."""
        return self.space.start + self.space.width * (position * (2 * self.n_outcomes - 1) - 2 * self.code)

    def averaged(self, mean: Array, sd: Array) -> Array:
        """The expectation in the data's units of what is Normal on the model's scale."""
        return averaged(self.transform.inverse, mean, sd, self.family.ceiling)

    def part_of(self, parameters: Parameters) -> Parameters:
        effects = parameters.effects[self.block] if parameters.effects.size else parameters.effects
        return parameters._replace(coefficients=parameters.coefficients[self.block], effects=effects)


class Outcomes(tuple[Outcome, ...]):
    """A single outcome, whose results need not say which they are of."""

    several = False

    @staticmethod
    def of(outcomes: Sequence[Outcome]) -> Outcomes:
        if len(outcomes) == 1:
            return Outcomes([Outcome(*outcomes[0][:4])])
        blocks = enumerate(Blocks.of([own.space.basis for own in outcomes]).slices)
        return SeveralOutcomes(Outcome(*outcomes[code][:4], code, len(outcomes), block) for code, block in blocks)

    @property
    def labels(self) -> list[Any]:
        """The names that a result must tell apart."""
        return [own.name for own in self if self.several]

    @property
    def family(self) -> Family:
        """For what all families do alike, as a limit or its absence decides."""
        return self[0].family

    @cached_property
    def noisy(self) -> Array:
        """Marks those that have a noise variance."""
        return frozen([own.family.has_noise for own in self])

    @property
    def noise_scales(self) -> Array:
        """They take a standardised noise variance to each outcome's model scale, and to 0 if it has no noise."""
        return np.array([own.space.scale**2 for own in self]) * self.noisy

    @property
    def dispersions(self) -> Array:
        return np.array([own.family.dispersion for own in self])

    @property
    def n_parameters(self) -> int:
        """Of the families, less the σ² that is counted with the functions, if there is none."""
        return sum(own.family.n_parameters for own in self) - (not self.noisy.any())

    def check_noisy(self, what: str) -> None:
        """Before judging curves against their subjects, which needs residual distances."""
        if not self.noisy.all():
            cure = "Use outliers(), which judges each curve against the whole population."
            raise DataError(f"{what} does not combine with both subject= and family=. {cure}")

    def rows(self, curves: Curves) -> list[tuple[Outcome, Array]]:
        """Of each outcome that the curves have."""
        codes = outcome_codes(curves)
        return [(self[code], np.flatnonzero(codes == code)) for code in np.flatnonzero(np.bincount(codes))]

    def kinds(self, curves: Curves) -> Array:
        kinds = self.family.kinds(curves)
        for own in self[1:]:
            kinds = np.where(outcome_codes(curves) == own.code, own.family.kinds(curves), kinds)
        return kinds

    def averaged(self, mean: Array, variance: Array, curves: Curves) -> Array:
        """:meth:`Outcome.averaged` at each row."""
        found = np.empty(len(mean))
        for own, rows in self.rows(curves):
            found[rows] = own.averaged(mean[rows], np.sqrt(variance[rows]))
        return found

    def suffix(self, outcome: Outcome) -> str:
        """For the names of its own variables in a PyMC graph."""
        return f"_{outcome.code}" * len(self.labels[:1])

    def with_dispersions(self, dispersions: Array) -> Outcomes:
        """With none, these outcomes as they are."""
        families = [replace(own.family, dispersion=float(theta)) for own, theta in zip(self, dispersions, strict=False)]
        return self.with_families(families) if families else self

    def with_families(self, families: Sequence[Family]) -> Outcomes:
        return type(self)(own._replace(family=family) for own, family in zip(self, families, strict=True))

    def chosen(self, name: Any) -> tuple[Outcome, ...]:
        """The one that is named, or else all."""
        return self if name is None else (self[outcome_position([own.name for own in self], name)],)

    def named(self, name: Any) -> Outcome:
        own, *others = self.chosen(name)
        if others:
            names = listing([own.name for own in self], 40)
            raise DataError(f"There are several outcomes, so name one with outcome=: {names}.")
        return own

    def space(self, smoothing_by_outcome: Array) -> Space:
        return self[0].space

    def matched(self, curves: Curves, training: Curves) -> Curves:
        """With the outcomes in the order of the ``training`` curves. The name of a lone column does not matter."""
        named = self.several or len(curves.outcomes) > 1 or (curves._outcome_names and training._outcome_names)
        return with_outcomes(curves, training.outcomes) if named else curves

    def modelled(self, curves: Curves) -> Curves:
        """As the problem's splines see them."""
        return self.family.modelled(curves, self[0].transform)

    def restored(self, modelled: Any, curves: Curves, scale: str = "data") -> Any:
        """The way back, from a value for each row of ``curves``. For arrays and for PyTensor."""
        return self[0].transform._back(modelled) if scale == "data" else modelled

    def on_the_link(self, modelled: Array, step: Array | float, curves: Curves) -> tuple[Array, Array]:
        """A modelled value for each row, and a step from it, each on its own outcome's model scale."""
        base, above = (self.restored(values, curves, "model") for values in (modelled, modelled + step))
        return base, above - base

    def log_slopes(self, curves: Curves) -> Array:
        """Of :meth:`modelled`, at each row."""
        return np.log(self[0].transform._slope(curves.values))

    def by_name(self, values: Sequence[Any], series: str | None = None) -> Any:
        """From one value for each outcome: that value or, of several, a dictionary or a ``series`` of this name."""
        return values[0]

    def column(self, codes: Callable[[], Array]) -> dict[str, Any]:
        """The column of a table that names each row's outcome."""
        return {}

    def stacked(self, values: Sequence[Any], *dims: str, axis: int = 1, stack: Any = np.stack) -> tuple[Any, Any]:
        """The dimensions and the values of a variable for ArviZ or PyMC."""
        return dims, values[0]

    def comparable(self, values: Array, curves: Curves) -> Array:
        """Values at the rows of ``curves``, on a scale on which a curve's can be averaged."""
        return values


class SeveralOutcomes(Outcomes):
    several = True

    def space(self, smoothing_by_outcome: Array) -> Space:
        spaces, terms = [outcome.space for outcome in self], self[0].space.terms
        basis, pilot = Blocks.of([own.basis for own in spaces]), np.concatenate([own.pilot for own in spaces])
        if terms is not None:
            terms = replace(terms, smoothing=np.ones(len(terms.labels)))
        smoothing = smoothing_by_outcome.reshape(len(self), 2 + len(spaces[0].constant_effects))
        return Space(basis, TimeAxis(), 0.0, 1.0, 0.0, 1.0, pilot, terms, smoothing)

    def modelled(self, curves: Curves) -> Curves:
        times, values, errors = np.zeros((3, len(curves.times)))
        for outcome, rows in self.rows(curves):
            own, space = one_outcome(curves, outcome.code).curves, outcome.space
            with concerning(outcome.name):
                times[rows] = outcome.positions(space.observed_times(own))
                own = outcome.family.modelled(own, outcome.transform)
            values[rows] = (own.values - space.level) / space.scale
            errors[rows] = 0.0 if own.errors is None else own.errors / space.scale
        return replace(curves, times=times, values=values, errors=errors if errors.any() else None, axis=TimeAxis())

    def restored(self, modelled: Any, curves: Curves, scale: str = "data") -> Any:
        found = modelled.copy()
        for outcome, rows in self.rows(curves):
            own = Outcomes([outcome]).restored(outcome.space.level + outcome.unit * modelled[rows], curves, scale)
            if isinstance(found, np.ndarray):
                found[rows] = own
            else:
                found = found[rows].set(own)
        return found

    def log_slopes(self, curves: Curves) -> Array:
        logs = np.zeros(len(curves.values))
        for outcome, rows in self.rows(curves):
            logs[rows] = np.log(outcome.transform._slope(curves.values[rows]) / outcome.unit)
        return logs

    def by_name(self, values: Sequence[Any], series: str | None = None) -> Any:
        names = [own.name for own in self]
        if series is None:
            return dict(zip(names, values, strict=True))
        return pd.Series(values, pd.Index(names, name="outcome", tupleize_cols=False), name=series)

    def column(self, codes: Callable[[], Array]) -> dict[str, Any]:
        return {"outcome": outcome_labels(tuple(own.name for own in self), codes())}

    def stacked(self, values: Sequence[Any], *dims: str, axis: int = 1, stack: Any = np.stack) -> tuple[Any, Any]:
        return ("outcome", *dims), stack(values, axis=axis)

    def comparable(self, values: Array, curves: Curves) -> Array:
        medians, spreads = _medians_and_spreads(curves)
        return (values - medians) / spreads


@lru_cache(maxsize=1)
def _medians_and_spreads(curves: Curves) -> Array:
    codes, found = outcome_codes(curves), []
    for values in (curves.values[codes == code] for code in range(len(curves.outcomes))):
        found.append((np.median(values), np.mean(np.abs(values - np.median(values)))))
    return np.array(found)[codes].T
