"""The graph's observed variable: its density, and how it simulates curves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._support import Array, pd
from ..core.parameters import Parameters
from ..core.settings import tails_of, working_nu
from ..data.ragged import curve_of_rows, outcome_codes, sizes_of
from ..errors import DataError
from ..kernels.mixture import GIVEN
from ..limits import MAX_CELLS, check_size
from ..observation.discrete import Discrete
from ..observation.family import AddPositive
from ..observation.problem import Problem
from . import plain
from .ops import CurveLogDensity


class Unknowns(NamedTuple):
    """All that the curves depend on, standardised."""

    coefficients: Any  # the mean, the loadings, then any effects
    noise_sd: Any  # one number or, unless the noise is constant, one for each observation
    nu: Any
    weights: Any  # (2, curves): the noise's and the scores'. With no columns, they are integrated out.

    @property
    def given_weights(self) -> tuple[Any, Any] | None:
        return None if self.weights.type.shape[1] == 0 else (self.weights[0], self.weights[1])


@dataclass(frozen=True, eq=False)
class Observed:
    problem: Problem
    start: Parameters
    compiled: bool  # whether the density is our kernel, or plain PyTensor

    @property
    def d(self) -> int:
        return self.start.n_components

    @property
    def _hidden(self) -> tuple[Array, Array, Array]:
        return self.problem.readings.beyond_limits(self.problem.working, self.problem.points.mask(self.problem.curves))

    def by_point(self, unknowns: Unknowns, add_scores: Callable[[Any, Any], Any]) -> None:
        """The textbook form, with each curve's scores as variables. Normal values are on the model's scale."""
        problem, curves, space, modelled = self.problem, self.problem.curves, self.problem.space, self.problem.modelled
        noise_weight, score_weight = unknowns.given_weights or (np.ones(len(curves)),) * 2
        scores = add_scores(unknowns.coefficients, pt.as_tensor(score_weight)) if self.d else None
        included = problem.statistics.included[curve_of_rows(curves)]
        if len(rows := np.flatnonzero(included & problem.outcomes.noisy[outcome_codes(curves)])):
            pm.modelcontext(None).add_coord("observation", np.arange(len(rows)))
            expected, sd = self._given_scores(unknowns, scores, noise_weight, rows)
            pilot = space.values(space.design(modelled.times[rows]), np.zeros(space.basis.size))
            term = problem.points.term(expected, sd, pilot, space.scale)
            problem.family.observe(term, modelled, rows, dims="observation")
        for own, rows in problem.outcomes.rows(curves):
            if isinstance(own.family, Discrete):
                rows, suffix = rows[included[rows]], problem.outcomes.suffix(own)
                expected = self._given_scores(unknowns, scores, noise_weight, rows)[0]
                eta = own.space.level + own.space.scale * (expected - space.level) / space.scale
                pm.modelcontext(None).add_coord(f"observation{suffix}", np.arange(len(rows)))
                own.family.observe_counts(suffix, eta, curves.values[rows], sizes_of(curves)[rows])

    def by_curve(self, unknowns: Unknowns, add_positive: AddPositive) -> None:
        """A row for each independent unit, padded with NaN, so that PyMC's pointwise log-likelihood is by unit."""
        problem, curves, (dimension, unit) = self.problem, self.problem.curves, self._units()
        shape = (int(unit.max()) + 1, int(np.bincount(unit).max()))
        check_size(math.prod(shape), MAX_CELLS, f"{dimension.title()}s x points of the longest", "Use latent='all'.")
        cells, table = (unit, pd.Series(unit).groupby(unit).cumcount().to_numpy()), np.full(shape, np.nan)
        table[cells] = curves.values
        further = self._further(add_positive)

        def simulate(*inputs: Any) -> Any:
            values = problem.outcomes.restored(self._simulated(Unknowns(*inputs[:4]), *inputs[4:-1]), curves)
            return pt.full(shape, np.nan)[cells].set(problem.family.recorded(values, curves))

        def logp(value: Any, *inputs: Any) -> Any:
            if isinstance(value, pt.TensorConstant) and not np.array_equal(value.data, table, equal_nan=True):
                raise DataError("This graph has its curves built in. For other values, build it again from those.")
            return self._log_density(Unknowns(*inputs[:4]), *inputs[4:])

        pm.modelcontext(None).add_coord("point", np.arange(shape[1]))
        # As a constant, the padding is not taken for values to impute.
        options = {"observed": pt.constant(table), "dims": (dimension, "point"), "class_name": "Curves"}
        pm.CustomDist("observed", *unknowns, *further, dist=simulate, logp=logp, **options)

    def _units(self) -> tuple[str, Array]:
        """Their dimension, and each observation's."""
        return "curve", curve_of_rows(self.problem.curves)

    def _further(self, add_positive: AddPositive) -> list[Any]:
        """What the density depends on beside the unknowns: how far any censored values lie beyond their limits."""
        starts = (self._hidden[2] / self.problem.space.scale).clip(0.01, 3.0)
        return [add_positive("beyond_limit", "censored", starts)] if len(starts) else []

    def _new_scores(self, weight: Any, *further: Any) -> Any:
        return pm.Normal.dist(0.0, weight[:, None] ** -0.5, shape=(len(self.problem.curves), self.d))

    def _log_density(self, unknowns: Unknowns, *depths: Any) -> Any:
        problem, statistics, (columns, noise_sd, nu, weights) = self.problem, self.problem.statistics, unknowns
        fixed_nu, given = nu if self._has_tails else math.inf, unknowns.given_weights
        if problem.weighs_points:
            rows, (hidden, ways, _) = problem.recorded_rows(dense=True), self._hidden
            divisions = problem.points.divisions(problem.rows(), problem.noise, problem.inlier_model(self.start))
            for depth in depths:
                rows = rows._replace(values=pt.as_tensor(rows.values)[hidden].inc(ways * depth))
            density = plain.log_density_of_rows(rows, columns, self.d, noise_sd, divisions, fixed_nu, given)
        elif self.compiled:
            tails = tails_of(problem.settings) if given is None else GIVEN
            density = CurveLogDensity(statistics, tails)(columns, noise_sd**2, nu, weights)
        else:
            inner = plain.inner_from_features(statistics, columns, noise_sd)
            density = plain.log_density(inner, self.d, statistics.sizes, fixed_nu, given)
            density -= statistics.sizes * pt.log(noise_sd)
        n_exact = np.add.reduceat(problem.direct, problem.curves.offsets[:-1], dtype=int)
        density += problem.transform_jacobians(problem.direct) - n_exact * math.log(problem.space.scale)
        return density if statistics.included.all() else density * statistics.included

    @property
    def _has_tails(self) -> bool:
        return working_nu(self.problem.settings) < math.inf

    def _simulated(self, unknowns: Unknowns, *further: Any) -> Any:
        curves, weights = self.problem.curves, unknowns.given_weights
        if weights is None and self._has_tails:
            shape = (1 + (self.problem.settings.tails == "separate"), len(curves))
            drawn = pt.maximum(pm.Gamma.dist(unknowns.nu / 2, unknowns.nu / 2, shape=shape), 1e-100)
            weights = drawn[0], drawn[-1]
        noise_weight, score_weight = weights or (np.ones(len(curves)),) * 2
        scores = self._new_scores(score_weight, *further) if self.d else None
        return pm.Normal.dist(*self._given_scores(unknowns, scores, noise_weight, np.arange(len(curves.times))))

    def _given_scores(self, unknowns: Unknowns, scores: Any, noise_weight: Any, rows: Array) -> tuple[Any, Any]:
        """The mean and the sd of these observations, on the model's scale."""
        curves, space, coefficients = self.problem.modelled, self.problem.space, unknowns.coefficients
        design, curve = space.design(curves.times[rows]), curve_of_rows(curves)[rows]
        fitted = pt.dot(design, coefficients[:, 0] + space.pilot)
        if self.d:
            fitted += (pt.dot(design, coefficients[:, 1 : self.d + 1]) * scores[curve]).sum(axis=1)
        if (covariates := self.problem.statistics.covariates).size:
            fitted += (pt.dot(design, coefficients[:, self.d + 1 :]) * covariates[curve]).sum(axis=1)
        noise_sd = unknowns.noise_sd[rows] if unknowns.noise_sd.ndim else unknowns.noise_sd
        return space.level + space.scale * fitted, space.scale * noise_sd * noise_weight[curve] ** -0.5


def observe_densities(name: str, log_density: Any, sizes: Array) -> Any:
    """For a model of the user's own, of which we know only each curve's log density."""

    def refuse(*_: Any, rng: Any = None, size: Any = None) -> NoReturn:
        raise DataError("Design.observe gives a likelihood only. To simulate curves, write out the scores.")

    def logp(value: Any, log_density: Any) -> Any:
        return log_density + pt.zeros_like(value)

    return pm.CustomDist(name, log_density, logp=logp, random=refuse, observed=sizes, dims="curve")
