"""The plausible ways to divide each curve into inliers and gross errors. Its density in PyMC is their sum."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, pt
from .inliers import InlierModel, log_gross_density
from .noise import Noise
from .rows import Rows

_DOUBTFUL = math.log(100.0)  # at longer odds, EM's verdict on a point stands
_MOST_DOUBTFUL = 3  # in one curve


class Divisions(NamedTuple):
    rows: Array  # the inliers of each division in turn
    division: Array  # of each of those rows
    curve: Array  # of each division
    log_gross: Array  # of each division: the log of its prior chance times its gross errors' density

    @classmethod
    def whole(cls, rows: Rows) -> Divisions:
        return cls(np.arange(len(rows.curve)), rows.curve, np.arange(len(rows.curves)), np.zeros(len(rows.curves)))

    @classmethod
    def around(cls, inliers: Array, rows: Rows, noise: Noise, model: InlierModel) -> Divisions:
        found, log_gross = model.search(rows, noise), math.log(model.rate) + log_gross_density(rows.values)
        doubt = np.where(found.ambiguous, 0.0, np.abs(found.log_odds))
        doubt[~np.isnan(rows.log_scores)] = np.inf  # only an inlier's true value is an unknown of the graph
        kept, owners, totals = [], [], []
        for curve, (first, last) in enumerate(itertools.pairwise(rows.curves.offsets)):
            doubtful = np.argsort(doubt[first:last], kind="stable")[:_MOST_DOUBTFUL]
            doubtful = doubtful[doubt[first + doubtful] < _DOUBTFUL]
            for choice in itertools.product((True, False), repeat=len(doubtful)):
                own = inliers[first:last].copy()
                own[doubtful] = choice
                if own.any():
                    kept.append(first + np.flatnonzero(own))
                    owners.append(curve)
                    totals.append(log_gross[first:last][~own].sum() + own.sum() * math.log1p(-model.rate))
        division = np.repeat(np.arange(len(kept)), [len(part) for part in kept])
        return cls(np.concatenate(kept), division, np.array(owners), np.array(totals))

    def summed(self, log_density: Any) -> Any:
        """From the inliers' density in each division to each curve's."""
        counts, log_density = np.bincount(self.curve), log_density + self.log_gross
        if counts.max() == 1:
            return log_density
        places = np.arange(counts.max())
        table = (np.cumsum(counts) - counts)[:, None] + np.minimum(places, counts[:, None] - 1)
        return pt.logsumexp(log_density[table] - 1e4 * (places >= counts[:, None]), axis=1)
