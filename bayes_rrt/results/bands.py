"""Bands for a spline, from draws of its coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, pd, special
from ..core.latents import stratified_uniforms
from ..core.parameters import Draws, Parameters
from ..core.space import Space
from ..observation.outcomes import Outcome
from .forms import Form

_CHUNK = 2000  # times at once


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
