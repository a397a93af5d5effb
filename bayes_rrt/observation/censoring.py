"""Values that are known only to lie beyond a limit. kernels/censoring.py says how the fit takes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..core.space import Space
from ..core.statistics import Weights
from ..data.censored import counts_text
from ..data.curves import Curves, outcome_codes
from ..kernels.censoring import COUNT, LEAST, PRECISION, VALUE, censoring_kernel
from ..kernels.mixture import SEPARATE, Tails
from .noise import Noise
from .points import Points, Term
from .rows import Rows

AddPositive = Callable[[str, str, Array], Any]  # adds a variable to the graph, from its name, dimension and start


@dataclass(frozen=True, eq=False)
class Censoring:
    """Every value is exact. Curves here are on the model's scale."""

    @staticmethod
    def start(curves: Curves) -> Censoring:
        """Each limit stands for its value, but adds no degree of freedom: equal ones would take σ² to zero."""
        if curves.censored is None or not curves.censored.any():
            return Censoring()
        sites = np.stack([curves.values, np.ones(len(curves.values)), np.where(curves.censored, LEAST, 1.0)])
        return CensoredValues(curves.censored, sites, np.zeros(len(curves)), np.empty((2, 0)))

    @property
    def is_exact(self) -> bool:
        return type(self) is Censoring

    def weights(self) -> Weights:
        """What the statistics need beside the pseudo-observations."""
        return Weights()

    def anchored(self) -> Censoring:
        """For a climb during which the pseudo-observations are held."""
        return self

    def imputed(self, curves: Curves) -> Curves:
        """With a pseudo-observation for each censored value."""
        return curves

    def expected(self, curves: Curves, trajectory: Array) -> Array:
        """Where each value probably lies, given its curve's ``trajectory`` at the same rows."""
        return curves.values

    def at(
        self,
        parameters: Parameters,
        tails: Tails,
        curves: Curves,
        space: Space,
        noise: Noise,
        points: Points,
        thorough: bool,
    ) -> Censoring:
        """For these parameters. Only if ``thorough`` are the constants right for the likelihood."""
        return self

    def unknowns(self, curves: Curves, points: Points, scale: float, add_positive: AddPositive) -> list[Any]:
        """In PyMC, with the scores integrated out: how far the censored inliers lie beyond their limits."""
        return []

    def term(self, rows: Rows, points: Points, *unknowns: Any) -> Rows:
        """``rows`` with those in place."""
        return rows

    def observe(self, term: Term, curves: Curves, rows: Array, **options: Any) -> None:
        """In PyMC, given the scores and the weights."""
        family, parameters = term
        family("observed", *parameters, observed=curves.values[rows], **options)

    def recorded(self, simulated: Any, curves: Curves) -> Any:
        """What simulated values would read as. For arrays and for PyTensor."""
        return simulated

    def marked(self, recorded: Curves, curves: Curves) -> Curves:
        """Simulated curves, with their own flags."""
        return recorded

    def facts(self) -> list[tuple[str, str]]:
        return []


