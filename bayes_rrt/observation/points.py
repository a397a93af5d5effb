"""Which observations a fit uses: all of them or, under ``robust_points``, those that are not gross errors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._display import plural
from .._support import Array, pm, pt
from ..core.latents import latents, median_factor, tails_on_a_grid
from ..core.parameters import Parameters
from ..core.statistics import Statistics, Working
from ..data.curves import Curves
from ..data.ragged import keep_rows
from ..kernels.inliers import Assessed, inliers_kernel
from ..kernels.mixture import JOINT, SEPARATE, Tails
from .family import Term
from .noise import Climb, Noise
from .rows import Rows

GROSS_SPREAD = 2.0  # gross errors are Cauchy about the pilot mean, at this many times the values' robust spread
_DOUBTFUL = math.log(100.0)  # at longer odds, EM's verdict on a point stands
_MOST_DOUBTFUL = 3  # in one curve


class InlierModel(NamedTuple):
    """The t distribution that the training curves' inliers do follow, whatever ν the fit was given."""

    parameters: Parameters
    rate: float  # of gross errors

    @classmethod
    def of(cls, statistics: Statistics, parameters: Parameters, tails: Tails, rate: float) -> InlierModel:
        sample = statistics.subsample
        if not sample.included.all():
            sample = sample.subset(np.flatnonzero(sample.included))
        found = latents(sample, parameters, JOINT)
        if tails == SEPARATE:
            scores = median_factor(found.score_distance, found.rank)
            parameters = parameters.rescaled(scores, median_factor(found.residual_distance, found.residual_df))
            found = latents(sample, parameters, JOINT)
        nu, factor = tails_on_a_grid(found.distance, found.sizes)
        return cls(parameters.rescaled(factor, factor)._replace(nu=nu), rate)

    def search(self, rows: Rows, noise: Noise, thorough: bool = True) -> Assessed:
        """Errors and variances come back on the standardised scale."""
        size, sds = len(rows.values), noise.sds(rows, self.parameters.noise_variance)
        log_gross = math.log(self.rate / (1 - self.rate)) + log_gross_density(rows.values) + np.log(sds)
        found = Assessed(np.ones(size, bool), *np.zeros((5, size)), ambiguous=np.zeros(size, bool))  # type: ignore[misc]
        columns = np.ascontiguousarray(np.column_stack(rows.whitened(self.parameters.columns, sds)))
        inliers_kernel(rows.counts, columns, log_gross, rows.curves.offsets, self.parameters.nu, thorough, found)
        return found._replace(error=found.error * sds, variance=found.variance * sds**2)

    def inliers(self, rows: Rows, noise: Noise) -> Array:
        return self.search(rows, noise, thorough=False).inlier


def log_gross_density(values: Array) -> Array:
    """Of standardised values."""
    return -math.log(math.pi * GROSS_SPREAD) - np.log1p((values / GROSS_SPREAD) ** 2)


class Divisions(NamedTuple):
    """The plausible ways to divide each curve into inliers and gross errors. Its density in PyMC is their sum."""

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


@dataclass(frozen=True, eq=False)
class Points:
    """Every observation is an inlier."""

    @property
    def n_discounted(self) -> int:
        return 0

    def rate(self, n_observations: int) -> float:
        """Of gross errors."""
        return (self.n_discounted + 1) / (n_observations + 20)

    def mask(self, curves: Curves) -> Array:
        return np.ones(len(curves.times), bool)

    def kept(self, curves: Curves) -> Curves:
        return curves

    def inliers_of(self, working: Working) -> Working:
        kept = self.kept(working.curves)
        return working if kept is working.curves else working.at_rows(self.mask(working.curves), kept)

    def searched(self, search: Callable[[], Array]) -> Points:
        """The same kind, with the inliers that ``search`` marks."""
        return self

    def update(self, climb: Climb, tolerance: float) -> bool:
        """Move ``climb`` to the likeliest inliers. False if it is there, but for ``tolerance`` of the rest."""
        return False

    def term(self, expected: Any, sds: Any, pilot: Array, scale: float) -> Term:
        """The PyMC distribution of the values and its parameters, given the scores and the weights."""
        return pm.Normal, (expected, sds)

    def divisions(self, rows: Rows, noise: Noise, model: InlierModel) -> Divisions:
        """For PyMC, with the scores integrated out."""
        return Divisions.whole(rows)

    def saved(self) -> dict[str, Array]:
        return {}

    def curve_columns(self, curves: Curves) -> dict[str, Array]:
        return {}

    def facts(self) -> list[tuple[str, str]]:
        return []


@dataclass(frozen=True, eq=False)
class GrossErrors(Points):
    inliers: Array

    @property
    def n_discounted(self) -> int:
        return int(np.count_nonzero(~self.inliers))

    def mask(self, curves: Curves) -> Array:
        return self.inliers

    def kept(self, curves: Curves) -> Curves:
        return keep_rows(curves, self.inliers)

    def searched(self, search: Callable[[], Array]) -> Points:
        return GrossErrors(search())

    def update(self, climb: Climb, tolerance: float) -> bool:
        model = InlierModel.of(climb.statistics, climb.parameters, climb.tails, self.rate(len(self.inliers)))
        found = GrossErrors(model.inliers(climb.rows(), climb.noise))
        if np.count_nonzero(found.inliers != self.inliers) <= tolerance * found.n_discounted:
            return False
        climb.refit(points=found)
        return True

    def term(self, expected: Any, sds: Any, pilot: Array, scale: float) -> Term:
        kinds = [pm.Normal.dist(expected, sds), pm.Cauchy.dist(pilot, GROSS_SPREAD * scale)]
        rate = self.rate(len(self.inliers))
        return pm.Mixture, ([1 - rate, rate], kinds)

    def divisions(self, rows: Rows, noise: Noise, model: InlierModel) -> Divisions:
        return Divisions.around(self.inliers, rows, noise, model)

    def saved(self) -> dict[str, Array]:
        return {"sound": self.inliers}

    def curve_columns(self, curves: Curves) -> dict[str, Array]:
        return {"n_discounted": curves.n_obs - self.kept(curves).n_obs}

    def facts(self) -> list[tuple[str, str]]:
        return [("gross errors", f"{plural(self.n_discounted, 'observation')} discounted")]
