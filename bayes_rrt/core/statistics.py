"""Working observations as the kernels take them: reduced to a few sums for each curve, and cut into parts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np

from .._parallel import in_threads
from .._support import Array, frozen
from ..data.curves import Curves
from ..data.ragged import id_of_row
from ..errors import DataError
from ..kernels.features import LANES, Packed, new_features, reduce_kernel
from ..kernels.projection import gram_products
from ..limits import MAX_STATISTICS, check_size
from .basis import Basis
from .space import Space
from .subsample import stratified

PART = 4096  # curves in a part: few enough to bound memory, and enough to stand for the whole
SHARD = 128  # blocks in one thread's job; fixed, so that sums do not depend on the number of threads
_UNTHREADED = 3 * SHARD  # blocks; up to so many, threads do not pay
T = TypeVar("T")


class Working(NamedTuple):
    """Row j of a curve with weight u is Normal about its trajectory, with the variance σ² / (u · precision).

    It adds its count to the curve's number of observations. An exact Normal value is its own working observation, with
    a precision and a count of 1, and needs none of the arrays.
    """

    curves: Curves  # their times, covariates and working values
    precisions: Any = None
    counts: Any = None
    # The log probability of what was recorded, given the rest of the curve. It is NaN for an exact value.
    log_scores: Any = None
    constants: Array | float = 0.0  # (curves,): what each log density lacks
    anchors: Any = None  # (2, curves): a further count and sum of squares, which no function can fit

    origin: Any = None  # the parameters at which these were made
    weights: Any = None  # (curves,): u, at those
    theta_slopes: Any = None  # of each row's log score, in the log of a negative binomial's θ

    def at_rows(self, rows: Array, curves: Curves) -> Working:
        """``curves`` are those that have only these rows."""
        precisions, counts, log_scores = (None if column is None else column[rows] for column in self[1:4])
        return self._replace(curves=curves, precisions=precisions, counts=counts, log_scores=log_scores)


@dataclass(frozen=True, eq=False)
class Statistics:
    packed: Packed
    n_curves: int
    counts: Array  # (blocks * LANES,): how often each curve counts; 0 leaves it out
    threads: int
    log_jacobians: Array  # (n_curves,): what the weights of each curve's points add to its log density
    subjects: Array | None = None  # (n_curves,): their codes, if the curves are nested. EM itself does not read them.

    @property
    def sizes(self) -> Array:
        return self.packed.sizes[: self.n_curves]

    @property
    def covariates(self) -> Array:
        """(curves, q)."""
        return self.packed.covariates[:, : self.n_curves].T

    @property
    def included(self) -> Array:
        return self.counts[: self.n_curves] > 0

    @cached_property
    def n_included(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def n_observations(self) -> float:
        return float((self.counts * self.packed.sizes).sum())

    @cached_property
    def log_jacobian(self) -> float:
        return float(self.counts[: self.n_curves] @ self.log_jacobians)

    def including(self, counts: Array) -> Statistics:
        """A fold, a bootstrap sample or a trimmed set of the curves that count now."""
        padded = np.zeros(len(self.counts))
        padded[: self.n_curves] = counts
        return replace(self, counts=frozen(padded * self.counts))

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickling drops the read-only flags, and Numba would compile again for the new types.
        self.__dict__.update(state)
        self.__dict__.update(packed=Packed(*map(frozen, self.packed)), counts=frozen(self.counts))

    def over_shards(self, job: Callable[[int, int], T]) -> list[T]:
        """``job(first block, last block + 1)`` for each shard, in order."""
        return _over_shards(job, len(self.packed.features), self.threads)

    def parts(self, most_curves: int = PART) -> list[Statistics]:
        """Consecutive runs of whole blocks, for work whose memory grows with the number of curves."""
        step = max(1, most_curves // LANES)
        parts = []
        for first in range(0, len(self.packed.features), step):
            rows = slice(first * LANES, (first + step) * LANES)
            blocks, packed = self.packed.features[first : first + step], self.packed
            packed = packed._replace(features=blocks, sizes=packed.sizes[rows], size_codes=packed.size_codes[rows])
            packed = packed._replace(covariates=frozen(packed.covariates[:, rows]))
            n_curves = min(step * LANES, self.n_curves - first * LANES)
            parts.append(Statistics(packed, n_curves, self.counts[rows], self.threads, self.log_jacobians[rows]))
        return parts

    def over_parts(self, job: Callable[[Statistics, int], object], most_curves: int = PART) -> None:
        """Run ``job(part, position of its first curve)`` for each part, in threads where there are many curves."""
        parts = self.parts(most_curves)
        firsts = accumulate((part.n_curves for part in parts), initial=0)
        in_threads(job, parts, firsts, threads=self.threads if len(self.packed.features) > _UNTHREADED else 1)

    @cached_property
    def _subsample(self) -> Statistics:
        return self.subset(stratified(PART, self.sums_of_squares()))

    @property
    def subsample(self) -> Statistics:
        """Enough curves to stand for them all."""
        return self if self.n_curves <= PART else self._subsample

    def subset(self, positions: Array) -> Statistics:
        """Only these curves, each with the count that it has here."""
        packed, n = self.packed, len(positions)
        padded = np.zeros(-(-n // LANES) * LANES, int)
        padded[:n] = positions
        used = np.arange(len(padded)) < n
        rows = packed.features[padded // LANES, :, padded % LANES] * used[:, None]
        features = rows.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1)
        fields = {"features": features, "sizes": packed.sizes[padded] * used, "size_codes": packed.size_codes[padded]}
        fields["covariates"] = packed.covariates[:, padded]
        packed = packed._replace(**{name: frozen(values) for name, values in fields.items()})
        counts, subjects = frozen(self.counts[padded] * used), self.subjects
        subjects = None if subjects is None else subjects[positions]
        return Statistics(packed, n, counts, self.threads, self.log_jacobians[positions], subjects)

    def less_effects(self, dropped: Array, effects: Array) -> Statistics:
        """Without the covariates that are marked, and with their ``effects`` (p, marked) taken off the values."""
        packed, p, features = self.packed, len(effects), self.packed.features
        if effects.any():
            covariates = packed.covariates[dropped]
            products = gram_products(features, packed.left, packed.right, np.pad(effects, [(0, 1), (0, 0)]))
            changes = -np.einsum("jki,ki->ji", products, covariates)
            changes[p] -= np.einsum("ji,ji->i", changes[:p], effects @ covariates) / 2
            with_values = [np.argmax((packed.left == j) & (packed.right == p)) for j in range(p + 1)]
            features = features.copy()
            features[:, with_values] += changes.reshape(p + 1, -1, LANES).swapaxes(0, 1)
        rest = packed._replace(features=frozen(features), covariates=frozen(packed.covariates[~dropped]))
        return replace(self, packed=rest)

    def sums_of_squares(self) -> Array:
        """Each curve's xᵀx."""
        feature = np.argmax(self.packed.left == self.packed.right[-1])
        return 2 * self.packed.features[:, feature].ravel()[: self.n_curves]

    @cached_property
    def gram(self) -> Array:
        """Σ B_iᵀB_i."""
        counts, packed = self.counts.reshape(-1, LANES), self.packed
        totals = self.over_shards(lambda a, b: np.einsum("bfl,bl->f", packed.features[a:b], counts[a:b]))
        return frozen(self.grams(np.atleast_2d(sum(totals)))[0])

    def grams(self, totals: Array) -> Array:
        """From sums of features, (rows, features), to the sums of BᵀB that they hold: (rows, p, p)."""
        packed = self.packed
        size = packed.right[-1] + 1
        cells = packed.left * size + packed.right + size**2 * np.arange(len(totals))[:, None]
        half = np.bincount(cells.ravel(), totals.ravel(), len(totals) * size**2).reshape(-1, size, size)
        return (half + half.transpose(0, 2, 1))[:, :-1, :-1]