@dataclass(frozen=True, eq=False)
class CensoredValues(Censoring):
    sides: Array
    sites: Array  # (3, observations); an exact value is its own site
    constants: Array
    anchors: Array
    is_anchored: bool = False
    rows: tuple[Space, Rows] | None = None  # with the limits as values; kept from one update to the next

    def weights(self) -> Weights:
        return Weights(log_jacobians=self.constants, anchors=self.anchors if self.is_anchored else Weights().anchors)

    def anchored(self) -> Censoring:
        """The pseudo-values of a curve that is censored throughout are smooth, so a climb could fit them exactly and
        take σ² to zero. Its anchor is as many further counts at its present variance, which moves no fixed point."""
        return replace(self, is_anchored=True)

    def imputed(self, curves: Curves) -> Curves:
        return replace(curves, values=self.sites[VALUE], _precisions=self.sites[PRECISION], _counts=self.sites[COUNT])

    def expected(self, curves: Curves, trajectory: Array) -> Array:
        return trajectory + self.sites[PRECISION] * (self.sites[VALUE] - trajectory)

    def at(
        self,
        parameters: Parameters,
        tails: Tails,
        curves: Curves,
        space: Space,
        noise: Noise,
        points: Points,
        thorough: bool,
    ) -> Censoring:
        rows = self.rows[1] if self.rows and self.rows[0] is space else Rows.of(curves, space)
        sds = noise.sds(rows, parameters.noise_variance)
        columns, kept = np.column_stack(rows.whitened(parameters.columns, sds)), points.mask(curves)
        units = space.scale * sds
        means = curves.values - units * columns[:, 0]
        sites = self.sites.copy()
        sites[VALUE] = (sites[VALUE] - means) / units
        own, offsets = np.ascontiguousarray(sites[:, kept]), np.append(0, np.cumsum(kept))[curves.offsets]
        whitened = np.ascontiguousarray(columns[kept])
        constants, weights = censoring_kernel(
            whitened, self.sides[kept], offsets, parameters.nu, tails == SEPARATE, thorough, own
        )
        sites[:, kept] = own
        moved = kept & (self.sides != 0)
        sites[VALUE] = np.where(moved, means + units * sites[VALUE], curves.values)
        sites[PRECISION:, ~moved] = 1.0
        constants += np.bincount(rows.curve, moved * sites[COUNT] * np.log(units), len(curves))
        n_exact = np.bincount(rows.curve, kept & ~moved)  # each of these is an anchor already
        counts = np.bincount(rows.curve, moved * sites[COUNT]) / (1 + n_exact)
        anchors = np.stack([counts, counts * parameters.noise_variance * space.scale**2 / weights])
        return CensoredValues(self.sides, sites, constants, anchors, rows=(space, rows))

    def unknowns(self, curves: Curves, points: Points, scale: float, add_positive: AddPositive) -> list[Any]:
        start = np.abs(self.sites[VALUE] - curves.values)[points.mask(curves) & (self.sides != 0)] / scale
        return [add_positive("beyond_limit", "censored", start.clip(0.01, 3.0))]

    def term(self, rows: Rows, points: Points, *unknowns: Any) -> Rows:
        import pytensor.tensor as pt

        censored = np.flatnonzero(points.mask(rows.curves) & (self.sides != 0))
        return rows._replace(values=pt.as_tensor(rows.values)[censored].inc(-self.sides[censored] * unknowns[0]))

    def observe(self, term: Term, curves: Curves, rows: Array, **options: Any) -> None:
        import pymc as pm

        lower, upper = limits_by_row(curves)
        distribution = term[0].dist(*term[1])
        pm.Censored("observed", distribution, lower[rows], upper[rows], observed=curves.values[rows], **options)

    def recorded(self, simulated: Any, curves: Curves) -> Any:
        return simulated.clip(*limits_by_row(curves))

    def marked(self, recorded: Curves, curves: Curves) -> Curves:
        lower, upper = limits_by_row(curves)
        return replace(recorded, censored=(recorded.values <= lower).astype(np.int8) - (recorded.values >= upper))

    def facts(self) -> list[tuple[str, str]]:
        return [("censored", counts_text(self.sides))]


def limits_by_row(curves: Curves) -> tuple[Array, Array]:
    """A censored value's own limit. An exact one is taken to have had the nearest limit that it did not pass."""
    found = np.empty((2, len(curves.values)))
    for code in range(len(curves.outcomes)):
        rows = outcome_codes(curves) == code
        for end, side in enumerate((1, -1)):
            values, own = side * curves.values[rows], np.asarray(curves.censored == side)[rows]
            limits = np.append(-np.inf, np.unique(values[own]))
            found[end, rows] = side * np.where(own, values, limits[np.searchsorted(limits, values) - 1])
    return found[0], found[1]
