"""Subjects as the units of evidence: sums over their curves, and what few of them leave of a variance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._support import Array, sparse
from .statistics import Statistics

_MOST_CORRELATION = 0.99
_LEAST_LEFT = 1e-3  # of a residual's variance


@dataclass(frozen=True, eq=False)
class Clusters:
    codes: Array  # (curves,): each one's subject, from 0

    @cached_property
    def size(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def _members(self) -> Any:

        return sparse.csr_array((np.ones(len(self.codes)), (self.codes, np.arange(len(self.codes)))))

    def sums(self, terms: Array) -> Array:
        """From (curves, …) to (subjects, …)."""
        flat = terms.reshape(len(terms), terms.size // len(terms))
        return (self._members @ flat).reshape(self.size, *terms.shape[1:])

    def means(self, terms: Array) -> Array:
        """Of (curves, k)."""
        return self.sums(terms) / np.bincount(self.codes)[:, None].clip(1)


@dataclass(frozen=True, eq=False)
class ClusteredDesign:
    """The regression of one number a curve on the covariates, where the curves of a subject are equally correlated.

    It stands for the regression at every time, which would need a far larger matrix for each subject.
    """

    clusters: Clusters
    columns: Array  # (curves, 1 + q), with zeros for the curves that do not count
    correlation: float

    @classmethod
    def of(cls, statistics: Statistics, share: Array) -> Self:
        assert statistics.subjects is not None
        columns = np.column_stack([np.ones(statistics.n_curves), statistics.covariates]) * statistics.included[:, None]
        correlation = min(np.trace(share) / max(len(share), 1), _MOST_CORRELATION)
        return cls(Clusters(statistics.subjects), columns, correlation)

    @cached_property
    def information(self) -> Array:
        """(subjects, 1 + q, 1 + q)."""
        totals, rho = self.clusters.sums(self.columns), self.correlation
        shared = rho / (1 + (totals[:, :1, None] - 1) * rho) * totals[:, :, None] * totals[:, None]
        return self.clusters.sums(self.columns[:, :, None] * self.columns[:, None]) - shared

    @cached_property
    def _whitened(self) -> tuple[Array, Array, Array]:
        """A map under which the information adds up to I, and each subject's leverages there, with their axes."""
        whiten = _whitening(self.information.sum(axis=0))
        return whiten, *np.linalg.eigh(whiten.T @ self.information @ whiten)

    @property
    def leverages(self) -> Array:
        """(subjects,): each one's largest share in any estimate."""
        return self._whitened[1][:, -1]

    @property
    def inflation(self) -> Array:
        """(subjects, 1 + q, 1 + q): Bell and McCaffrey's correction, by which to multiply a row of gradients."""
        whiten, leverages, axes = self._whitened
        return whiten @ (axes / np.sqrt((1 - leverages).clip(_LEAST_LEFT))[:, None]) @ axes.mT @ np.linalg.inv(whiten)

    def degrees_of_freedom(self, contrasts: Array) -> float:
        """Satterthwaite's, behind the corrected variance. Of several ``contrasts`` (k, 1 + q), their harmonic mean."""
        (whiten, leverages, axes), inverses = self._whitened, []
        for contrast in np.linalg.qr((contrasts @ whiten).T)[0].T:
            along = contrast @ axes / np.sqrt((1 - leverages).clip(_LEAST_LEFT))
            fitted = np.einsum("sab,sb->sa", axes, leverages * along)
            variances, lengths = np.sum(leverages * (1 - leverages) * along**2, axis=1), np.sum(fitted**2, axis=1)
            squares = variances @ variances + np.sum((fitted.T @ fitted) ** 2) - lengths @ lengths
            inverses.append(squares / max(variances.sum() ** 2, 1e-300))
        return max(1 / max(float(np.mean(inverses)), 1 / self.clusters.size), 1.0)

    def kept_variance(self, own: Array) -> Array:
        """(subjects,): what fitting the other columns leaves of the variance of its score for the ``own`` ones."""
        order, cut = np.argsort(own, kind="stable"), np.count_nonzero(~own)
        information = self.information[:, order][:, :, order]
        whiten = _whitening(information.sum(axis=0))
        rows = (whiten.T @ information @ whiten)[:, cut:]
        lost = np.sum(rows[..., :cut] ** 2, axis=(1, 2)) / np.einsum("saa->s", rows[..., cut:]).clip(1e-300)
        return (1 - lost).clip(_LEAST_LEFT)


def _whitening(matrix: Array) -> Array:
    """Upper triangular, so that each column is cleared of the earlier ones."""
    return np.linalg.inv(np.linalg.cholesky(matrix + 1e-10 * np.trace(matrix) * np.eye(len(matrix)))).T