def _over_shards(job: Callable[[int, int], T], n_blocks: int, threads: int) -> list[T]:
    if n_blocks <= SHARD:
        return [job(0, n_blocks)]
    firsts = range(0, n_blocks, SHARD)
    return in_threads(job, firsts, [*firsts[1:], n_blocks], threads=threads if n_blocks > _UNTHREADED else 1)


@lru_cache(maxsize=32)
def _layout(basis: Basis) -> tuple[Array, Array, tuple[int, ...]]:
    """Left and right indices of the features, and the first feature of each band, of Bᵀx and of xᵀx."""
    p, columns = basis.size, basis.columns.tolist()
    rows = [list(zip(columns, columns[k:], strict=False)) for k in range(basis.degree + 1)]
    rows += [[(j, p) for j in columns], [(p, p)]]
    pairs = [pair for row in rows for pair in row]
    pairs += [(p, p)] * (-len(pairs) % 4)  # the kernels take four features at a time
    left, right = np.array(pairs).T
    return frozen(left), frozen(right), tuple(accumulate(map(len, rows[:-1]), initial=0))


def reduce_curves(working: Working, times: Array, space: Space, threads: int | None) -> Statistics:
    """``times`` are on the space's axis."""
    curves, roots = working.curves, np.empty(0) if working.precisions is None else np.sqrt(working.precisions)
    times, values, offsets = map(frozen, (times, curves.values, curves.offsets))
    basis, n = space.basis, len(curves)
    left, right, starts = _layout(basis)
    n_blocks = -(-n // LANES)
    check_size(n * len(left), MAX_STATISTICS, "Numbers in the per-curve statistics", "Use fewer knots.")
    features = new_features(n_blocks, len(left))
    threads = threads or numba.config.NUMBA_NUM_THREADS
    units = (space.start, space.width, space.level, space.scale)
    pilot, breaks, pieces = frozen(space.pilot[basis.columns]), frozen(basis.breaks), frozen(basis.pieces)

    def job(first: int, last: int) -> float:
        rows = offsets[first * LANES : last * LANES + 1]
        spline = (breaks, pieces, basis.periodic)
        return reduce_kernel(times, values, roots, rows, units, pilot, spline, starts, features[first:last])

    if not max(_over_shards(job, n_blocks, threads)) < 1e100:
        index = int(np.argmax(np.abs(values)))
        evidence = f"Curve {id_of_row(curves, index)!r} has the value {values[index]:g}, too large to square."
        cure = "If it is a code for a missing value, replace it with NaN."
        raise DataError(f"{evidence} {cure}")
    padding = np.zeros(n_blocks * LANES - n, np.int64)
    if working.counts is None:
        sizes = np.append(curves.n_obs, padding)
        present = np.bincount(sizes) > 0
        distinct, codes = np.flatnonzero(present).astype(float), (np.cumsum(present) - 1)[sizes]
    else:
        sizes = np.append(np.add.reduceat(working.counts, offsets[:-1]), padding)
        if working.anchors is not None:
            sizes[:n] += working.anchors[0]
            features[:, starts[-1]] += 0.5 * np.append(working.anchors[1] / space.scale**2, padding).reshape(-1, LANES)
        distinct, codes = np.unique(sizes, return_inverse=True)
    covariates = np.zeros((len(space.constant_effects), len(sizes)))
    covariates[:, :n] = space.covariates(curves).T
    packed = Packed(*map(frozen, (features, sizes.astype(float), codes, distinct, left, right, covariates)))
    subjects = curves._subjects.codes if curves._subjects and curves._subjects.are_nested else None
    return Statistics(packed, n, frozen((sizes > 0).astype(float)), threads, np.zeros(n) + working.constants, subjects)
