"""The map between the user's units and the standardised scale on which all computing is done."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._support import Array, median
from ..data.curves import Curves
from ..data.ragged import id_of_row
from ..data.timeaxis import TimeAxis
from ..errors import DataError
from ..limits import MAX_CELLS, MAX_GRID, check_count, check_size
from .basis import Basis
from .subsample import pilot_rows
from .terms import Terms

MAD_TO_SD = 1.4826
# Floors that keep rounding error from passing for noise. Where most values are equal, so are most residuals.
_LEAST_SCALE, _LEAST_IF_TIED = 1e-9, 0.1


@dataclass(frozen=True, eq=False)
class Space:
    """A value is ``level + scale * (b(u)ᵀ pilot + standardised value)``, with u the time mapped to [0, 1].

    Taking the pilot mean out first keeps sums of squares accurate when the level dwarfs the noise.
    """

    basis: Basis
    axis: TimeAxis
    start: float
    stop: float
    level: float
    scale: float
    pilot: Array
    terms: Terms | None = None
    smoothing_by_outcome: Array | None = None  # (outcomes, 2 + q): for the mean, the loadings and each effect

    @property
    def width(self) -> float:
        return self.stop - self.start

    @property
    def eigenvalue_unit(self) -> float:
        return self.scale**2 * self.width

    @property
    def penalty_unit(self) -> float:
        """Turns an α in the user's units into one on the standardised scale."""
        return self.scale**2 / self.width**3

    @property
    def knots(self) -> Any:
        return self.axis.decode(self.start + self.width * np.array(self.basis.interior))

    def grid(self, size: int) -> Array:
        return np.linspace(self.start, self.stop, check_count(size, "The size of a grid", 2, MAX_GRID))

    def describe(self, time: float) -> str:
        return self.axis.describe(time)

    @property
    def domain_text(self) -> str:
        return f"[{self.describe(self.start)}, {self.describe(self.stop)}]"

    def outside(self, times: Array) -> Array:
        slack = math.inf if self.basis.periodic else 1e-9 * self.width
        return (times < self.start - slack) | (times > self.stop + slack)

    def first_outside(self, times: Array) -> int | None:
        if not len(times) or not self.outside(np.array([times.min(), times.max()])).any():
            return None
        return int(np.argmax(self.outside(times)))

    def outside_error(self, subject: str, time: float) -> DataError:
        return DataError(
            f"{subject} {self.describe(time)}, outside the domain {self.domain_text}. "
            "Splines do not extrapolate: leave such times out, as "
            "result.within_domain(curves) does, or fit with a wider domain= (and smoothing, where it holds no data)."
        )

    def read_times(self, times: Any) -> Array:
        """The user's times, checked, as numbers on the axis."""
        if hasattr(times, "__len__") and getattr(times, "ndim", 1) > 0:
            check_size(len(times), MAX_GRID, "Times in the grid", "Use a coarser grid.")
        numbers = self.axis.encode(times)
        if not np.isfinite(numbers).all():
            raise DataError("The times hold a missing or infinite value. Remove it.")
        if (index := self.first_outside(numbers)) is not None:
            raise self.outside_error("The times include", numbers[index])
        return numbers

    def positions(self, times: Array) -> Array:
        return unit_positions(times, (self.start, self.stop), self.basis.periodic)

    def live(self, times: Array, derivative: int = 0) -> tuple[Array, Array]:
        """The columns of :meth:`design` that are not zero in each row, and their entries."""
        check_count(derivative, f"derivative (splines of degree {self.basis.degree})", 0, self.basis.degree)
        functions, heights = self.basis.live(self.positions(times), derivative)
        return functions, heights / self.width**derivative if derivative else heights

    def design(self, times: Array, derivative: int = 0) -> Array:
        """The basis, or its derivative in the user's unit of time: (len(times), p)."""
        check_count(derivative, f"derivative (splines of degree {self.basis.degree})", 0, self.basis.degree)
        check_size(len(times) * self.basis.size, MAX_CELLS, "Times x basis functions", "Use fewer times.")
        return self.basis.design(self.positions(times), derivative) / self.width**derivative

    @property
    def constant_effects(self) -> Array:
        """(q,): which effects are the same at all times."""
        return np.empty(0, bool) if self.terms is None else self.terms.constant.copy()

    @property
    def relative_smoothing(self) -> Array:
        """What multiplies each α, for each outcome."""
        given = self.smoothing_by_outcome
        return np.ones((1, 2 + len(self.constant_effects))) if given is None else given

    def covariates(self, curves: Curves) -> Array:
        """(curves, q), standardised."""
        return np.empty((len(curves), 0)) if self.terms is None else self.terms.columns(curves)

    def observed_times(self, curves: Curves) -> Array:
        """On this axis, once it is sure that they lie in the domain."""
        times = self.axis.convert(curves.times, curves.axis)
        if (index := self.first_outside(times)) is not None:
            raise self.outside_error(f"Curve {id_of_row(curves, index)!r} has time", times[index])
        return times

    def values(self, design: Array, coefficients: Array) -> Array:
        """Curves with standardised ``coefficients`` (..., p), on the model's scale: (..., times)."""
        return self.level + self.scale * (coefficients + self.pilot) @ design.T

    def converted(self, columns: Array, source: Self) -> Array:
        """The functions here that are nearest to the ``columns`` (p, k) of another space. The first is a mean."""
        nodes, weights = self.basis.quadrature
        design = source.basis.design(nodes)
        values = source.scale * design @ columns
        values[:, 0] = source.values(design, columns[:, 0]) - self.level
        found = np.linalg.solve(self.basis.gram, (weights * self.basis.design(nodes).T) @ values) / self.scale
        found[:, 0] -= self.pilot
        return found


