"""The splines of several outcomes as one block-diagonal basis.

The outcomes lie side by side on [0, 1], each on a stretch of its own. Between two stretches there are ``degree`` empty
spans, so no function reaches from one to the next, and the kernels see a band as they do for a single outcome.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array, frozen, linalg
from .basis import Basis


def side_by_side(positions: Array, outcome: Array | int, n_outcomes: int) -> Array:
    """From positions within an outcome's own domain. Its end stays just inside, on the last of its spans."""
    width = 2 * n_outcomes - 1
    return np.minimum((2 * outcome + positions) / width, np.nextafter((2 * outcome + 1) / width, 0.0))


def outcome_at(positions: Array, n_outcomes: int) -> Array:
    return (positions * (n_outcomes - 0.5) + 0.25).astype(int)


@dataclass(frozen=True)
class Blocks(Basis):
    """Integrals are sums over the outcomes, each taken over its own domain as if that were [0, 1]."""

    parts: tuple[Basis, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Basis]) -> Blocks:
        degree, width = parts[0].degree, 2 * len(parts) - 1
        empty = 1 + np.arange(1, degree) / degree
        breaks = np.concatenate([(2 * k + np.append(part.breaks, empty)) / width for k, part in enumerate(parts)])
        return cls(tuple(breaks[1:-degree].tolist()), degree, False, parts=tuple(parts))

    @property
    def blocks(self) -> tuple[Basis, ...]:
        return self.parts

    @cached_property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @cached_property
    def columns(self) -> Array:
        return frozen(np.concatenate([part.columns + self.edges[k] for k, part in enumerate(self.parts)]))

    @cached_property
    def pieces(self) -> Array:
        empty = np.zeros((self.degree, self.degree + 1, self.degree + 1))
        return frozen(np.concatenate([own for part in self.parts for own in (part.pieces, empty)][:-1]))

    @cached_property
    def gram(self) -> Array:
        return linalg.block_diag(*(part.gram for part in self.parts))

    @cached_property
    def roughness(self) -> Array:
        return linalg.block_diag(*(part.roughness for part in self.parts))

    @property
    def n_unpenalised(self) -> int:
        return sum(part.n_unpenalised for part in self.parts)

    @cached_property
    def sign_contrast(self) -> Array:
        return np.concatenate([part.sign_contrast for part in self.parts])
