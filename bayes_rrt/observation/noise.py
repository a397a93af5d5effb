"""Constant noise, whose methods are the contract of every other kind; and what a part sees of EM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np

from .._support import Array
from ..core.knots import Schedule
from ..core.parameters import Parameters
from ..core.settings import Settings
from ..core.space import Space
from ..core.statistics import Statistics, Working
from ..data.curves import Curves
from ..errors import DataError
from ..kernels.mixture import Tails
from ..kernels.row_posterior import Design, Variances
from .outcomes import Outcome
from .rows import Rows

# Adds a Normal vector to the graph, from its name, dimension, prior sd, EM estimate and posterior precision.
AddNormal = Callable[[str, str, float | Array, Array, Array], Any]


class Climb(Protocol):
    """EM at a maximum, as a part of the measurement sees it while it updates itself."""

    space: Space
    tails: Tails
    noise: Noise
    statistics: Statistics
    parameters: Parameters
    value: float  # the penalised log-likelihood
    rows: Callable[..., Rows]  # as Problem.rows

    def variance_slope(self) -> float:
        """Of the value, in log σ²."""

    def refit(self, noise_variance: float | None = None, slack: float = 0.0, **parts: Any) -> None:
        """Take these parts, refresh the statistics and climb to the new maximum, with σ² held if it is given.

        It may stop short by ``slack`` in the log-likelihood.
        """


@dataclass(frozen=True, eq=False)
class Noise:
    """The kernels see one σ². A kind of noise gives each observation's variance relative to that."""

    typical = 1.0  # the σ² at which it was last estimated, in the unit of the modelled curves

    @classmethod
    def start(cls, settings: Settings, schedule: Schedule) -> Noise:
        return cls()

    @classmethod
    def restored(cls, saved: dict[str, Any], settings: Settings) -> Noise:
        return cls(**saved)

    def saved(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def is_constant(self) -> bool:
        return type(self) is Noise

    @property
    def share(self) -> float:
        """Takes the kernels' σ² to the one that is reported."""
        return 1.0

    @property
    def shares(self) -> Array:
        """The same for each outcome."""
        return np.array([self.share])

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom beyond σ²."""
        return 0.0

    def check(self, curves: Curves) -> None:
        if curves.errors is not None:
            raise DataError("These curves have known errors, and the fit had none. Leave error= out, or refit with it.")

    def relative(self, positions: Array, errors: Array | None) -> Array:
        return np.ones(len(positions))

    def at_times(self, outcome: Outcome, times: Array, errors: Array | None) -> Array:
        """:meth:`relative` for one outcome, or 0 if it has no noise. ``errors`` are in the modelled curves' unit."""
        return self.relative(outcome.positions(times), errors) * outcome.family.has_noise

    def sds(self, rows: Rows, variance: float = 1.0) -> Array:
        return np.sqrt(variance * self.relative(rows.positions, rows.curves.errors) / rows.precisions)

    def update(self, climb: Climb, precision: float) -> None:
        """Move ``climb`` to the best noise of this kind, to within ``precision`` standard errors."""

    def term(self, noise_sd: Any, space: Space, curves: Curves, add_normal: AddNormal) -> tuple[Any, Any]:
        """In PyMC, from the reported σ: the observations' sds, and the kernels' σ. EM's weights stand by default."""
        return noise_sd if self.is_constant else noise_sd * self.sds(Rows.of(Working(curves), space)), noise_sd

    def compiled(self, space: Space, curves: Curves, rows: Array) -> tuple[Variances, Array] | None:
        """:meth:`term` at these rows, for the fast sampler, with EM's shape. Without it, ``sample`` uses the graph."""
        if not self.is_constant:
            return None
        no_splines, none = Design.of(np.empty((len(rows), 0), int), np.empty((len(rows), 0))), np.empty(0)
        return Variances(no_splines, np.empty((0, 0)), np.zeros(len(rows)), none, False), none

    def reported(self, noise_sd: Any, variables: Any) -> Any:
        """In PyMC: each outcome's σ². ``variables`` holds by name those that :meth:`term` added."""
        return [noise_sd**2]

    def drawn(self, variances: Array, read: Callable[..., Array], space: Space, curves: Curves) -> tuple[Array, Draws]:
        """From draws of the reported σ², and others by ``read(name, *shape)``: the kernels' σ², and the noises."""
        return variances, ()

    def centre(self, draws: Draws) -> Noise:
        return self

    def log_priors(self) -> dict[str, float]:
        return {}

    def functions(self, positions: Array) -> dict[str, Array]:
        """Those that ``idata`` holds for each draw."""
        return {}

    def variance_draws(self, estimate: float, draws: Array) -> Array:
        """Of the reported σ², from draws that have the spread of the kernels'."""
        return draws

    def of_outcome(self, outcome: Outcome) -> tuple[Noise, float]:
        """Its noise in its own units, and the factor that takes the kernels' σ² to the one that goes with that."""
        return self, 1.0

    def describe(self, sds: Array) -> str:
        """What a summary says after σ². ``sds`` are over the domain."""
        return ""


Draws = Sequence[Noise]  # empty if the noise is the same in every draw
