"""The level of subjects in the PyMC graph. core/nested.py has the model.

Here the loadings are those within subjects. A subject's part of the scores is L times a standard Normal vector, for a
lower triangular L with Student-t entries. A prior on the total loadings would inflate the variance between subjects,
by a degree of freedom for each coefficient. The loadings may rotate freely, so L belongs to a fixed rotation of them.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._support import Array
from ..core.nested import MORE_DEGREES
from ..core.parameters import Parameters
from ..data.ragged import curve_of_rows
from ..errors import DataError
from ..observation.points import Divisions, Points
from ..observation.problem import Problem
from . import plain
from .observed import Observed, Unknowns
from .prior import SHARE_DEGREES


def check_combination(problem: Problem, latent: str, has_tails: bool) -> None:
    if not problem.direct.all() or type(problem.points) is not Points:
        cure = "Use fit, whose bands and tests respect the subjects."
        raise DataError(f"sample and build do not combine subject= with family=, limits= or robust_points=True. {cure}")
    if latent == "none" and has_tails:
        raise DataError("With subject=, the graph cannot integrate out the weights. Use latent='weights'.")


def within_subjects(whole: Parameters, share: Array) -> tuple[Parameters, Array]:
    """The estimate with the loadings within subjects, and LLᵀ; both a little way from their bounds."""
    values, vectors = np.linalg.eigh(share)
    values, coefficients = values.clip(0.02, 0.995), whole.coefficients.copy()
    coefficients[:, 1:] = coefficients[:, 1:] @ (vectors * np.sqrt(1 - values)) @ vectors.T
    return whole._replace(coefficients=coefficients), (vectors * values / (1 - values)) @ vectors.T


def add_levels(loadings: Any, gram: Array, start: Parameters, odds: Array, nu: Any) -> tuple[Any, Any]:
    """L in the loadings' own rotation, and the subjects' weights. ``nu`` is None for the Normal model."""
    model, d = pm.modelcontext(None), start.n_components
    weights = pt.ones(len(model.coords["subject"]), dtype="float64")
    if nu is not None:
        weights = pm.Gamma("subject_weight", (nu + MORE_DEGREES) / 2, (nu + MORE_DEGREES) / 2, dims="subject")
    if not d:
        return pt.zeros((0, 0)), weights
    lower, own = np.tril_indices(d), start.coefficients[:, 1:]
    model.add_coords({"factor_entry": np.arange(len(lower[0])), "subject_component": np.arange(d)})
    entries = pm.CustomDist(
        "factor_entries",
        dist=lambda size: pm.StudentT.dist(SHARE_DEGREES, size=size),
        support_point=lambda *_: pt.as_tensor(np.linalg.cholesky(odds)[lower]),
        shape=lower[0].shape,
        dims="factor_entry",
        class_name="StudentT",
    )
    overlaps = pt.dot(loadings.T, np.linalg.pinv(own.T @ gram @ own).dot(own.T @ gram).T)  # I at the start
    turned = pt.linalg.solve(pt.linalg.cholesky(overlaps.T @ overlaps).T, pt.zeros((d, d))[lower].set(entries))
    return pm.Deterministic("subject_factor", overlaps @ turned, dims=("component", "subject_component")), weights


@dataclass(frozen=True, eq=False)
class ObservedBySubject(Observed):
    levels: tuple[Any, Any]  # from add_levels

    @property
    def _subjects(self) -> Array:
        assert self.problem.statistics.subjects is not None
        return self.problem.statistics.subjects

    def scores(self, columns: Any, weight: Any) -> Any:
        """For the textbook form: standardised variables at both levels, and the scores that they give."""
        factor, of_subjects = self.levels
        shared = pm.Normal("subject_z", 0.0, of_subjects[:, None] ** -0.5, dims=("subject", "component"))
        own = pm.Normal("curve_z", 0.0, weight[:, None] ** -0.5, dims=("curve", "component"))
        return pm.Deterministic("z", (shared @ factor.T)[self._subjects] + own, dims=("curve", "component"))

    def _units(self) -> tuple[str, Array]:
        return "subject", self._subjects[curve_of_rows(self.problem.curves)]

    def _further(self, add_positive: Any) -> list[Any]:
        return list(self.levels)

    def _new_scores(self, weight: Any, *levels: Any) -> Any:
        (factor, of_subjects), count = levels, self._subjects.max() + 1
        shared = pm.Normal.dist(0.0, of_subjects[:, None] ** -0.5, shape=(count, self.d))
        return (shared @ factor.T)[self._subjects] + super()._new_scores(weight)

    def _log_density(self, unknowns: Unknowns, *levels: Any) -> Any:
        """Of each subject, given the weights."""
        problem, statistics, (columns, noise_sd, *_) = self.problem, self.problem.statistics, unknowns
        sizes, counted = statistics.sizes, np.flatnonzero(statistics.included)
        weights = (unknowns.given_weights or [pt.ones(len(sizes), dtype="float64")])[0]
        if problem.weighs_points:
            rows = problem.recorded_rows(dense=True)
            inner, jacobians = plain.inner_of_rows(rows, columns, self.d, noise_sd, Divisions.whole(rows))
        else:
            inner, jacobians = plain.inner_from_features(statistics, columns, noise_sd), sizes * pt.log(noise_sd)
        by_curve = 0.5 * sizes * pt.log(weights / (2 * math.pi * problem.space.scale**2)) - jacobians
        by_curve += problem.transform_jacobians(problem.direct)
        (factor, of_subjects), size = levels, self.d + 1
        rest, log_determinants = plain.with_scores_added(inner, self.d, 1.0)
        totals = pt.zeros((self._subjects.max() + 1, size**2))[self._subjects[counted]]
        totals = totals.inc((weights[:, None] * rest.reshape((-1, size**2)))[counted])
        shared = pt.eye(size)[1:, 1:].set(factor)
        totals = pt.dot(totals, pt.linalg.kron(shared, shared)).reshape((-1, size, size))
        rest, by_subject = plain.with_scores_added(totals, self.d, of_subjects)
        density, by_curve = -0.5 * (by_subject + rest[:, 0, 0]), by_curve - 0.5 * log_determinants
        return density[self._subjects[counted]].inc(by_curve[counted])