def unit_positions(times: Array, domain: tuple[float, float], periodic: bool) -> Array:
    positions = (times - domain[0]) / (domain[1] - domain[0])
    return positions % 1.0 if periodic else positions.clip(0.0, 1.0)


def standardise(curves: Curves, basis: Basis, start: float, stop: float) -> Space:
    """Find a robust level, pilot mean and scale from a spread of the observations."""
    rows = pilot_rows(max(1000, 20 * basis.size), curves, start, stop)
    times, values = curves.times[rows], curves.values[rows]
    level = median(values)
    spread, least = MAD_TO_SD * median(np.abs(values - level)), _LEAST_SCALE
    if spread == 0:
        departures = np.abs(curves.values[curves.values != level] - level)
        if not len(departures):
            raise DataError(f"Every value is {level:g}: the curves are constant. Check the value column.")
        spread, least = median(departures), _LEAST_IF_TIED
    if not 1e-100 < spread < 1e100:
        raise DataError(f"The values vary on a scale of {spread:.3g}, too extreme to square. Rescale them.")
    blank = Space(basis, curves.axis, start, stop, level, 1.0, np.zeros(basis.size))
    pilot, scale = _pilot(basis.design(blank.positions(times)), ((values - level) / spread).clip(-1e50, 1e50), least)
    return Space(basis, curves.axis, start, stop, level, spread * scale, pilot / scale)


def _pilot(design: Array, values: Array, least: float) -> tuple[Array, float]:
    """Cauchy-weighted least squares, repeated while the residual scale still falls."""
    size = design.shape[1]
    slopes = np.diff(np.eye(size), axis=0)
    damping = 1e-2 * slopes.T @ slopes + 1e-9 * np.eye(size)  # steps stay tame where data are thin
    pilot, residuals, scale = np.zeros(size), values, 1.0
    for _ in range(100):
        weighted = design.T / (1 + (residuals / (2 * scale)) ** 2)
        pilot = pilot + np.linalg.solve(weighted @ design + damping, weighted @ residuals)
        residuals = values - design @ pilot
        previous, scale = scale, max(MAD_TO_SD * median(np.abs(residuals)), least)
        if scale > 0.9 * previous:
            break
    return pilot, scale
