"""``result.point_outliers``, and the slips of new curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array, pd
from ..core.parameters import Parameters
from ..core.problem import Problem
from ..core.rows import Rows
from ..data.curves import Curves, curve_of_rows, keep_rows
from ..outliers.points import (
    PointLaw,
    PointTails,
    Tested,
    law_without_slips,
    point_columns,
    sound_points,
    tested_points,
)


@dataclass(frozen=True, eq=False)
class PointJudge:
    problem: Problem
    parameters: Parameters

    @cached_property
    def law(self) -> PointLaw:
        learn = PointLaw.of if self.problem.settings.robust_points else law_without_slips
        return learn(self.problem, self.parameters)

    @cached_property
    def _training(self) -> Tested:
        return tested_points(self.problem.curves, self.problem.space, self.law)

    @cached_property
    def _tails(self) -> PointTails:
        return PointTails.of(self._training)

    @cached_property
    def _training_columns(self) -> dict[str, Array]:
        return point_columns(self._training, self._tails)

    def columns(self, curves: Curves) -> dict[str, Array]:
        if curves is self.problem.curves:
            return self._training_columns
        return point_columns(tested_points(curves, self.problem.space, self.law), self._tails)

    def without_slips(self, curves: Curves) -> Curves:
        """What the result goes by. Only ``robust_points`` leaves anything out."""
        if curves is self.problem.curves:
            return self.problem.fitted
        return keep_rows(curves, self._sound(curves)) if self.problem.settings.robust_points else curves

    def table(self, curves: Curves, fdr: float) -> pd.DataFrame:
        """In the order of the observations."""
        space, found = self.problem.space, self.columns(curves)
        curve, flagged = curve_of_rows(curves), found["q_value"] <= fdr
        in_doubt = np.bincount(curve, flagged & found["ambiguous"], len(curves)) > 0
        columns = {"id": curves.ids[curve], "time": curves.axis.decode(curves.times), "value": curves.values}
        columns["expected"] = curves.values - space.scale * found["error"]
        columns |= {name: found[name] for name in ("z", "p_value", "q_value")}
        columns |= {"outlier": flagged, "ambiguous": found["ambiguous"] & in_doubt[curve]}
        if self.problem.settings.robust_points:
            columns |= {"weight": found["weight"], "discounted": ~self._sound(curves)}
        return pd.DataFrame(columns)

    def _sound(self, curves: Curves) -> Array:
        if curves is self.problem.curves and self.problem.sound is not None:
            return self.problem.sound
        return sound_points(curves, self.problem.space, Rows.of(curves, self.problem.space), self.law)
