"""The distribution of a recorded number, given its curve's trajectory. docs/code.md says how to add one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support import Array
from ..data.censored import LEFT, RIGHT, counts_text
from ..data.curves import Curves, outcome_codes
from ..errors import DataError, Finding

_MOSTLY = 0.48  # of the curves; a t fit breaks down as this nears a half
Term = tuple[Any, tuple[Any, ...]]  # a PyMC distribution and its parameters
AddPositive = Callable[[str, str, Array], Any]  # adds a variable to the graph, from its name, dimension and start


@dataclass(frozen=True)
class Family:
    """The Normal family, whose values are exact or censored."""

    def check(self, curves: Curves) -> None:
        """Refuse training curves from which nothing can be learned."""
        if self.kinds(curves).all():
            raise DataError("Every value is censored, so nothing shows their scale. Check censored= and limits=.")

    def kinds(self, curves: Curves) -> Array:
        """The code of each row's likelihood in kernels/propagation.py. An exact value has 0."""
        return np.zeros(len(curves.times), np.int8) if curves.censored is None else curves.censored

    def possible(self, curves: Curves) -> tuple[float, float]:
        """The range in which a mean may lie, given these values."""
        kinds = self.kinds(curves)
        return -np.inf if LEFT in kinds else curves.values.min(), np.inf if RIGHT in kinds else curves.values.max()

    def unhindered(self, curves: Curves) -> tuple[float, float]:
        """The range in which a value is recorded as it is."""
        values, kinds = curves.values, self.kinds(curves)
        return values[kinds == LEFT].max(initial=-np.inf), values[kinds == RIGHT].min(initial=np.inf)

    def misses(self, curves: Curves, errors: Array) -> Array:
        """From each value less its prediction. A prediction beyond the limit of a censored value does not miss it."""
        return np.where(self.kinds(curves) * errors > 0, 0.0, errors)

    def recorded(self, simulated: Any, curves: Curves) -> Any:
        """What simulated values would read as. For arrays and for PyTensor."""
        return simulated.clip(*_limits(curves)) if self.kinds(curves).any() else simulated

    def replicate(self, values: Array, curves: Curves) -> Curves:
        """The curves with recorded ``values`` in the place of their own."""
        if not self.kinds(curves).any():
            return replace(curves, values=values)
        lower, upper = _limits(curves)
        return replace(curves, values=values, censored=(values <= lower).astype(np.int8) - (values >= upper))

    def observe(self, term: Term, curves: Curves, rows: Array, **options: Any) -> None:
        """In PyMC, given the scores and the weights."""
        import pymc as pm

        distribution, parameters = term
        if self.kinds(curves).any():
            lower, upper = _limits(curves)
            distribution, parameters = pm.Censored, (distribution.dist(*parameters), lower[rows], upper[rows])
        distribution("observed", *parameters, observed=curves.values[rows], **options)

    def findings(self, curves: Curves, is_robust: bool) -> Iterator[Finding]:
        """Of a fit to these curves."""
        share = np.logical_and.reduceat(self.kinds(curves) != 0, curves.offsets[:-1]).mean()
        if is_robust and share > _MOSTLY:
            yield Finding(
                "censored curves",
                f"{share:.0%} of the curves are censored throughout. They all look alike, so a robust fit takes them "
                "for the typical curves, and the others for outliers.",
                "Use nu=math.inf, without reweighting.",
                serious=True,
            )

    def facts(self, curves: Curves) -> list[tuple[str, str]]:
        return [("censored", counts_text(self.kinds(curves)))] if self.kinds(curves).any() else []


def _limits(curves: Curves) -> tuple[Array, Array]:
    """A censored value's own limit. An exact one is taken to have had the nearest limit that it did not pass."""
    found = np.empty((2, len(curves.values)))
    for code in range(len(curves.outcomes)):
        rows = outcome_codes(curves) == code
        for end, side in enumerate((LEFT, RIGHT)):
            values, own = side * curves.values[rows], np.asarray(curves.censored == side)[rows]
            limits = np.append(-np.inf, np.unique(values[own]))
            found[end, rows] = side * np.where(own, values, limits[np.searchsorted(limits, values) - 1])
    return found[0], found[1]
