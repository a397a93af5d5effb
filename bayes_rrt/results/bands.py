"""The mean, an effect or a component on either scale, with a band from draws of its coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, pd, special
from ..core.latents import stratified_uniforms
from ..core.parameters import Draws, Parameters
from ..core.space import Space
from ..errors import DataError
from ..observation.outcomes import Outcome
from ..observation.problem import Problem
from ..observation.transform import Transform, chain_rule

_CHUNK = 2000  # times at once
_MOST_GROUPS = 16  # of curves that stand for all the training curves' covariates
Center = tuple[Parameters, Array]  # the estimate, with its factors


class Form(NamedTuple):
    space: Space
    transform: Transform = Transform()
    derivative: int = 0
    has_level: bool = True  # false for a component or an effect

    def linear(
        self, times: Array, evaluate: Callable[[Array], Array], design_of: Callable[[int], Array] | None = None
    ) -> tuple[Array, Array]:
        """The estimate, and the design by which it moves with the coefficients. ``evaluate`` applies a design.

        A derivative in the data's units is linearised, which is the delta method. ``design_of`` may give the design of
        each derivative in a shorter form.
        """
        design_of = design_of or partial(self.space.design, times)
        design, level = design_of(self.derivative), self.space.level * self.has_level
        if not self.derivative or self.transform._is_identity:
            return evaluate(design) + (0.0 if self.derivative else level), design
        designs = [*map(design_of, range(self.derivative)), design]
        value, slopes = chain_rule(self.transform, [level + evaluate(designs[0]), *map(evaluate, designs[1:])])
        return value, np.sum([slope[:, None] * design for slope, design in zip(slopes, designs, strict=True)], axis=0)

    def values(self, times: Array, coefficients: Array) -> Array:
        """(..., times), from ``coefficients`` (..., p)."""
        derivatives = [coefficients @ self.space.design(times, order).T for order in (0, self.derivative)]
        derivatives[0] += self.space.level * self.has_level
        if not self.derivative:
            return self.transform.inverse(derivatives[0])
        if self.transform._is_identity:
            return derivatives[1]
        derivatives[1:1] = [coefficients @ self.space.design(times, order).T for order in range(1, self.derivative)]
        return chain_rule(self.transform, derivatives)[0]

    def finished(self, values: Array) -> Array:
        """Quantiles pass through a transform as they are."""
        return values if self.derivative else self.transform.inverse(values)


class Uncertainty(NamedTuple):
    draws: Draws
    df: float | None = None  # of the t quantile in a confidence band; None takes posterior quantiles
    # The sandwich is noisy where few curves are observed. The model's own variance, brought to the same
    # geometric mean over the observations, is its floor.
    floor: Draws | None = None
    chains: int = 1

    @property
    def t_factors(self) -> Array:
        """(draws,): they stretch Normal draws, whose second half mirrors the first, into draws of a t distribution."""
        if self.df is None:
            return np.ones(self.draws.size)
        squares = special.chdtri(self.df, stratified_uniforms(1, self.draws.size // 2)[0])
        return np.tile(np.sqrt(self.df / squares), 2)


class Request(NamedTuple):
    """The band that was asked for."""

    uncertainty: Uncertainty
    level: float
    simultaneous: bool
    derivative: int
    scale: str = "model"


class Shape(NamedTuple):
    """The function that a band is for: a component, or a sum of effects with or without the mean."""

    component: int | None = None
    effects: Array = np.empty(0)  # (q,)
    has_level: bool = False

    def coefficients(self, space: Space, outcome: Outcome, draws: Draws | Parameters) -> Array:
        """On the outcome's own basis and scale. ``space`` is that of all the outcomes."""
        if self.component is not None:
            loading = draws.coefficients[..., self.component + 1]
            norm = np.linalg.norm(loading @ space.basis.gram_root.T, axis=-1, keepdims=True)
            return outcome.unit * loading[..., outcome.block] / norm.clip(1e-300) / math.sqrt(space.width)
        mean = draws.coefficients[..., 0] + space.pilot if self.has_level else np.zeros(space.basis.size)
        whole = mean + (draws.effects @ self.effects if self.effects.size else 0.0)
        return outcome.space.scale * whole[..., outcome.block]


def t_quantile(level: float, df: Any) -> Any:
    return special.stdtrit(df, (1 + level) / 2)


def critical_value(level: float, df: float | None, standardised: Array | None) -> float:
    """For a simultaneous band, give the draws' ``standardised`` departures, (draws, times). 0 asks for quantiles."""
    pointwise = 0.0 if df is None else t_quantile(level, df)
    if standardised is None:
        return pointwise
    largest = np.quantile(np.abs(standardised).max(axis=1), level)
    return largest if df is None else max(pointwise, special.stdtrit(df, special.ndtr(min(largest, 8.0))))


def _spread(departures: Array) -> Callable[[Array], Array]:
    """From a design matrix to the root mean square departure at its times."""
    root = np.asarray(np.linalg.qr(departures / math.sqrt(len(departures)), mode="r"))
    return lambda design: np.linalg.norm(design @ root.T, axis=1).clip(1e-300)


def band(
    form: Form, times: Array, center: Array, coefficients_of: Callable[[Draws], Array], counts: Array, asked: Request
) -> pd.DataFrame:
    """A simultaneous band holds over the whole domain, whichever times are asked for.

    ``counts`` (p,) says how many observations each basis function has.
    """
    uncertainty, level, simultaneous, *_ = asked
    draws, df = coefficients_of(uncertainty.draws), uncertainty.df
    space, grid = form.space, form.space.grid(max(101, 5 * form.space.basis.size))
    _, everywhere = form.linear(grid, lambda design: design @ center)
    density = space.design(grid) @ (counts / space.basis.gram.sum(axis=0))
    spread = _spread(draws - center)
    floor = spread if uncertainty.floor is None else _spread(coefficients_of(uncertainty.floor) - center)
    floor_scale = math.exp(np.average(np.log(spread(everywhere) / floor(everywhere)), weights=density + 1e-300))
    standardised = (draws - center) @ everywhere.T / spread(everywhere) if simultaneous else None
    critical = critical_value(level, df, standardised)
    chunks = [np.empty((3, 0))]
    for first in range(0, len(times), _CHUNK):
        estimate, design = form.linear(times[first : first + _CHUNK], lambda design: design @ center)
        # On a bridge the variance is the penalty's, which the sandwich holds already.
        scales = floor_scale * ~space.basis.is_bridged(space.positions(times[first : first + _CHUNK]))
        reach = critical * np.maximum(spread(design), scales * floor(design))
        lower, upper = estimate - reach, estimate + reach
        if df is None:
            low, high = estimate + np.quantile((draws - center) @ design.T, [(1 - level) / 2, (1 + level) / 2], axis=0)
            lower, upper = (np.minimum(lower, low), np.maximum(upper, high)) if simultaneous else (low, high)
        chunks.append(np.stack([estimate, lower, upper]))
    index = pd.Index(space.axis.decode(times), name="time")
    return pd.DataFrame(form.finished(np.hstack(chunks)).T, index=index, columns=["estimate", "lower", "upper"])


class Average(NamedTuple):
    """In the data's units, over Normal scores with typical curves' variances: under t tails a rate has no mean."""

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
