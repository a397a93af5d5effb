"""The graph's side of weights on points: each observation's noise, and the ways to divide curves into slips."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from .._support import Array
from ..core.parameters import Parameters
from ..core.problem import Problem
from ..core.rows import Rows
from ..data.curves import curve_of_rows
from ..outliers.points import PointLaw, log_slip_density, search_points

_DOUBTFUL = math.log(100.0)  # at longer odds, EM's verdict on a point stands
_MOST_DOUBTFUL = 3  # in one curve


def noise_sds(problem: Problem, noise_sd: Any, shape: Any) -> Any:
    """(observations,), standardised: the root of σ²(t) + error²."""
    curves, space, noise = problem.curves, problem.space, problem.space.noise
    variance = noise_sd**2 * pt.ones(len(curves.times))
    if noise is not None and shape is not None:
        modes = noise.design(space.positions(curves.times))
        variance = variance * pt.exp(pt.dot(modes, shape)) + noise.floor / space.scale**2
    return pt.sqrt(variance if curves.errors is None else variance + (curves.errors / space.scale) ** 2)


class Divisions(NamedTuple):
    """The plausible divisions of each curve into sound points and slips. Its density is their sum."""

    rows: Array  # the sound observations of each division in turn
    division: Array  # of each of those rows
    curve: Array  # of each division
    log_slips: Array  # of each division: the log of its prior chance times its slips' density

    @classmethod
    def of(cls, problem: Problem, start: Parameters) -> Divisions:
        curves, n = problem.curves, len(problem.curves)
        if problem.sound is None:
            return cls(np.arange(len(curves.times)), curve_of_rows(curves), np.arange(n), np.zeros(n))
        rows, law = Rows.of(curves, problem.space), PointLaw.of(problem, start)
        found = search_points(curves, problem.space, rows, law)
        doubt = np.where(found.ambiguous, 0.0, np.abs(found.log_odds))
        log_slip = math.log(law.rate) + log_slip_density(rows.values)
        kept, owners, log_slips = [], [], []
        for curve, (first, last) in enumerate(itertools.pairwise(curves.offsets)):
            doubtful = np.argsort(doubt[first:last], kind="stable")[:_MOST_DOUBTFUL]
            doubtful = doubtful[doubt[first + doubtful] < _DOUBTFUL]
            for choice in itertools.product((True, False), repeat=len(doubtful)):
                sound = problem.sound[first:last].copy()
                sound[doubtful] = choice
                if sound.any():
                    kept.append(first + np.flatnonzero(sound))
                    owners.append(curve)
                    log_slips.append(log_slip[first:last][~sound].sum() + sound.sum() * math.log1p(-law.rate))
        division = np.repeat(np.arange(len(kept)), [len(part) for part in kept])
        return cls(np.concatenate(kept), division, np.array(owners), np.array(log_slips))

    def summed(self, log_density: Any) -> Any:
        """From the sound points' density in each division to each curve's."""
        counts, log_density = np.bincount(self.curve), log_density + self.log_slips
        if counts.max() == 1:
            return log_density
        places = np.arange(counts.max())
        table = (np.cumsum(counts) - counts)[:, None] + np.minimum(places, counts[:, None] - 1)
        return pt.logsumexp(log_density[table] - 1e4 * (places >= counts[:, None]), axis=1)
