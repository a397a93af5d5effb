"""``result.point_outliers``, and the gross errors of new curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array, pd
from ..core.parameters import Parameters
from ..data.curves import Curves
from ..data.ragged import curve_of_rows, flag_columns, sizes_of
from ..observation.imputation import Imputation
from ..observation.inliers import InlierModel
from ..observation.points import GrossErrors
from ..observation.problem import Problem
from ..outliers.points import PointTails, Tested, model_of_inliers, point_columns, tested_points
from .prediction import row_labels


@dataclass(frozen=True, eq=False)
class PointJudge:
    problem: Problem
    parameters: Parameters

    @cached_property
    def model(self) -> InlierModel:
        return model_of_inliers(self.problem, self.parameters)

    @cached_property
    def _training(self) -> Tested:
        return tested_points(self.problem, self.model)

    @cached_property
    def _tails(self) -> list[PointTails]:
        return [PointTails.of(self._training, outcome.code) for outcome in self.problem.outcomes]

    @cached_property
    def _training_columns(self) -> dict[str, Array]:
        return point_columns(self._training, self._tails)

    @cached_property
    def _imputation(self) -> Imputation:
        return Imputation(self.problem, self.parameters)

    def on(self, curves: Curves) -> Problem:
        """New curves, with the gross errors and the working observations that the result gives them."""
        problem = self._imputation.of(self.problem.on(curves))
        points = self.problem.points.searched(lambda: self.model.inliers(problem.rows(), problem.noise))
        return self._imputation.of(problem.refreshed(points=points)) if isinstance(points, GrossErrors) else problem

    def columns(self, problem: Problem) -> dict[str, Array]:
        if problem is self.problem:
            return self._training_columns
        return point_columns(tested_points(problem, self.model), self._tails)

    def table(self, problem: Problem, fdr: float) -> pd.DataFrame:
        """In the order of the observations."""
        curves, found = problem.curves, self.columns(problem)
        curve, flagged = curve_of_rows(curves), found["q_value"] <= fdr
        in_doubt = np.bincount(curve, flagged & found["ambiguous"], len(curves)) > 0
        columns = row_labels(problem) | {"value": curves.values}
        expected = problem.modelled.values - problem.space.scale * found["error"]
        columns["expected"] = problem.outcomes.restored(expected, curves)
        if (held_out := problem.held_out) is not None:
            rates = problem.outcomes.averaged(held_out.mean, held_out.variance, curves)
            columns["expected"] = np.where(held_out.rows, rates * sizes_of(curves), columns["expected"])
        columns |= {name: found[name] for name in ("z", "p_value", "q_value")}
        columns |= {"outlier": flagged, "ambiguous": found["ambiguous"] & in_doubt[curve]}
        if isinstance(problem.points, GrossErrors):
            columns |= {"weight": found["weight"], "discounted": ~problem.points.inliers}
        return pd.DataFrame(columns | flag_columns(curves))
