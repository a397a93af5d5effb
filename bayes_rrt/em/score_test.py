"""A score test of a term's smoothest modes.

The model is refitted without the term. Each curve's contribution to the term's score, cleared of what the other terms
would take up, is one independent vector. A Wald test of the same modes rejects a quarter of true nulls with 20 short
curves, since the components that were fitted with the term make its residuals look too small.

A large effect becomes a component of that refit. So the modes depend on the times alone, and the contributions are
standardised by their own scatter, which a component cannot change. The smoothest modes also have a test of their
own, in which each is taken given the rougher ones, as in Roy's step-down test. That gives few curves some power.

With subjects, the refit is the nested one, and the contributions are summed by subject.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._support import Array, linalg, special
from ..core.basis import Basis
from ..core.clusters import ClusteredDesign
from ..core.likelihood import Moments
from ..core.nested import roots_of
from ..core.parameters import Parameters
from ..core.penalty import free_coordinates
from ..core.statistics import Statistics
from ..core.terms import leverages
from .leverage import regression_information, regression_stiffness, regressors
from .nesting import Regression, fit_levels
from .sandwich import symmetric_root
from .solver import Objective, solve

_TIMES_A_SPAN = 8
_MOST_MODES = 12  # of each effect
_DF_A_MODE = 4  # with more modes than that allows, a small group's few curves fill them all
_SMOOTH_MODES = 4  # the most that count as the smoothest, with twice as many degrees of freedom for each
_HALF_WEIGHT = 2  # the mode that counts half as much as the smoothest


class Hypothesis(NamedTuple):
    columns: Array  # (q,): marks the term's effects
    outcomes: list[int]
    allows_constant: bool  # whether the null is an effect that does not change with time, or none at all
    residual_df: float  # behind the covariance of the effects

    @property
    def size(self) -> int:
        """How many functions are tested."""
        return int(self.columns.sum()) * len(self.outcomes)

    def cells(self, basis: Basis) -> Array:
        """(p, q): marks their coefficients among the effects."""
        rows = np.repeat(np.isin(range(len(basis.blocks)), self.outcomes), np.diff(basis.edges))
        return np.outer(rows, self.columns)

    def nearest_null(self, basis: Basis, statistics: Statistics) -> Array:
        """(p, p): takes an effect's coefficients to zero, or to those of its average over the observations."""
        counts = statistics.gram.sum(axis=0)
        averages = [np.tile(counts[rows] / counts[rows].sum(), (len(counts[rows]), 1)) for rows in basis.slices]
        return self.allows_constant * linalg.block_diag(*averages)

    def design(self, basis: Basis, statistics: Statistics) -> Array:
        """(times, p): takes them to the effect's departure from the null, over each tested outcome's domain."""
        designs = []
        for code, block in enumerate(basis.blocks):
            steps = np.arange(_TIMES_A_SPAN * (len(block.breaks) - 1) + 1) / _TIMES_A_SPAN
            positions = np.interp(steps, range(len(block.breaks)), block.breaks)
            designs.append(block.design(positions if code in self.outcomes else positions[:0]))
        return linalg.block_diag(*designs) @ (np.eye(basis.size) - self.nearest_null(basis, statistics))


