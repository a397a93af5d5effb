"""Pieces for writing your own PyMC model of the curves."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import Array, pt
from ..core.parameters import Parameters, principal_axes
from ..errors import DataError
from ..limits import MAX_CELLS, check_size
from ..observation.points import Divisions
from ..observation.problem import Problem
from ..observation.rows import Rows


@documented("coefficients : array_like, shape (..., p)\n    Standardised spline coefficients, such as posterior draws.")
@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The curves on a standardised scale, where priors of order 1 are weak. From ``model.design(curves)``.

    A pilot mean is already taken out of :attr:`values`, so a mean with coefficients 0 is the pilot.

    >>> design.matrix.shape, design.values.shape
    ((732, 7), (732,))
    """

    _problem: Problem
    _start: Parameters

    @cached_property
    def _rows(self) -> Rows:
        space, size = self._problem.space, len(self._problem.curves.times)
        check_size(size * space.basis.size, MAX_CELLS, "Times x basis functions", "Use fewer times.")
        return self._problem.recorded_rows(dense=True)

    @property
    def matrix(self) -> Array:
        """(observations, p): the spline basis at each observation."""
        return self._rows.design

    @property
    def values(self) -> Array:
        """(observations,): the standardised values, after any transform. A censored value is its limit."""
        return self._rows.values

    @property
    def curve(self) -> Array:
        """(observations,): the position of each observation's curve."""
        return self._rows.curve

    @property
    def errors(self) -> Array | None:
        """(observations,): the known standard errors, standardised, if the curves have them."""
        errors = self._problem.modelled.errors
        return None if errors is None else errors / self.scale

    @property
    def scale(self) -> float:
        """One standardised unit, in the unit of the values. Several outcomes each have their own, and this is 1."""
        return self._problem.space.scale

    @property
    def coords(self) -> dict[str, Any]:
        """For ``pm.Model(coords=…)``: curve, basis and component."""
        p, columns = self._start.coefficients.shape
        return {"curve": self._problem.curves.ids, "basis": np.arange(p), "component": np.arange(columns - 1)}

    @property
    def start(self) -> dict[str, Any]:
        """The EM estimate, for initial values: ``mean`` (p,), ``loadings`` (p, d) and ``noise_sd``."""
        coefficients = self._start.coefficients.copy()
        noise_sd = math.sqrt(self._start.noise_variance * self._problem.noise_unit / self.scale**2)
        return {"mean": coefficients[:, 0], "loadings": coefficients[:, 1:], "noise_sd": noise_sd}

    def mean(self, coefficients: Any, t: Any, *, outcome: Any = None) -> Array:
        """Mean curves in the user's units.

        Returns ndarray, shape (..., n_times)

        >>> design.mean(design.start["mean"], [3, 9]).round(1)
        array([26.1, 20.4])
        """
        own = self._problem.outcomes.named(outcome)
        design = own.space.design(own.read_times(t))
        return own.transform.inverse(own.space.values(design, np.asarray(coefficients)[..., own.block]))

    def effect(self, coefficients: Any, t: Any, *, outcome: Any = None) -> Array:
        """Like :meth:`mean` for a difference or a slope, which has no level or pilot to add back.

        Returns ndarray, shape (..., n_times)

        >>> (design.effect(np.ones(7), [3, 9]) / design.scale).round(1)
        array([1., 1.])
        """
        own = self._problem.outcomes.named(outcome)
        return own.space.scale * np.asarray(coefficients)[..., own.block] @ own.space.design(own.read_times(t)).T

    def components(self, loadings: Any, t: Any, *, outcome: Any = None) -> tuple[Array, Array]:
        """The principal axes of loadings, in the user's units.

        loadings : array_like, shape (..., p, d)
            Standardised, in any rotation.

        Returns eigenvalues : ndarray, shape (..., d)
            Falling.
        components : ndarray, shape (..., n_times, d)
            Signed like the EM estimate's.

        >>> eigenvalues, components = design.components(design.start["loadings"], [3, 6, 9])
        >>> eigenvalues.round(1)
        array([5.3, 1. ])
        """
        space, own = self._problem.space, self._problem.outcomes.named(outcome)
        axes = principal_axes(space.basis, np.asarray(loadings), self._start.coefficients[:, 1:])
        components = own.unit * own.space.design(own.read_times(t)) @ axes.components[..., own.block, :]
        return axes.eigenvalues * space.eigenvalue_unit, components / math.sqrt(space.width)

    def observe(self, name: str, mean: Any, loadings: Any, noise_sd: Any, nu: float = 1.0) -> Any:
        """Inside a ``pm.Model``, add the curves' t likelihood with scores and weights integrated out.

        It works on the observations, so that ``mean`` and ``noise_sd`` can be any PyTensor expressions.

        name : str
            Of the observed variable.
        mean : tensor, shape (n_observations,)
            On the standardised scale, like the next two.
        loadings : tensor, shape (p, d)
            Spline coefficients.
        noise_sd : tensor, scalar or shape (n_observations,)
            The noise's scatter, as an sd.
        nu : float
            Degrees of freedom.

        Returns TensorVariable
            The observed variable, with a log density for each curve.

        >>> import pymc as pm
        >>> with pm.Model(coords=design.coords) as graph:
        ...     theta = pm.Normal("theta", dims="basis")
        ...     loadings = pm.Normal("loadings", dims=("basis", "component"))
        ...     observed = design.observe("y", design.matrix @ theta, loadings, pm.HalfNormal("sd"))
        >>> graph.observed_RVs
        [y]
        """
        if not self._problem.direct.all():
            cure = "Write out the scores, and use pm.Censored or the family's distribution."
            raise DataError(f"Design.observe cannot take censored values, binary values or counts. {cure}")
        from . import plain
        from .observed import observe_densities

        sizes, d = self._problem.curves.n_obs.astype(float), self._start.n_components
        rows = self._rows._replace(values=pt.as_tensor(self.values - mean), covariates=np.empty((0, 0)))
        columns = pt.concatenate([np.zeros((self.matrix.shape[1], 1)), loadings], axis=1)
        density = plain.log_density_of_rows(rows, columns, d, noise_sd, Divisions.whole(rows), nu, None)
        jacobians = self._problem.transform_jacobians(self._problem.direct)
        return observe_densities(name, density + jacobians - sizes * math.log(self.scale), sizes)
