"""``result.outliers`` and ``result.point_outliers``: the references that a result judges by, and its verdicts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._support import Array, pd, special
from ..core.latents import latents
from ..core.parameters import Draws, Parameters, aligned
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..data.ragged import curve_of_rows, flag_columns, outcome_codes, sizes_of
from ..errors import DataError, FitWarning, warn
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..limits import check_choice
from ..observation.imputation import Imputation, for_reference
from ..observation.outcomes import Outcome
from ..observation.points import GrossErrors, InlierModel
from ..observation.problem import Problem
from ..outliers import reference
from ..outliers.null import FEW_CURVES, allowing_for_few, q_values
from ..outliers.points import PointTails, Tested, model_of_inliers, point_columns, tested_points
from ..outliers.posterior import posterior_verdict
from ..outliers.reasons import departing_outcome, departing_points, reasons, reasons_in_rows
from ..outliers.reference import MIN_CURVES, Distances, FittedReference, NormalReference, Nulls, Verdict
from ..robust.estimate import Estimate
from ..robust.held_out import held_out_nulls
from .prediction import row_labels

REFERENCES = ("auto", "normal", "fitted")


def outlier_columns(n_obs: Array, curves: Latents, log_p: Array, fdr: float) -> dict[str, Array]:
    columns = {"n_obs": n_obs, "weight": curves.noise_weight}
    columns |= {name: getattr(curves, name) for name in ("distance", "score_distance", "residual_distance")}
    adjusted = q_values(np.exp(log_p))
    return columns | {"p_value": np.exp(log_p), "q_value": adjusted, "outlier": adjusted <= fdr, "log_p_value": log_p}


class Departure(NamedTuple):
    center: Array  # on a grid and on the model's scale: the mean of typical curves' values
    spread: Array  # and their sd
    times: Array  # of the points at which an outlying curve departs
    values: Array


@dataclass(frozen=True, eq=False)
class Judge:
    """Learns the reference when it is first asked for, and remembers its verdict on the training curves."""

    problem: Problem
    estimate: Estimate
    normal: NormalReference
    auto_is_normal: bool  # as it was when files of version 1 were saved
    draws: Draws | None = None
    _verdicts: dict[bool, Verdict] = field(default_factory=dict)

    @cached_property
    def included(self) -> Statistics:
        """The training curves, of which only those that show what is typical count."""
        first, statistics = self.estimate.trimming.first, for_reference(self.problem, self.estimate.judging.parameters)
        return statistics if first is None else statistics.including(first.majority)

    @property
    def too_few(self) -> bool:
        return self.problem.statistics.n_included < MIN_CURVES

    @cached_property
    def fitted(self) -> FittedReference:
        if (first := self.estimate.trimming.first) is not None:
            return first.reference(self.problem.space, self.included)
        return FittedReference.learn(self.problem.space, self.included, self.estimate.parameters)

    def is_normal(self, name: str) -> bool:
        check_choice(name, "reference", REFERENCES)
        if name == "fitted" and self.too_few:
            raise DataError(f"reference='fitted' needs at least {MIN_CURVES} noisy curves. Use reference='normal'.")
        return name == "normal" or (name == "auto" and (self.auto_is_normal or self.too_few))

    def describe(self, name: str) -> str:
        if not self.is_normal(name):
            n = self.included.n_included
            few = ", which are so few that a new curve must lie far out to be flagged" if n < FEW_CURVES else ""
            timing = "; they differ in timing, so the score distance is not tested"
            return f"learned from the distances of {n:,.0f} curves{few}{timing if self.fitted.differ_in_timing else ''}"
        if name == "auto" and self.too_few:
            return f"Normal, unchecked: under {MIN_CURVES} curves cannot show what is typical, so flags are unreliable"
        return "Normal: chi-squared distributions at this fit's own estimate"

    def verdict(self, name: str, statistics: Statistics, found: Latents) -> Verdict:
        normal = self.is_normal(name)
        if name == "auto" and self.too_few:
            warn(
                f"Under {MIN_CURVES} curves cannot show what a typical one is like, so these flags are unreliable: "
                "they assume Normal curves and an exact fit. Pass reference='normal' to accept that.",
                FitWarning,
            )
        if statistics is not self.problem.statistics:
            return self._verdict(normal, statistics, found)
        if normal not in self._verdicts:
            self._verdicts[normal] = self._verdict(normal, statistics, found)
        return self._verdicts[normal]

    def _verdict(self, normal: bool, statistics: Statistics, found: Latents) -> Verdict:
        if normal:
            return self.normal.judge(found)
        if self.draws is None or self.estimate.trimming.first is not None:
            return self._judge_of(statistics)(self.fitted.measure(statistics))
        return posterior_verdict(self.fitted, self.included, self.draws, statistics, self._judge_of)

    def _judge_of(self, statistics: Statistics) -> Callable[[Distances], Verdict]:
        """Curves in the fit are compared with each other, and all others with curves that were held out."""
        position = self._training_positions(statistics)
        is_new, in_fit = position < 0, (position >= 0) & self.problem.statistics.included[position]

        def judge(distances: Distances) -> Verdict:
            z = self.fitted.nulls.z(distances)
            if not in_fit.all():
                z = np.where(in_fit, z, self._held_out.z(distances))
                z = np.where(is_new, allowing_for_few(z, self.included.n_included), z)
            return Verdict.of(special.log_ndtr(-z), distances.degrees)

        return judge

    @cached_property
    def _held_out(self) -> Nulls:
        return held_out_nulls(*self.estimate.judging.maximum(self.problem), self.fitted, self.included)

    def _training_positions(self, statistics: Statistics) -> Array:
        """−1 for a new curve. A training curve is known by its mark, so it keeps its p-value when scored again."""
        if statistics is self.problem.statistics:
            return np.arange(statistics.n_curves)
        (order, rising), marks = self._training_marks, self._marks(statistics)
        place = np.searchsorted(rising, marks * (1 - 1e-9)).clip(max=len(order) - 1)
        return np.where(np.isclose(rising[place], marks, rtol=1e-9, atol=0), order[place], -1)

    @cached_property
    def _training_marks(self) -> tuple[Array, Array]:
        marks = self._marks(self.problem.statistics)
        return np.argsort(marks), np.sort(marks)

    def _marks(self, statistics: Statistics) -> Array:
        return statistics.sums_of_squares() + latents(statistics, self.estimate.parameters, JOINT).distance

    def parameters(self, name: str) -> Parameters:
        """The fit from which this reference measures, as variances, on its principal axes."""
        if self.is_normal(name):
            return self.estimate.parameters.rescaled(self.normal.score_factor, self.normal.noise_factor)
        scores, noise = (
            np.exp(self.fitted.nulls.by_test[test].centre) for test in (reference.SCORES, reference.RESIDUALS)
        )
        typical = self.fitted.scatter.apply(self.fitted.parameters)
        return aligned(self.problem.space.basis, typical).rescaled(scores, noise)

    def reasons(self, name: str, problem: Problem, verdict: Verdict, flagged: Array) -> Array:
        parameters, space = self.parameters(name), self.problem.space
        words = reasons(problem.statistics, parameters, space.basis.gram, verdict, flagged)
        for sample in problem.samples_of(np.flatnonzero(flagged)):
            words[sample.chosen] = reasons_in_rows(sample, parameters, verdict, words)
        return words

    def departing_outcomes(self, name: str, problem: Problem) -> Array:
        parameters, everyone = self.parameters(name), np.arange(len(problem.curves))
        return np.concatenate([departing_outcome(sample, parameters) for sample in problem.samples_of(everyone)])

    def departure(self, one: Problem, outcome: Outcome, grid: Array, reason: str) -> Departure:
        space, parameters, sample = outcome.space, self.parameters("auto"), one.sample_of(np.arange(1))
        rows, shown = sample.places[departing_points(sample, parameters, reason)], one.curves
        rows, own = rows[outcome_codes(shown)[rows] == outcome.code], outcome_codes(one.fitted) == outcome.code
        design, parameters = space.design(grid), outcome.part_of(parameters)
        errors = one.fitted.errors
        errors = None if errors is None or not own.any() else np.median(errors[own], keepdims=True)
        noise = parameters.noise_variance * one.noise.at_times(outcome, grid, errors)
        spread = space.scale * np.sqrt(np.sum((design @ parameters.coefficients[:, 1:]) ** 2, axis=1) + noise)
        center = space.values(design, parameters.means(one.statistics.covariates[0]))
        times = space.axis.convert(shown.times[rows], shown.axis)
        return Departure(center, spread, times, (shown.values / sizes_of(shown))[rows])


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
