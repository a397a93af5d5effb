"""``result.point_outliers``, and the gross errors of new curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array, pd
from ..core.parameters import Parameters
from ..data.curves import Curves, curve_of_rows
from ..observation.inliers import InlierModel
from ..observation.points import GrossErrors, Points
from ..observation.problem import Problem
from ..observation.rows import Rows
from ..outliers.points import PointTails, Tested, model_of_inliers, point_columns, tested_points


@dataclass(frozen=True, eq=False)
class PointJudge:
    problem: Problem
    parameters: Parameters

    @cached_property
    def model(self) -> InlierModel:
        return model_of_inliers(self.problem, self.parameters)

    @cached_property
    def _training(self) -> Tested:
        return self._tested(self.problem.curves)

    @cached_property
    def _tails(self) -> PointTails:
        return PointTails.of(self._training)

    @cached_property
    def _training_columns(self) -> dict[str, Array]:
        return point_columns(self._training, self._tails)

    def columns(self, curves: Curves) -> dict[str, Array]:
        if curves is self.problem.curves:
            return self._training_columns
        return point_columns(self._tested(curves), self._tails)

    def points(self, curves: Curves) -> Points:
        """Those that the result goes by."""
        if curves is self.problem.curves:
            return self.problem.points
        return self.problem.points.searched(lambda: self.model.inliers(self._rows(curves), self.problem.noise))

    def table(self, curves: Curves, fdr: float) -> pd.DataFrame:
        """In the order of the observations."""
        space, found = self.problem.space, self.columns(curves)
        curve, flagged = curve_of_rows(curves), found["q_value"] <= fdr
        in_doubt = np.bincount(curve, flagged & found["ambiguous"], len(curves)) > 0
        columns = {"id": curves.ids[curve], "time": curves.axis.decode(curves.times), "value": curves.values}
        columns["expected"] = curves.values - space.scale * found["error"]
        columns |= {name: found[name] for name in ("z", "p_value", "q_value")}
        columns |= {"outlier": flagged, "ambiguous": found["ambiguous"] & in_doubt[curve]}
        if isinstance(points := self.points(curves), GrossErrors):
            columns |= {"weight": found["weight"], "discounted": ~points.inliers}
        return pd.DataFrame(columns)

    def _tested(self, curves: Curves) -> Tested:
        return tested_points(self._rows(curves), self.problem.noise, self.model)

    def _rows(self, curves: Curves) -> Rows:
        self.problem.noise.check(curves)
        return Rows.of(curves, self.problem.space)
