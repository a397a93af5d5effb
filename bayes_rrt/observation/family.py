"""The distribution of a recorded number, given its curve's trajectory. docs/code.md says how to add one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._support import Array, pm
from ..core.settings import Settings
from ..core.space import Space
from ..data.censored import LEFT, RIGHT, counts_text
from ..data.curves import Curves
from ..data.ragged import outcome_codes
from ..errors import DataError, Finding
from .transform import Transform

_MOSTLY = 0.48  # of the curves; a t fit breaks down as this nears a half
Term = tuple[Any, tuple[Any, ...]]  # a PyMC distribution and its parameters
AddPositive = Callable[[str, str, Array], Any]  # adds a variable to the graph, from its name, dimension and start


@dataclass(frozen=True)
class Family:
    """The Normal family, whose values are exact or censored."""

    has_noise: ClassVar[bool] = True  # whether σ² and the curve's weight scale the scatter of its values
    n_parameters: ClassVar[int] = 0
    link: ClassVar[Transform | None] = None  # which takes the place of a transform
    noun: ClassVar[str] = ""  # for what its trajectories give, if not the values themselves
    wider: ClassVar[str] = "Use more components, or drop the values that are gross errors."  # for too much scatter
    linked: ClassVar[str] = ""  # the same on the scale of the link
    dispersion: float = math.nan
    ceiling: float = math.inf  # on the model's scale, beyond which no average follows a trajectory's tail

    def trained(self, settings: Settings, curves: Curves) -> Family:
        """For these training curves. It refuses those, or settings, from which nothing can be learned."""
        if self.kinds(curves).all():
            raise DataError("Every value is censored, so nothing shows their scale. Check censored= and limits=.")
        return self

    def check(self, curves: Curves) -> None:
        """Refuse values that this family cannot give."""
        if curves.trials is not None or curves.exposure is not None:
            raise DataError("trials= goes with family='binomial', and exposure= with 'poisson' or 'negative_binomial'.")

    def modelled(self, curves: Curves, transform: Transform) -> Curves:
        self.check(curves)
        return transform._modelled(curves)

    def standardised(self, space: Space, curves: Curves) -> Space:
        """From the space that suits ``curves`` as exact values. A pile at a limit would shrink its scale."""
        if not (censored := _sides(curves) != 0).any():
            return space
        scale = max(space.scale, censored.mean() ** 2 * self.spread(np.unique(curves.values)))
        return replace(space, scale=scale, pilot=space.pilot * (space.scale / scale))

    def spread(self, values: Array) -> float:
        """For the priors: the sd of Normal values. A high quantile, since a peak may hold few of the observations."""
        distinct, counts = np.unique(values, return_counts=True)
        values = np.repeat(distinct, np.minimum(counts, (len(values) - counts) // 2 + 1))  # a pile would take it to 0
        middle, high = np.quantile(np.abs(values - np.median(values)), [0.5, 0.9])
        return float(min(high / 1.645, 20 * middle) or high / 1.645)

    def slopes(self, values: Array, partial: Array) -> Array:
        """Of each value's log probability in log θ, from the kernel's, which lack those of the constants."""
        return np.zeros(len(values))

    def updated(self, values: Array, slopes: Array) -> tuple[Family, float]:
        """With better parameters of its own, from the kernel's slopes; and what that gains."""
        return self, 0.0

    def prior_dispersions(self, rng: np.random.Generator, size: int) -> Array:
        return np.full(size, self.dispersion)

    def kinds(self, curves: Curves) -> Array:
        """The code of each row's likelihood in kernels/propagation.py. An exact value has 0."""
        return _sides(curves)

    def possible(self, curves: Curves) -> tuple[float, float]:
        """The range in which a mean may lie, given these values. A limit at 0 is seldom one of detection."""
        kinds, low, high = self.kinds(curves), curves.values.min(), curves.values.max()
        return low - (high - low) * (LEFT in kinds and low != 0), high + (high - low) * (RIGHT in kinds)

    def unhindered(self, curves: Curves) -> tuple[float, float]:
        """The range in which a value is recorded as it is."""
        values, kinds = curves.values, _sides(curves)
        return values[kinds == LEFT].max(initial=-np.inf), values[kinds == RIGHT].min(initial=np.inf)

    def misses(self, curves: Curves, errors: Array) -> Array:
        """From each value less its prediction. A prediction beyond the limit of a censored value does not miss it."""
        return np.where(_sides(curves) * errors > 0, 0.0, errors)

    def recorded(self, simulated: Any, curves: Curves) -> Any:
        """What simulated values would read as. For arrays and for PyTensor."""
        return simulated.clip(*_limits(curves)) if _sides(curves).any() else simulated

    def replicate(self, values: Array, curves: Curves) -> Curves:
        """The curves with recorded ``values`` in the place of their own."""
        if not _sides(curves).any():
            return replace(curves, values=values)
        lower, upper = _limits(curves)
        return replace(curves, values=values, censored=(values <= lower).astype(np.int8) - (values >= upper))

    def observe(self, term: Term, curves: Curves, rows: Array, **options: Any) -> None:
        """In PyMC, given the scores and the weights."""
        distribution, parameters = term
        if _sides(curves).any():
            lower, upper = _limits(curves)
            distribution, parameters = pm.Censored, (distribution.dist(*parameters), lower[rows], upper[rows])
        distribution("observed", *parameters, observed=curves.values[rows], **options)

    def findings(self, curves: Curves, is_robust: bool, groups: dict[str, Array]) -> Iterator[Finding]:
        """Of a fit to these curves. ``groups`` marks the rows of each level of a factor."""
        values, share = curves.values, 0.0
        if curves.censored is not None:  # but a limit of 0 may stand for counts of 0
            values = values[(curves.censored == 0) | (values == 0)]
            share = np.logical_and.reduceat(curves.censored != 0, curves.offsets[:-1]).mean()
        if finding := discrete_looking(values):
            yield finding
        if is_robust and share > _MOSTLY:
            yield Finding(
                "censored curves",
                f"{share:.0%} of the curves are censored throughout. They all look alike, so a robust fit takes them "
                "for the typical curves, and the others for outliers.",
                "Use nu=math.inf, without reweighting.",
                serious=True,
            )

    def facts(self, curves: Curves) -> list[tuple[str, str]]:
        return [("censored", counts_text(_sides(curves)))] if _sides(curves).any() else []


def discrete_looking(values: Array) -> Finding | None:
    """For values that are taken as Normal, but look binary or like small counts."""
    if len(values := values[:: len(values) // 5000 + 1]) < 20:
        return None
    least, cure = values.min(), "family='negative_binomial' or 'poisson', or 'binomial' with trials="
    if ((values == least) | (values == values.max())).all():
        evidence = "The values look binary, but are taken as Normal."
        return Finding("binary values", evidence, "Code them as 0 and 1, and use family='binomial'.", serious=True)
    if least == 0 and np.mean(values <= 2) > 0.1 and not (values % 1).any():
        zeros = np.mean(values == 0)
        evidence = f"The values look like counts, and {zeros:.0%} are 0, but they are taken as Normal."
        return Finding("counts", evidence, f"Use {cure}.", bool(zeros >= 0.2))
    return None


def _sides(curves: Curves) -> Array:
    return np.zeros(len(curves.times), np.int8) if curves.censored is None else curves.censored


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
