"""B-splines on [0, 1], for one outcome or several, held as one polynomial for each function and knot span.

The outcomes lie side by side on [0, 1], each on a stretch of its own. Between two stretches there are ``degree`` empty
spans, so no function reaches from one to the next, and the kernels see a band as they do for a single outcome.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from .._support import Array, frozen, linalg, sparse


@dataclass(frozen=True)
class Basis:
    """The paper's b(t)."""

    interior: tuple[float, ...]
    degree: int
    periodic: bool
    stiffness: tuple[float, ...] = ()  # multiplies each span's roughness, where gaps are bridged

    @property
    def size(self) -> int:
        """p, the number of functions."""
        return len(self.interior) + 1 + (0 if self.periodic else self.degree)

    @property
    def blocks(self) -> tuple[Basis, ...]:
        """One for each outcome."""
        return (self,)

    @cached_property
    def edges(self) -> Array:
        """Where each block's functions start, and where the last end."""
        return frozen(np.cumsum([0, *(block.size for block in self.blocks)]))

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(*pair) for pair in pairwise(self.edges.tolist()))

    @cached_property
    def columns(self) -> Array:
        """On span k, the live functions are those from ``columns[k]`` to ``columns[k + degree]``."""
        return frozen(np.arange(len(self.interior) + 1 + self.degree) % self.size)

    @cached_property
    def breaks(self) -> Array:
        return frozen([0.0, *self.interior, 1.0])

    @cached_property
    def pieces(self) -> Array:
        """(spans, degree + 1 live functions, degree + 1 powers of the position within the span)."""
        breaks, degree = self.breaks, self.degree
        spans = len(breaks) - 1
        index = np.arange(-degree, spans + degree + 1)
        knots = breaks[index % spans] + index // spans if self.periodic else breaks[index.clip(0, spans)]
        start, width = breaks[:-1, None], np.diff(breaks)[:, None]
        pieces = np.zeros((spans, degree + 1, degree + 1))
        pieces[:, 0, 0] = 1.0
        for order in range(1, degree + 1):  # Cox-de Boor, on polynomials
            raised = np.zeros_like(pieces)
            for j in range(order):
                first = np.arange(spans) + degree - order + 1 + j
                low, high = knots[first, None], knots[first + order, None]
                rising = pieces[:, j] * (start - low)
                rising[:, 1:] += pieces[:, j, :-1] * width
                rising /= high - low
                raised[:, j] += pieces[:, j] - rising
                raised[:, j + 1] += rising
            pieces = raised
        return frozen(pieces)

    def live(self, positions: Array, derivative: int = 0) -> tuple[Array, Array]:
        """The functions that are not zero at each position, and their values: both (len(positions), degree + 1)."""
        span = np.searchsorted(self.breaks[1:-1], positions, side="right")
        width = np.diff(self.breaks)[span]
        within = (positions - self.breaks[span]) / width
        pieces = self.pieces
        for _ in range(derivative):
            pieces = pieces[..., 1:] * np.arange(1, pieces.shape[-1])
        live = np.zeros((self.degree + 1, len(positions)))
        for coefficients in np.ascontiguousarray(pieces.T[::-1]):
            live *= within
            live += coefficients.take(span, axis=1)
        if derivative:
            live /= width**derivative
        return self._functions_by_span.take(span, axis=0), np.ascontiguousarray(live.T)

    @cached_property
    def _functions_by_span(self) -> Array:
        return self.columns[np.arange(len(self.pieces))[:, None] + np.arange(self.degree + 1)]

    def sparse_design(self, positions: Array) -> Any:
        """:meth:`design` as a SciPy sparse array, for all the observations at once."""
        (columns, live), starts = self.live(positions), (self.degree + 1) * np.arange(len(positions) + 1)
        return sparse.csr_array((live.ravel(), columns.ravel(), starts), shape=(len(positions), self.size))

    def design(self, positions: Array, derivative: int = 0) -> Array:
        """The functions at ``positions`` in [0, 1]: (len(positions), p)."""
        (columns, live), starts = self.live(positions, derivative), self.size * np.arange(len(positions))[:, None]
        design = np.bincount((starts + columns).ravel(), live.ravel(), self.size * len(positions))
        return design.reshape(-1, self.size).astype(float, copy=False)

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Gauss-Legendre nodes and weights, exact for the product of two splines."""
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        half = np.diff(self.breaks)[:, None] / 2
        return (self.breaks[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()

    def _integrated_products(self, derivative: int, by_span: tuple[float, ...] = ()) -> Array:
        nodes, weights = self.quadrature
        if by_span:
            weights = weights * np.repeat(by_span, self.degree + 1)
        design = self.design(nodes, derivative)
        return design.T @ (weights[:, None] * design)

    @cached_property
    def gram(self) -> Array:
        """J = ∫ b bᵀ."""
        return self._integrated_products(0)

    @cached_property
    def gram_root(self) -> Array:
        """Upper triangular R with RᵀR = J."""
        return np.linalg.cholesky(self.gram).T

    @cached_property
    def orthonormal(self) -> Array:
        """R⁻¹: its columns are the coefficients of orthonormal functions."""
        return np.linalg.inv(self.gram_root)

    @cached_property
    def roughness(self) -> Array:
        """Ω = ∫ b'' b''ᵀ."""
        return self._integrated_products(2, self.stiffness)

    def is_bridged(self, positions: Array) -> Array:
        """Marks those that lie within a gap that the penalty bridges."""
        stiffness = self.stiffness or [1.0] * (len(self.interior) + 1)
        return np.array(stiffness)[np.searchsorted(self.breaks[1:-1], positions, side="right")] > 1

    @property
    def n_unpenalised(self) -> int:
        """Dimension of the functions with no roughness: lines, or constants on a circle."""
        return 1 if self.periodic else 2

    @cached_property
    def sign_contrast(self) -> Array:
        """∫ (1/2 + t) b. Components are signed to be positive on average; the tilt settles balanced ones."""
        nodes, weights = self.quadrature
        return (weights * (0.5 + nodes)) @ self.design(nodes)

    @cached_property
    def checkpoints(self) -> tuple[Array, Array]:
        """Four positions a span, and the design there."""
        positions = np.interp(np.arange(4 * len(self.breaks) - 3) / 4, range(len(self.breaks)), self.breaks)
        return positions, self.design(positions)


@lru_cache(maxsize=32)
def shared_basis(interior: tuple[float, ...], degree: int, periodic: bool) -> Basis:
    """One object for equal bases, so that repeated fits integrate it once."""
    return Basis(interior, degree, periodic)


def equispaced(count: int) -> tuple[float, ...]:
    return tuple((k + 1) / (count + 1) for k in range(count))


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
