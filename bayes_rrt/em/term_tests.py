"""Score tests of whole terms.

The model is refitted without the term. Each curve's pull on the term's coefficients, cleared of what the other
terms would take up, is one independent vector, and the statistic is the squared length of their sum. Smooth
directions count most, so that few curves still have power. Its variance comes from the pulls themselves, as in the
sandwich. In a small sample a χ² law would be far too wide for that, so we take the χ² law that has the first three
moments which the statistic has when the pulls' signs are flipped at random.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._support import Array, frozen, special
from ..core.basis import Basis
from ..core.information import Information
from ..core.likelihood import curve_gradients
from ..core.parameters import Parameters
from ..core.penalty import free_coordinates
from ..core.terms import leverages
from .solver import Objective, solve

_DIRECTIONS = 5.0  # how many of each effect's smoothest count, in all


class TermTest(NamedTuple):
    statistic: float
    df: float
    p_value: float


def term_test(
    basis: Basis, objective: Objective, fitted: Parameters, own: Array, permutations: int, seed: int
) -> TermTest:
    """``own`` marks the term's columns. With ``permutations``, the p-value comes from shuffling them."""
    counted, p = objective.statistics.counted, basis.size
    null_objective, null = _without(objective, fitted, own)
    width = null.columns.shape[1]
    parts = null_objective.statistics.parts()
    pulls = np.vstack([curve_gradients(part, null, objective.law)[:, :-1:width] for part in parts])[counted]
    known = np.column_stack([np.ones(len(counted)), objective.statistics.covariates])
    information = _information(null_objective, null, known)
    known, own, constant = known[counted], np.append(False, own), np.append(False, objective.penalty.constant)

    def coordinates(columns: Array) -> Array:
        return np.kron(np.eye(p), np.eye(len(own))[:, columns]) @ free_coordinates(p, constant[columns])

    tested, others = coordinates(own), coordinates(~own)
    strengths = np.append(null_objective.penalty_at(null).strengths[0], objective.penalty.effects)
    nuisance = others.T @ (information + np.kron(basis.roughness, np.diag(2 * strengths))) @ others
    cleared = tested - others @ np.linalg.lstsq(nuisance, others.T @ information @ tested)[0]
    roughness = tested.T @ np.kron(basis.roughness, np.eye(len(own))) @ tested
    emphasis = _emphasis(cleared.T @ information @ cleared, roughness, _DIRECTIONS * own.sum())
    inflation = (1 - leverages(known[:, ~own][:, 1:])).clip(1e-3) ** -0.5

    def against(columns: Array, directions: Array) -> TermTest:
        stacked = directions.reshape(p, len(own), -1)
        vectors = sum(columns[:, [k]] * (pulls @ stacked[:, k]) for k in np.flatnonzero(stacked.any(axis=(0, 2))))
        return _matched(np.asarray(vectors), inflation)

    found = against(known, cleared @ emphasis)
    if not permutations:
        return found
    rng, rest, directions = np.random.default_rng(seed), known[:, ~own], tested @ emphasis

    def shuffled(order: Array) -> float:
        columns = unexplained[order]
        return against(columns - rest @ (inverse @ columns), directions).p_value

    inverse = np.linalg.pinv(rest)
    unexplained = known - rest @ (inverse @ known)
    observed = shuffled(np.arange(len(known)))
    as_small = sum(shuffled(rng.permutation(len(known))) <= observed * (1 + 1e-9) for _ in range(permutations))
    return found._replace(p_value=(1 + as_small) / (1 + permutations))


def _without(objective: Objective, fitted: Parameters, own: Array) -> tuple[Objective, Parameters]:
    statistics, penalty = objective.statistics, objective.penalty
    packed = statistics.packed._replace(covariates=frozen(statistics.packed.covariates[~own]))
    penalty = penalty._replace(effects=penalty.effects[~own], constant=penalty.constant[~own])
    null = replace(objective.roughly(1e-7), statistics=replace(statistics, packed=packed), penalty=penalty)
    return null, solve(null, fitted._replace(effects=np.ascontiguousarray(fitted.effects[:, ~own]))).parameters


def _information(objective: Objective, parameters: Parameters, known: Array) -> Array:
    """About the flattened coefficients of the mean and the effects, with the scores integrated out."""
    found, p, size = Information.of(objective.statistics, parameters), len(parameters.coefficients), known.shape[1]
    blocks = np.empty((p, size, p, size))
    for a in range(size):
        for b in range(a + 1):
            block = found.weighted(known[:, a] * known[:, b])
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