@dataclass(frozen=True, eq=False)
class NullScores:
    """Of the included curves."""

    gradients: Array  # (curves, p): their contributions to the mean's score
    design: Array  # (curves, 1 + q)
    own: Array  # marks the term's columns of that
    directions: Array  # (p, 1 + q, modes): from a curve's gradient and its row of the design to its contributions
    weights: Array  # of the smoothest modes
    departures: Array  # (curves, times): from the mean, bounded for outlying curves
    clustered: ClusteredDesign | None

    @classmethod
    def of(cls, basis: Basis, objective: Objective, fitted: Parameters, hypothesis: Hypothesis) -> Self:
        statistics, included = objective.statistics, objective.statistics.included
        null, share = _refitted(basis, objective, fitted, hypothesis)
        found, clustered = Moments.of(statistics, null), None
        if share is None:
            parts = [Moments.of(part, null, objective.tails).mean_gradients for part in statistics.parts()]
            gradients, information = np.vstack(parts), regression_information(statistics, found)
        else:
            regression = Regression.of(statistics, null, roots_of(share))
            gradients, information = regression.mean_gradients, regression.information
            clustered = ClusteredDesign.of(statistics.subset(np.flatnonzero(included)), share)
        directions = _directions(basis, objective, null, hypothesis, information)
        ranks = np.arange(directions.shape[2]) // hypothesis.size
        ranks = ranks[ranks < min(hypothesis.residual_df / (2 * _DF_A_MODE * hypothesis.size), _SMOOTH_MODES)]
        weights = 1 / (1 + (ranks / _HALF_WEIGHT) ** 2)
        # Under its whole weight, a small group that lies far out would vanish.
        at_times = hypothesis.design(basis, statistics)
        departures = (found.mean_gradients / np.sqrt(found.weights)[:, None])[included]
        departures = departures @ (_pseudo_inverse(found.mean_information()) @ at_times.T)
        own = np.append(False, hypothesis.columns)
        design = regressors(statistics)[included]
        return cls(gradients[included], design, own, directions, weights, departures, clustered)

    def tests(self) -> list[tuple[float, float]]:
        """The p-value and its degrees of freedom: for the smoothest modes, and for all."""
        if self.clustered is None:
            inflation = (1 - leverages(self.design[:, ~self.own][:, 1:])).clip(1e-3) ** -0.5
        else:
            inflation = self.clustered.kept_variance(self.own) ** -0.5
        return [_by_sign_flips(vectors, inflation) for vectors in self._contributions(self.design)]

    def permuted(self, permutations: int, seed: int) -> Array:
        """(3, 1 + permutations): those two statistics and the largest correlation over time, the observed ones first.

        What is shuffled is the part of the term that the other terms do not explain.
        """
        others, rng = np.linalg.qr(self.design[:, ~self.own])[0], np.random.default_rng(seed)

        def unexplained(columns: Array) -> Array:
            return columns - others @ (others.T @ columns)

        term, departures = unexplained(self.design[:, self.own]), unexplained(self.departures)
        departures /= np.linalg.norm(departures, axis=0).clip(1e-300)
        statistics, design = np.empty((3, 1 + permutations)), np.zeros_like(self.design)
        for k in range(1 + permutations):
            design[:, self.own] = shuffled = unexplained(self._shuffled(term, rng) if k else term)
            squares = [np.sum(vectors.sum(axis=0) ** 2) for vectors in self._contributions(design)]
            correlations = np.sum((np.linalg.qr(shuffled)[0].T @ departures) ** 2, axis=0)
            statistics[:, k] = *squares, correlations.max()
        return statistics

    def _shuffled(self, term: Array, rng: np.random.Generator) -> Array:
        """With subjects: their averages are shuffled among them, and the signs of each one's departures are flipped."""
        if self.clustered is None:
            return rng.permutation(term)
        clusters = self.clustered.clusters
        present, codes = np.unique(clusters.codes, return_inverse=True)
        means = clusters.means(term)[present]
        return rng.permutation(means)[codes] + rng.choice([-1, 1], (len(present), 1))[codes] * (term - means[codes])

    def _contributions(self, design: Array) -> tuple[Array, Array]:
        """(curves, modes), standardised: to the smoothest modes, each given the rougher of those; and to all."""
        used = np.flatnonzero(design.any(axis=0))
        vectors = np.sum([design[:, [k]] * (self.gradients @ self.directions[:, k]) for k in used], axis=0)
        vectors = vectors if self.clustered is None else self.clustered.clusters.sums(vectors)
        smooth = np.linalg.qr(vectors[:, : len(self.weights)][:, ::-1])[0][:, ::-1]
        return smooth * np.sqrt(self.weights), np.linalg.qr(vectors)[0]


