"""From single observations to slips, p-values and flags. kernels/slips.py has the search."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._support import Array, special
from ..core.latents import latents
from ..core.parameters import Parameters
from ..core.problem import Problem
from ..core.rows import Rows
from ..core.space import Space
from ..core.statistics import PART
from ..core.subsample import stratified
from ..data.curves import Curves
from ..kernels.mixture import JOINT
from ..kernels.slips import Points, slips_kernel
from .calibration import q_values
from .reference import NormalReference

SLIP_SPREAD = 2.0  # slips are Cauchy about the pilot mean, at this many times the values' own robust spread
_NUS = np.array([1.0, 2, 3, 4, 6, 9, 14, 22, 40, 100, 1000])[:, None]
_EXCESSES = (0.0, 0.02, 0.04, 0.06, 0.08, 0.11, 0.15, 0.2, 0.27)
_BROAD, _MOST_SLIPS = 10.0, 0.2  # the slips' spread in z, and their largest share
_CLOSE = 2.0  # in log-likelihood
_LENIENCE = 3.0  # a table also sets aside points that are only just flagged, so that they blame no neighbour


class PointLaw(NamedTuple):
    """The t law that the sound points of the training curves do follow, whatever ν the fit was given."""

    parameters: Parameters
    rate: float  # of slips

    @classmethod
    def of(cls, problem: Problem, parameters: Parameters) -> PointLaw:
        statistics = problem.statistics.subsample
        if not statistics.counted.all():
            statistics = statistics.subset(np.flatnonzero(statistics.counted))
        found = latents(statistics, parameters, JOINT)
        if problem.settings.tails == "separate":
            reference = NormalReference.of(found, by_parts=True)
            parameters = parameters.rescaled(reference.score_factor, reference.noise_factor)
            found = latents(statistics, parameters, JOINT)
        nu, factor = _tails(found.distance, found.sizes)
        slips = 0 if problem.sound is None else np.count_nonzero(~problem.sound)
        return cls(parameters.rescaled(factor, factor)._replace(nu=nu), (slips + 1) / (len(problem.curves.values) + 20))


def _tails(distances: Array, sizes: Array) -> tuple[float, float]:
    """Like ``distance_law``, but on a grid of ν, which is quick enough to repeat within a fit."""
    factor = np.full(_NUS.shape, max(np.median(distances / sizes), 1e-12))
    for _ in range(8):
        weights = (_NUS + sizes) / (_NUS + distances / factor)
        factor = ((weights @ distances) / (weights @ sizes)).clip(1e-12)[:, None]
    distinct, counts = np.unique(sizes, return_counts=True)
    constants = (
        special.gammaln((_NUS + distinct) / 2) - special.gammaln(_NUS / 2) - distinct / 2 * np.log(_NUS * factor)
    )
    best = np.argmax(constants @ counts - np.sum((_NUS + sizes) / 2 * np.log1p(distances / (_NUS * factor)), axis=1))
    return float(_NUS[best, 0]), float(factor[best, 0])


def log_slip_density(values: Array) -> Array:
    """Of standardised values."""
    return -math.log(math.pi * SLIP_SPREAD) - np.log1p((values / SLIP_SPREAD) ** 2)


def search_points(curves: Curves, space: Space, rows: Rows, law: PointLaw, thorough: bool = True) -> Points:
    """Errors and variances come back on the standardised scale."""
    parameters, size = law.parameters, len(rows.values)
    sd = np.sqrt(parameters.noise_variance * space.relative_noise(rows.times, curves.errors))
    log_slip = math.log(law.rate / (1 - law.rate)) + log_slip_density(rows.values) + np.log(sd)
    found = Points(np.ones(size, bool), *np.zeros((5, size)), ambiguous=np.zeros(size, bool))  # type: ignore[misc]
    slips_kernel(rows.columns(parameters, sd), log_slip, rows.offsets, parameters.nu, thorough, found)
    return found._replace(error=found.error * sd, variance=found.variance * sd**2)


def sound_points(curves: Curves, space: Space, rows: Rows, law: PointLaw) -> Array:
    return search_points(curves, space, rows, law, thorough=False).sound


def law_without_slips(problem: Problem, parameters: Parameters) -> PointLaw:
    """For a fit that kept its slips, which would pass for heavy tails."""
    rows, law = Rows.of(problem.curves, problem.space), PointLaw.of(problem, parameters)._replace(rate=0.01)
    for _ in range(3):
        sound = sound_points(problem.curves, problem.space, rows, law)
        law = PointLaw.of(problem.with_points(problem.space.noise, sound), parameters)
    return law


class Tested(NamedTuple):
    found: Points
    z: Array  # each point's error over its standard error
    degrees: Array  # of the t law that it would follow, were the noise within a curve Normal


def tested_points(curves: Curves, space: Space, law: PointLaw) -> Tested:
    lenient = law._replace(rate=_LENIENCE * law.rate / (1 + (_LENIENCE - 1) * law.rate))
    found, nu = search_points(curves, space, Rows.of(curves, space), lenient), law.parameters.nu
    z = found.error / np.sqrt(found.variance * (nu + found.distance) / (nu + found.size))
    return Tested(found, z, nu + found.size)


class PointTails(NamedTuple):
    """How far sound points' z spread beyond that law. Real measurements are seldom quite Normal."""

    excess: float = 0.0  # added to 1/degrees
    scale: float = 1.0

    @classmethod
    def of(cls, tested: Tested) -> PointTails:
        """The likeliest on a grid, beside a broad law of slips. That takes some of the true tail, so of the laws
        that come close, the widest is taken."""
        rows = stratified(2 * PART, np.abs(tested.z))
        z, degrees = tested.z[rows], tested.degrees[rows]
        broad, tried = 1 / (math.pi * _BROAD * (1 + (z / _BROAD) ** 2)), []
        for excess in _EXCESSES:
            df = 1 / (1 / degrees + excess)
            constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - 0.5 * np.log(math.pi * df)
            scale, share = 1.0, 0.02
            for _ in range(8):
                squares = (z / scale) ** 2
                sound = (1 - share) * np.exp(constant - (df + 1) / 2 * np.log1p(squares / df)) / scale
                total = sound + share * broad + 1e-300
                share = min(1 - np.mean(sound / total), _MOST_SLIPS)
                weights = sound / total * (df + 1) / (df + squares)
                scale = max(math.sqrt(weights @ z**2 / max(weights.sum(), 1e-300)), 0.5)
            tried.append((np.log(total).sum(), cls(excess, scale)))
        best = max(likelihood for likelihood, _ in tried)
        return max(tails for likelihood, tails in tried if likelihood >= best - _CLOSE)


def point_columns(tested: Tested, tails: PointTails) -> dict[str, Array]:
    """In the order of the observations."""
    found, z, degrees = tested
    p_values = 2 * special.stdtr(1 / (1 / degrees + tails.excess), -np.abs(z) / tails.scale)
    return {
        "error": found.error,
        "z": z,
        "p_value": p_values,
        "q_value": q_values(p_values),
        "ambiguous": found.ambiguous | (found.size == 0),  # alone, a point cannot be told from its curve
        "weight": special.expit(math.log(_LENIENCE) - found.log_odds),
    }
