"""The designs of the paper's Section 5, and a few harder ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._docstrings import documented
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


@documented("t : array_like, shape (n_times,)\n    Times in [0, 1].")
@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated curves with the truth behind them, from :func:`bayes_rrt.simulate`.

    Attributes
    ----------
    curves : Curves
        The data.
    outlier : ndarray of bool, shape (n_curves,)
        Which curves were planted.
    scores : ndarray, shape (n_curves, 2)
        The standardised z.
    eigenvalues, noise_variance
        The true (1, 0.5) and 0.25.

    >>> brt.simulate(50, seed=1).scores.shape
    (50, 2)
    """

    curves: Curves
    outlier: Array  # which curves were planted
    scores: Array  # (n, 2): the standardised z

    eigenvalues = EIGENVALUES
    noise_variance = NOISE_VARIANCE

    @staticmethod
    def mean(t: Any) -> Array:
        """The true mean, which is 0.

        Returns ndarray, shape (n_times,)

        >>> brt.simulate(seed=1).mean([0.25, 0.5])
        array([0., 0.])
        """
        return np.zeros(len(t))

    @staticmethod
    def components(t: Any) -> Array:
        """The true components, φ_k(t) = √2 sin(kπt).

        Returns ndarray, shape (n_times, 2)

        >>> brt.simulate(seed=1).components([0.25]).round(2)
        array([[1.  , 1.41]])
        """
        return math.sqrt(2) * np.sin(np.pi * np.outer(t, [1, 2]))

    def trajectories(self, t: Any) -> Array:
        """The noise-free curves, without any outside contamination.

        Returns ndarray, shape (n_curves, n_times)

        >>> brt.simulate(50, seed=1).trajectories([0.25, 0.5]).shape
        (50, 2)
        """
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


@documented()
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

    n : int
        How many curves.
    design : {"uniform", "fixed", "sparse"}
        20 random times a curve; 20 equispaced times; or a Poisson number of random ones, 15 on average and at least
        one.
    points : int, optional
        Replaces the 20 or the 15.
    contamination : {"endogenous", "exogenous", "shift", "burst"}, optional
        The first sets z₁ = K, and the second adds K times the Doppler function. Not in the paper: ``"shift"`` moves a
        curve a quarter of the domain in time, and ``"burst"`` adds a narrow bump of height K at a random time.
    fraction : float
        The share of contaminated curves, which come first.
    K : float
        The size of the contamination.
    symmetric : bool
        Whether its sign alternates. Endogenous outliers then have z₂ = ±K instead.
    nu : float
        A finite value gives t tails to whole curves, at the same scatter.
    noise_nu : float
        The same for single errors.
    seed : int or sequence of int, optional
        The same seed gives the same curves.

    Returns Simulation
        The ``curves``, with the truth behind them.

    >>> sample = brt.simulate(50, contamination="exogenous", seed=1)
    >>> len(sample.curves), int(sample.outlier.sum())
    (50, 5)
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