def _refitted(
    basis: Basis, objective: Objective, fitted: Parameters, hypothesis: Hypothesis
) -> tuple[Parameters, Array | None]:
    """With the term held at the null; and the subjects' share. σ² is held too: on rounded values it could collapse."""
    own, statistics, penalty = hypothesis.columns, objective.statistics, objective.penalty
    nearest = hypothesis.nearest_null(basis, statistics) @ fitted.effects
    effects = np.where(hypothesis.cells(basis), nearest, fitted.effects)
    relative = np.ascontiguousarray(penalty.relative[:, np.append([True, True], ~own)])
    penalty = penalty._replace(effects=penalty.effects[~own], constant=penalty.constant[~own], relative=relative)
    rest = statistics.less_effects(own, effects[:, own])
    without = replace(objective.roughly(1e-7), statistics=rest, penalty=penalty, noise_fixed=True)
    null = solve(without, fitted._replace(effects=np.ascontiguousarray(effects[:, ~own]))).parameters
    null, share = (null, None) if statistics.subjects is None else fit_levels(without.roughly(1e-5), null)[:2]
    effects[:, ~own] = null.effects if null.effects.size else 0.0
    return null._replace(effects=effects), share


def _directions(
    basis: Basis, objective: Objective, null: Parameters, hypothesis: Hypothesis, information: Array
) -> Array:
    """They take the score to the modes of the term's estimate after one unpenalised step, the smoothest first."""
    tested = np.pad(hypothesis.cells(basis), [(0, 0), (1, 0)])
    free = free_coordinates(basis.edges, np.append(False, objective.penalty.constant))
    is_own, penalty = free[tested.ravel()].any(axis=0), regression_stiffness(objective, null)
    own, others = free[:, is_own], free[:, ~is_own]

    def cleared(matrix: Array) -> Array:
        return own - others @ np.linalg.lstsq(others.T @ (matrix + penalty) @ others, others.T @ matrix @ own)[0]

    gram = regression_information(objective.statistics) / null.noise_variance
    root = symmetric_root(own.T @ gram @ cleared(gram))  # without the negative eigenvalues that rounding leaves
    gram = root @ root + 1e-12 * np.trace(gram) * np.eye(len(root))
    differences = linalg.block_diag(*(np.diff(np.eye(block.size), axis=0) for block in basis.blocks))
    steps = own.T @ np.kron(differences.T @ differences, np.eye(tested.shape[1])) @ own  # 0 for constants alone
    shares, modes = linalg.eigh(gram, gram + steps * np.trace(gram) / max(np.trace(steps), 1.0))
    modes = modes[:, shares > 1e-6][:, ::-1]  # the times cannot show the rest
    count = min(math.ceil(hypothesis.residual_df / (_DF_A_MODE * hypothesis.size)), _MOST_MODES) * hypothesis.size
    modes = modes[:, hypothesis.size * hypothesis.allows_constant :]
    modes = modes[:, : min(count, int(objective.statistics.n_included))]
    efficient = cleared(information)
    return (efficient @ _pseudo_inverse(own.T @ information @ efficient) @ gram @ modes).reshape(*tested.shape, -1)


def _pseudo_inverse(information: Array) -> Array:
    return np.linalg.pinv(information, 1e-11, hermitian=True)


def _by_sign_flips(vectors: Array, inflation: Array) -> tuple[float, float]:
    """For the squared length of their sum. In a small sample its usual χ² distribution would be far too wide.

    So we take the scaled χ² with the first three moments that it has when the signs are flipped at random.
    """
    total, vectors = np.sum(vectors.sum(axis=0) ** 2), vectors * inflation[:, None]
    lengths, scatter = np.sum(vectors**2, axis=1), vectors.T @ vectors
    variance = 2 * (np.sum(scatter**2) - lengths @ lengths)
    reach = np.sum(vectors @ scatter * vectors, axis=1)
    skew = 8 * (np.sum(scatter @ scatter * scatter) - 3 * lengths @ reach + 2 * np.sum(lengths**3))
    if not variance > 1e-12 * lengths.sum() ** 2:  # one curve carries it all
        return 1.0, 1.0
    df = float(np.clip(8 * variance**3 / max(skew, 1e-100) ** 2, 1, 10 * vectors.shape[1]))
    return float(special.chdtrc(df, max(df + (total - lengths.sum()) * math.sqrt(2 * df / variance), 0.0))), df
