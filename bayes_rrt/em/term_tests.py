"""Score tests of whole terms.

The model is refitted without the term. Each curve's contribution to the term's score, cleared of what the other
terms would take up, is one independent vector, and the statistic is the squared length of their sum. Smooth
directions count most, so that few curves still have power. Its variance comes from the contributions, as in the
sandwich. In a small sample a χ² distribution would be far too wide for that, so we take the scaled χ² with the first
three moments that the statistic has when the contributions' signs are flipped at random.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._support import Array, frozen, special
from ..core.basis import Basis
from ..core.likelihood import Moments
from ..core.parameters import Parameters
from ..core.penalty import free_coordinates, stiffness
from ..core.terms import leverages
from .solver import Objective, solve

_DIRECTIONS = 5.0  # how many of each effect's smoothest count, in all


class TermTest(NamedTuple):
    statistic: float
    df: float
    p_value: float


class _Scores(NamedTuple):
    """Of the included curves, under the null hypothesis."""

    contributions: Array  # (curves, p): to the mean's score
    inflation: Array  # for each curve's leverage

    def test(self, design: Array, directions: Array) -> TermTest:
        """``design`` is (curves, 1 + q), and ``directions`` lie among the flattened coefficients."""
        stacked = directions.reshape(self.contributions.shape[1], design.shape[1], -1)
        used = np.flatnonzero(stacked.any(axis=(0, 2)))
        vectors = sum(design[:, [k]] * (self.contributions @ stacked[:, k]) for k in used)
        return _matched(np.asarray(vectors), self.inflation)


def term_test(
    basis: Basis, objective: Objective, fitted: Parameters, own: Array, permutations: int, seed: int
) -> TermTest:
    """``own`` marks the term's columns. With ``permutations``, the p-value comes from shuffling them."""
    included, (null_objective, null) = objective.statistics.included, _without(objective, fitted, own)
    design, own = np.column_stack([np.ones(len(included)), objective.statistics.covariates]), np.append(False, own)
    parts = null_objective.statistics.parts()
    contributions = np.vstack([Moments.of(part, null, objective.tails).mean_gradients for part in parts])
    scores = _Scores(contributions[included], (1 - leverages(design[included][:, ~own][:, 1:])).clip(1e-3) ** -0.5)

    smoothing = objective.penalty._replace(smoothing=null_objective.penalty_at(null).smoothing[:1]).alphas
    information, constant = _information(null_objective, null, design), np.append(False, objective.penalty.constant)
    tested, cleared = _directions(basis, information, smoothing, constant, own)
    found = scores.test(design[included], cleared)
    if not permutations:
        return found
    return found._replace(p_value=_permuted(scores, design[included], own, tested, permutations, seed))


def _directions(basis: Basis, information: Array, smoothing: Array, constant: Array, own: Array) -> tuple[Array, Array]:
    """The term's, weighted by their smoothness: as they are, and cleared of the other terms."""
    tested, others = (
        np.kron(np.eye(basis.size), np.eye(len(own))[:, columns]) @ free_coordinates(basis.edges, constant[columns])
        for columns in (own, ~own)
    )
    nuisance = others.T @ (information + stiffness(basis.roughness, smoothing)) @ others
    cleared = tested - others @ np.linalg.lstsq(nuisance, others.T @ information @ tested)[0]
    roughness = tested.T @ np.kron(basis.roughness, np.eye(len(own))) @ tested
    emphasis = _emphasis(cleared.T @ information @ cleared, roughness, _DIRECTIONS * own.sum() * len(basis.blocks))
    return tested @ emphasis, cleared @ emphasis


def _permuted(scores: _Scores, design: Array, own: Array, directions: Array, permutations: int, seed: int) -> float:
    """The p-value from shuffling what the other terms do not explain of this one."""
    rng, rest, inverse = np.random.default_rng(seed), design[:, ~own], np.linalg.pinv(design[:, ~own])
    unexplained = design - rest @ (inverse @ design)
    orders = chain([np.arange(len(design))], (rng.permutation(len(design)) for _ in range(permutations)))
    shuffled = (unexplained[order] for order in orders)
    p_values = np.array([scores.test(one - rest @ (inverse @ one), directions).p_value for one in shuffled])
    return float(np.mean(p_values <= p_values[0] * (1 + 1e-9)))


def _without(objective: Objective, fitted: Parameters, own: Array) -> tuple[Objective, Parameters]:
    statistics, penalty = objective.statistics, objective.penalty
    packed = statistics.packed._replace(covariates=frozen(statistics.packed.covariates[~own]))
    relative = np.ascontiguousarray(penalty.relative[:, np.append([True, True], ~own)])
    penalty = penalty._replace(effects=penalty.effects[~own], constant=penalty.constant[~own], relative=relative)
    null = replace(objective.roughly(1e-7), statistics=replace(statistics, packed=packed), penalty=penalty)
    return null, solve(null, fitted._replace(effects=np.ascontiguousarray(fitted.effects[:, ~own]))).parameters


def _information(objective: Objective, parameters: Parameters, design: Array) -> Array:
    """About the flattened coefficients of the mean and the effects, with the scores integrated out."""
    found, p, size = Moments.of(objective.statistics, parameters), len(parameters.coefficients), design.shape[1]
    blocks = np.empty((p, size, p, size))
    for a in range(size):
        for b in range(a + 1):
            block = found.mean_information(design[:, a] * design[:, b])
            blocks[:, a, :, b] = blocks[:, b, :, a] = block
    return blocks.reshape(p * size, -1)


def _emphasis(information: Array, roughness: Array, directions: float) -> Array:
    """A root of (information + α · roughness)⁻¹, at the α that leaves so many degrees of freedom."""
    size, rough = np.trace(information), np.trace(roughness)
    balance = 1e-3 * size / rough if rough > 1e-6 else 0.0
    root = np.linalg.inv(np.linalg.cholesky(information + balance * roughness + 1e-12 * size * np.eye(len(roughness))))
    shares, vectors = np.linalg.eigh(root @ (balance * roughness) @ root.T)
    shares = shares.clip(0, 1 - 1e-9)
    totals = 1 - shares + np.geomspace(1e-6, 1e8, 141)[:, None] * shares
    total = totals[np.argmin(np.abs(np.sum((1 - shares) / totals, axis=1) - directions))]
    return root.T @ vectors / np.sqrt(total)


def _matched(vectors: Array, inflation: Array) -> TermTest:
    total, vectors = np.sum(vectors.sum(axis=0) ** 2), vectors * inflation[:, None]
    lengths, scatter = np.sum(vectors**2, axis=1), vectors.T @ vectors
    variance = 2 * (np.sum(scatter**2) - lengths @ lengths)
    reach = np.sum(vectors @ scatter * vectors, axis=1)
    skew = 8 * (np.sum(scatter @ scatter * scatter) - 3 * lengths @ reach + 2 * np.sum(lengths**3))
    if not variance > 1e-12 * lengths.sum() ** 2:  # one curve carries it all
        return TermTest(0.0, 1.0, 1.0)
    df = float(np.clip(8 * variance**3 / max(skew, 1e-100) ** 2, 1, 10 * vectors.shape[1]))
    statistic = max(df + (total - lengths.sum()) * math.sqrt(2 * df / variance), 0.0)
    return TermTest(float(statistic), df, float(special.chdtrc(df, statistic)))
