"""``result.between`` and ``result.within``: how subjects differ, and how the curves of one subject do."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._display import Overview, Shown
from .._docstrings import documented
from .._support import Array, frozen, pd
from ..core.clusters import Clusters
from ..core.nested import Nested, Products, roots_of
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..data.ids import positions_of
from ..errors import DataError, FitWarning, warn
from ..limits import check_probability
from ..outliers.levels import Scales, Units
from ..outliers.reasons import reasons
from ..outliers.reference import MIN_CURVES, FittedReference
from .flags import outlier_columns


@dataclass(frozen=True, eq=False)
class Siblings:
    curves: Curves  # the training curves
    statistics: Statistics  # in which those count that tell of their subjects
    parameters: Parameters
    share: Array

    @cached_property
    def training(self) -> Nested:
        return Nested.at(self.statistics, self.parameters, self.share)

    def known_subjects(self, curves: Curves) -> Array:
        """For each subject of ``curves``, its position among the training subjects, or −1. Unnamed ones are new."""
        if curves._subjects is None or self.curves._subjects is None:
            return np.full(len(curves), -1)
        return positions_of(curves._subjects.labels, self.curves._subjects.labels)

    def known_curves(self, curves: Curves) -> Array:
        """Likewise for each curve, by its id and its subject."""
        positions = positions_of(curves.ids, self.curves.ids)
        same = self.training.clusters.codes[positions] == self.known_subjects(curves)[_codes(curves)]
        return np.where(same, positions, -1)

    def with_curves(self, curves: Curves, statistics: Statistics) -> Nested:
        """These curves and subjects come first, and then their siblings. A known curve replaces its training copy."""
        if curves is self.curves:
            return self.training
        training, known, again = self.training, self.known_subjects(curves), self.known_curves(curves)
        new_codes = np.full(training.clusters.size, -1)
        new_codes[known[known >= 0]] = np.flatnonzero(known >= 0)
        codes = new_codes[training.clusters.codes]
        siblings = np.setdiff1d(np.flatnonzero(codes >= 0), again)
        inner = np.concatenate([Products.of(statistics, self.parameters).inner, training.inner[siblings]])
        sizes, codes = np.append(statistics.sizes, training.sizes[siblings]), np.append(_codes(curves), codes[siblings])
        counted = np.append(np.where(again < 0, True, training.counted[again]), training.counted[siblings])
        return Nested.of(inner, sizes, Clusters(codes), counted, self.parameters.nu, roots_of(self.share))


def _codes(curves: Curves) -> Array:
    return np.arange(len(curves)) if curves._subjects is None else curves._subjects.codes


@documented("curves : Curves, optional\n    New curves with their subjects. The training curves by default.")
@dataclass(frozen=True, eq=False, repr=False)
class Level(Shown):
    """One level of a result with subjects. ``between`` has a row for each subject, and ``within`` for each curve.

    The two covariances add up to the result's own.

    >>> len(nested.between.scores()), len(nested.within.scores())
    (47, 329)
    """

    _result: Any
    _between: bool

    @property
    def _share(self) -> Array:
        """This level's, in the scatter of the scores."""
        between = self._result._estimate.share
        return between if self._between else np.eye(len(between)) - between

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """The eigenvalues, and the rotation from the result's components to this level's."""
        result, roots = self._result, np.sqrt(self._result.eigenvalues)
        values, vectors = np.linalg.eigh(np.outer(roots, roots) * self._share)
        signs = np.where(result._problem.space.basis.sign_contrast @ result._axes[1] @ vectors < 0, -1.0, 1.0)
        return values[::-1].clip(0), (vectors * signs)[:, ::-1]

    @property
    def eigenvalues(self) -> Array:
        """(n_components,), falling. Those of directions in which this level does not vary are next to 0."""
        return frozen(self._axes[0])

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of this level's variance."""
        return frozen(self._axes[0] / max(self._axes[0].sum(), 1e-300))

    def components(self, t: Any, derivative: int = 0, *, outcome: Any = None) -> Array:
        """The main ways of varying at this level, orthonormal over the domain.

        Returns ndarray, shape (n_times, n_components)

        >>> nested.between.components([6, 18]).shape
        (2, 3)
        """
        return self._result.components(t, derivative, outcome=outcome) @ self._axes[1]

    def covariance(self, s: Any, t: Any, *, outcome: Any = None, outcomes: Any = None) -> Array:
        """This level's part of the result's covariance.

        Returns ndarray, shape (len(s), len(t))

        >>> parts = [level.covariance([6], [9]) for level in (nested.between, nested.within)]
        >>> np.allclose(sum(parts), nested.covariance([6], [9]))
        True
        """
        left, right = self._result._loadings_at(s, t, outcome, outcomes)
        return left @ self._share @ right.T

    def scores(self, curves: Curves | None = None) -> pd.DataFrame:
        """A subject's departure from the mean, or a curve's from its subject, is ``components(t) @ row``.

        Returns DataFrame
            Indexed by subject or by id, with a column for each component.

        >>> nested.between.scores().shape
        (47, 3)
        """
        result, problem = self._result, self._problem_of(curves)
        found = result._siblings.with_curves(problem.curves, result._for_predictions(problem))
        index = self._index(problem.curves)
        scores = found.subject_scores
        if not self._between:
            scores = found.borrowing().scores[: len(index)] - scores[problem.curves._subjects.codes]
        scores = scores * np.sqrt(result.eigenvalues) @ self._axes[1]
        return pd.DataFrame(scores, index, pd.RangeIndex(result.n_components, name="component"))

    def outliers(self, curves: Curves | None = None, fdr: float = 0.05) -> pd.DataFrame:
        """The subjects against one another, or each curve against the other curves of its subject.

        Returns DataFrame
            Most outlying first, with the columns of the result's own table. ``reason`` is "magnitude" for too much of
            a leading pattern, and otherwise "shape", which includes scatter. Subjects also have ``n_curves``. Curves
            have their ``subject``, and ``n_siblings``: the other curves that they were judged against.

        >>> nested.within.outliers().columns[:4].tolist()
        ['subject', 'n_siblings', 'n_obs', 'weight']
        """
        check_probability(fdr, "fdr")
        self._result._problem.outcomes.check_noisy(f"{self._name}.outliers()")
        problem, n_known = self._problem_of(curves), self._training.statistics.n_included
        if n_known < MIN_CURVES:
            warn(f"Under {MIN_CURVES} {self._noun}s cannot show what is typical, so flags are unreliable.", FitWarning)
        curves, index = problem.curves, self._index(problem.curves)
        found = self._judging.with_curves(curves, problem.statistics)
        units, codes, own = self._units(found), found.clusters.codes[: len(curves)], slice(len(index))
        counts = np.bincount(found.clusters.codes, found.counted).astype(int)
        if self._between:
            known, columns = self._judging.known_subjects(curves), {"n_curves": np.bincount(found.clusters.codes)}
            n_obs, weights = np.bincount(found.clusters.codes, found.sizes).round().astype(int), found.weights.subjects
        else:
            known, n_obs, weights = self._judging.known_curves(curves), curves.n_obs, found.weights.curves[own]
            columns = {"subject": curves.subjects, "n_siblings": counts[codes] - found.counted[own]}
        units = units._replace(statistics=units.statistics.subset(np.arange(len(index))))
        verdict = units.verdict(self._reference, n_known, known < 0)
        columns |= outlier_columns(n_obs, units.latents, verdict.log_p, fdr) | {"weight": weights}
        columns["reason"] = reasons(units.statistics, units.parameters, units.gram, verdict, columns["outlier"])
        return pd.DataFrame(columns, index).iloc[np.lexsort((-columns["distance"], verdict.log_p))]

    @property
    def plot(self) -> Any:
        """The figures, which :class:`~bayes_rrt.results.level_plots.LevelPlots` lists."""
        from .level_plots import LevelPlots

        return LevelPlots(self)

    @property
    def _name(self) -> str:
        return "between" if self._between else "within"

    @property
    def _noun(self) -> str:
        return "subject" if self._between else "curve"

    def _problem_of(self, curves: Curves | None) -> Any:
        if (problem := self._result._on(curves)).curves._subjects is None:
            raise DataError(f"These curves have no subjects, which {self._name} needs. Make them with subject=.")
        return problem

    def _index(self, curves: Curves) -> pd.Index:
        assert curves._subjects is not None
        return curves._subjects.labels if self._between else curves.ids

    @cached_property
    def _judging(self) -> Siblings:
        """Under the fit from which the flags come."""
        estimate, problem = self._result._estimate.judging, self._result._problem
        return Siblings(problem.curves, problem.statistics, estimate.parameters, estimate.share)

    @cached_property
    def _scales(self) -> Scales:
        return Scales.learn(self._judging.training)

    def _units(self, found: Nested) -> Units:
        loadings = self._judging.parameters.coefficients[:, 1:]
        gram = loadings.T @ self._result._problem.space.basis.gram @ loadings
        return (Units.subjects if self._between else Units.curves)(found, self._scales, gram)

    @cached_property
    def _training(self) -> Units:
        return self._units(self._judging.training)

    @cached_property
    def _reference(self) -> FittedReference:
        return self._training.reference()

    def _overview(self) -> Overview:
        table = pd.DataFrame({"eigenvalue": self.eigenvalues, "share": self.explained_variance_ratio})
        tables = [("Components", table.rename_axis(columns="component"))]
        return Overview.of(f"Variation {self._name} subjects", [], tables)
