"""From single observations to p-values and flags."""

import math
from typing import NamedTuple, Self

import numpy as np

from .._support import Array, special
from ..core.parameters import Parameters
from ..core.statistics import PART
from ..core.subsample import stratified
from ..data.ragged import outcome_codes
from ..kernels.inliers import Assessed
from ..observation.points import GrossErrors, InlierModel
from ..observation.problem import Problem
from .null import q_values

_EXCESSES = (0.0, 0.02, 0.04, 0.06, 0.08, 0.11, 0.15, 0.2, 0.27)
_BROAD, _MOST_GROSS = 10.0, 0.2  # the gross errors' spread in z, and their largest share
_CLOSE = 2.0  # in log-likelihood
_LENIENCE = 3.0  # a table also sets aside points that are only just flagged, so that they blame no neighbour


def model_of_inliers(problem: Problem, parameters: Parameters) -> InlierModel:
    """If the fit kept its gross errors they are sought now, since they would pass for heavy tails."""
    model = problem.inlier_model(parameters)
    if not problem.settings.robust_points and problem.direct.any():
        rows, model = problem.rows(), model._replace(rate=0.01)
        for _ in range(3):
            model = problem.refreshed(points=GrossErrors(model.inliers(rows, problem.noise))).inlier_model(parameters)
    return model


class Tested(NamedTuple):
    found: Assessed
    z: Array  # each point's error over its standard error
    exact: Array
    degrees: Array  # of the t distribution that it would follow, were the noise within a curve Normal
    outcome: Array  # each point's code


def tested_points(problem: Problem, model: InlierModel) -> Tested:
    """A censored value is in error by as much as its range lies from what the rest predict."""
    lenient = model._replace(rate=_LENIENCE * model.rate / (1 + (_LENIENCE - 1) * model.rate))
    rows, nu = problem.rows(), model.parameters.nu
    found = lenient.search(rows, problem.noise)
    error = found.error + (problem.modelled.values - rows.curves.values) / problem.space.scale
    variance = found.variance - problem.noise.sds(rows, model.parameters.noise_variance) ** 2 * (1 - rows.precisions)
    z = problem.family.misses(problem.curves, error) / np.sqrt(variance * (nu + found.distance) / (nu + found.size))
    degrees, codes = nu + found.size, outcome_codes(problem.curves)
    if (held_out := problem.held_out) is not None:
        z, degrees = np.where(held_out.rows, held_out.nearest(), z), np.where(held_out.rows, 1e12, degrees)
    return Tested(found._replace(error=error), z, problem.direct, degrees, codes)


class PointTails(NamedTuple):
    """How far the inliers' z spread beyond that distribution. Real measurements are seldom quite Normal."""

    excess: float = 0.0  # added to 1/degrees
    scale: float = 1.0

    @classmethod
    def of(cls, tested: Tested, outcome: int = 0) -> Self:
        """The likeliest on a grid, in a mixture with gross errors.

        Those take some of the true tail, so of the distributions that come close, the widest is taken.
        """
        rows = np.flatnonzero(tested.exact & (tested.outcome == outcome))
        if not len(rows):
            return cls()
        rows = rows[stratified(2 * PART, np.abs(tested.z[rows]))]
        z, degrees = tested.z[rows], tested.degrees[rows]
        broad, tried = 1 / (math.pi * _BROAD * (1 + (z / _BROAD) ** 2)), []
        for excess in _EXCESSES:
            df = 1 / (1 / degrees + excess)
            constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - 0.5 * np.log(math.pi * df)
            scale, share = 1.0, 0.02
            for _ in range(8):
                squares = (z / scale) ** 2
                inliers = (1 - share) * np.exp(constant - (df + 1) / 2 * np.log1p(squares / df)) / scale
                total = inliers + share * broad + 1e-300
                share = min(1 - np.mean(inliers / total), _MOST_GROSS)
                weights = inliers / total * (df + 1) / (df + squares)
                scale = max(math.sqrt(weights @ z**2 / max(weights.sum(), 1e-300)), 0.5)
            tried.append((np.log(total).sum(), cls(excess, scale)))
        best = max(likelihood for likelihood, _ in tried)
        return max(tails for likelihood, tails in tried if likelihood >= best - _CLOSE)


def point_columns(tested: Tested, tails: list[PointTails]) -> dict[str, Array]:
    """In the order of the observations. Each outcome has its own ``tails``."""
    found, z, _, degrees, outcome = tested
    excess, scale = np.array(tails)[outcome].T
    p_values = 2 * special.stdtr(1 / (1 / degrees + excess), -np.abs(z) / scale)
    columns = {"error": found.error, "z": z, "p_value": p_values, "q_value": q_values(p_values)}
    columns["ambiguous"] = found.ambiguous | (found.size == 0)  # alone, a point cannot be told from its curve
    return columns | {"weight": special.expit(math.log(_LENIENCE) - found.log_odds)}
