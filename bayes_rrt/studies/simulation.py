"""The designs of the paper's Section 5, and a few harder ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._support import Array
from ..data.curves import Curves
from ..errors import DataError
from ..limits import MAX_CELLS, check_choice, check_count, check_size, is_number

EIGENVALUES = (1.0, 0.5)
NOISE_VARIANCE = 0.25
DESIGNS = ("fixed", "uniform", "sparse")
CONTAMINATIONS = ("endogenous", "exogenous", "shift", "burst")
_BURST_WIDTH = 0.03
_TIME_SHIFT = 0.25


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated curves with the truth behind them."""

    curves: Curves
    outlier: Array  # which curves were planted
    scores: Array  # (n, 2): the standardised z

    eigenvalues = EIGENVALUES
    noise_variance = NOISE_VARIANCE

    @staticmethod
    def mean(t: Any) -> Array:
        return np.zeros(len(t))

    @staticmethod
    def components(t: Any) -> Array:
        """φ_k(t) = √2 sin(kπt): (len(t), 2)."""
        return math.sqrt(2) * np.sin(np.pi * np.outer(t, [1, 2]))

    def trajectories(self, t: Any) -> Array:
        """(n, len(t)): the noise-free curves, without any outside contamination."""
        return (self.scores * np.sqrt(EIGENVALUES)) @ self.components(t).T


def _chirp(t: Array) -> Array:
    offset = 2 ** ((9 - 4 * 5) / 5)
    return np.sqrt(t * (1 - t)) * np.sin(2 * np.pi * (1 + offset) / (t + offset))


@cache
def _chirp_norm() -> float:
    return math.sqrt(np.mean(_chirp((np.arange(100_000) + 0.5) / 100_000) ** 2))


def doppler(t: Array) -> Array:
    """The paper's φ₃, of unit norm."""
    return _chirp(t) / _chirp_norm()


def simulate(
    n: int = 100,
    *,
    design: str = "uniform",
    points: int | None = None,
    contamination: str | None = None,
    fraction: float = 0.1,
    K: float = 4.0,
    symmetric: bool = False,
    nu: float = math.inf,
    noise_nu: float = math.inf,
    seed: int | Sequence[int] | None = None,
) -> Simulation:
    """Curves on [0, 1] with mean 0, two sine components of variance 1 and 0.5, and noise of variance 0.25.

    design
        ``"fixed"``: 20 equispaced times. ``"uniform"``: 20 random times a curve. ``"sparse"``: a Poisson
        number of them, 15 on average and at least one. ``points`` replaces the 20 or the 15.
    contamination
        What happens to the first ``fraction`` of the curves. ``"endogenous"`` sets z₁ = K, or z₂ = ±K if
        ``symmetric``. ``"exogenous"`` adds K times the Doppler function, with alternating signs if
        ``symmetric``. Not in the paper: ``"shift"`` moves a curve a quarter of the domain in time, and
        ``"burst"`` adds a narrow bump of height K at a random time.
    nu, noise_nu
        Finite values give t tails to whole curves, or to single errors, at the same scatter.
    """
    check_count(n, "n", 1, MAX_CELLS)
    check_choice(design, "design", DESIGNS)
    points = check_count((15 if design == "sparse" else 20) if points is None else points, "points", 1, MAX_CELLS)
    check_size(n * points, MAX_CELLS, "Simulated observations", "Use fewer curves or points.")
    if contamination is not None:
        check_choice(contamination, "contamination", CONTAMINATIONS)
    if not (is_number(fraction) and 0 <= fraction <= 1 and is_number(K) and math.isfinite(K)):
        raise DataError(f"fraction must lie in [0, 1] and K must be finite, not {fraction!r} and {K!r}.")
    if not (nu > 0 and noise_nu > 0):
        raise DataError(f"nu and noise_nu must be positive, not {nu!r} and {noise_nu!r}.")

    rng = np.random.default_rng(seed)
    sizes = rng.poisson(points, n).clip(1) if design == "sparse" else np.full(n, points)
    curve = np.repeat(np.arange(n), sizes)
    times = np.tile(np.linspace(0, 1, points), n) if design == "fixed" else rng.random(len(curve))
    times = times[np.lexsort((times, curve))]
    scores = rng.standard_normal((n, 2))
    noise = rng.standard_normal(len(curve)) if noise_nu == math.inf else rng.standard_t(noise_nu, len(curve))
    if nu < math.inf:
        stretch = rng.gamma(nu / 2, 2 / nu, n) ** -0.5
        scores, noise = scores * stretch[:, None], noise * stretch[curve]

    outlier = np.arange(n) < (round(fraction * n) if contamination else 0)
    signs = outlier * (np.where(np.arange(n) % 2, -1.0, 1.0) if symmetric else 1.0)
    if contamination == "endogenous":
        scores[outlier, int(symmetric)] = K * signs[outlier]
    warped = times + _TIME_SHIFT * signs[curve] if contamination == "shift" else times
    values = (Simulation.components(warped) * (scores * np.sqrt(EIGENVALUES))[curve]).sum(axis=1)
    if contamination == "exogenous":
        values += K * signs[curve] * doppler(times)
    if contamination == "burst":
        values += K * signs[curve] * np.exp(-0.5 * ((times - rng.random(n)[curve]) / _BURST_WIDTH) ** 2)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return Simulation(Curves(times, values + math.sqrt(NOISE_VARIANCE) * noise, offsets), outlier, scores)
