"""Which observations a fit uses: all of them or, under ``robust_points``, those that are no gross errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._display import plural
from .._support import Array, pm
from ..core.working import Working
from ..data.curves import Curves
from ..data.ragged import keep_rows
from .divisions import Divisions
from .family import Term
from .inliers import GROSS_SPREAD, InlierModel
from .noise import Climb, Noise
from .rows import Rows


@dataclass(frozen=True, eq=False)
class Points:
    """Every observation is an inlier."""

    @property
    def n_discounted(self) -> int:
        return 0

    def rate(self, n_observations: int) -> float:
        """Of gross errors."""
        return (self.n_discounted + 1) / (n_observations + 20)

    def mask(self, curves: Curves) -> Array:
        return np.ones(len(curves.times), bool)

    def kept(self, curves: Curves) -> Curves:
        return curves

    def inliers_of(self, working: Working) -> Working:
        kept = self.kept(working.curves)
        return working if kept is working.curves else working.at_rows(self.mask(working.curves), kept)

    def searched(self, search: Callable[[], Array]) -> Points:
        """The same kind, with the inliers that ``search`` marks."""
        return self

    def update(self, climb: Climb, tolerance: float) -> bool:
        """Move ``climb`` to the likeliest inliers. False if it is there, but for ``tolerance`` of the rest."""
        return False

    def term(self, expected: Any, sds: Any, pilot: Array, scale: float) -> Term:
        """The PyMC distribution of the values and its parameters, given the scores and the weights."""
        return pm.Normal, (expected, sds)

    def divisions(self, rows: Rows, noise: Noise, model: InlierModel) -> Divisions:
        """For PyMC, with the scores integrated out."""
        return Divisions.whole(rows)

    def saved(self) -> dict[str, Array]:
        return {}

    def curve_columns(self, curves: Curves) -> dict[str, Array]:
        return {}

    def facts(self) -> list[tuple[str, str]]:
        return []


@dataclass(frozen=True, eq=False)
class GrossErrors(Points):
    inliers: Array

    @property
    def n_discounted(self) -> int:
        return int(np.count_nonzero(~self.inliers))

    def mask(self, curves: Curves) -> Array:
        return self.inliers

    def kept(self, curves: Curves) -> Curves:
        return keep_rows(curves, self.inliers)

    def searched(self, search: Callable[[], Array]) -> Points:
        return GrossErrors(search())

    def update(self, climb: Climb, tolerance: float) -> bool:
        model = InlierModel.of(climb.statistics, climb.parameters, climb.tails, self.rate(len(self.inliers)))
        found = GrossErrors(model.inliers(climb.rows(), climb.noise))
        if np.count_nonzero(found.inliers != self.inliers) <= tolerance * found.n_discounted:
            return False
        climb.refit(points=found)
        return True

    def term(self, expected: Any, sds: Any, pilot: Array, scale: float) -> Term:
        kinds = [pm.Normal.dist(expected, sds), pm.Cauchy.dist(pilot, GROSS_SPREAD * scale)]
        rate = self.rate(len(self.inliers))
        return pm.Mixture, ([1 - rate, rate], kinds)

    def divisions(self, rows: Rows, noise: Noise, model: InlierModel) -> Divisions:
        return Divisions.around(self.inliers, rows, noise, model)

    def saved(self) -> dict[str, Array]:
        return {"sound": self.inliers}

    def curve_columns(self, curves: Curves) -> dict[str, Array]:
        return {"n_discounted": curves.n_obs - self.kept(curves).n_obs}

    def facts(self) -> list[tuple[str, str]]:
        return [("gross errors", f"{plural(self.n_discounted, 'observation')} discounted")]
