"""The average over curves in the data's units, which under a link or a transform is not the typical curve.

It is taken over Normal scores with the variances of typical curves, since under t tails a rate has no mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array, pd
from ..core.parameters import Draws, Parameters
from ..errors import DataError
from ..observation.outcomes import Outcome
from ..observation.problem import Problem
from .bands import Request, Shape, critical_value

_MOST_GROUPS = 16  # of curves that stand for all the training curves' covariates
Center = tuple[Parameters, Array]  # the estimate, with its factors


class Average(NamedTuple):
    problem: Problem
    outcome: Outcome
    covariates: Array  # (curves, q), standardised: of those to average over

    def at(self, times: Array, source: Draws | Parameters, factors: Array) -> Array:
        """(..., times), on the model's scale. ``factors`` (..., d + 1) take the scatter parameters to variances."""
        own, space, design = self.outcome, self.problem.space, self.outcome.space.design(times)
        loadings = own.space.scale * design @ source.coefficients[..., own.block, 1:]
        variance = np.sum(loadings**2 * factors[..., None, :-1], axis=-1)
        noise = own.space.scale**2 * self.problem.noise.at_times(own, times, None)
        sd, total = np.sqrt(variance + np.multiply.outer(factors[..., -1] * source.noise_variance, noise)), 0.0
        for row, share in zip(*self._groups(), strict=True):
            mean = own.space.level + Shape(effects=row, has_level=True).coefficients(space, own, source) @ design.T
            total += share * own.averaged(mean, sd)
        if not np.isfinite(total).all():
            raise DataError(f"The values have no finite average under {own.transform}. Leave out scale=.")
        with np.errstate(divide="ignore"):
            return own.transform.forward(total).clip(-1e100, 1e100)

    def band(self, times: Array, center: Center, factors: Array, asked: Request) -> pd.DataFrame:
        """``factors`` are those of the draws."""
        uncertainty, level, simultaneous, *_ = asked
        space, df, shown = self.outcome.space, uncertainty.df, slice(len(times))
        everywhere = np.append(times, space.grid(101) if simultaneous else [])
        estimate = self.at(everywhere, *center)
        departures = self.at(everywhere, uncertainty.draws, factors) - estimate
        spread = np.sqrt(np.mean(departures**2, axis=0)).clip(1e-300)
        critical = critical_value(level, df, (departures / spread)[:, len(times) :] if simultaneous else None)
        ends = [(1 - level) / 2, (1 + level) / 2]
        reach = np.outer([-1, 1], critical * spread) if critical else np.quantile(departures, ends, axis=0)
        values = self.outcome.transform.inverse(np.vstack([estimate, estimate + reach])[:, shown])
        return pd.DataFrame(values.T, pd.Index(space.axis.decode(times), name="time"), ["estimate", "lower", "upper"])

    def _groups(self) -> tuple[Array, Array]:
        """Distinct covariates and their shares. Many are thinned evenly, and keep their average."""
        rows, counts = np.unique(self.covariates, axis=0, return_counts=True)
        if len(rows) <= _MOST_GROUPS:
            return rows, counts / counts.sum()
        rows = rows[np.searchsorted(np.cumsum(counts), (np.arange(_MOST_GROUPS) + 0.5) / _MOST_GROUPS * counts.sum())]
        return rows - rows.mean(axis=0) + self.covariates.mean(axis=0), np.full(_MOST_GROUPS, 1 / _MOST_GROUPS)
