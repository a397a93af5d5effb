"""Priors that the user gave as PyMC distributions, in the unit of the values."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from .._support import Array
from ..core.priors import SavedDistribution
from ..errors import DataError

INTERPRETED = "FAST_COMPILE"  # a few evaluations do not repay compiling


def repeats(name: str, distribution: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The leading dimensions over which ``distribution`` must be repeated to have ``shape``."""
    if isinstance(distribution, SavedDistribution):
        cure = "Use the model that made it."
        raise DataError(f"A saved file holds only a description of the prior of {name}, {distribution}. {cure}")
    if not distribution.dtype.startswith("float"):
        raise DataError(f"Priors.{name} is a discrete distribution. Give a continuous one.")
    own = tuple(distribution.shape.eval(mode=INTERPRETED).tolist())
    if own != shape[len(shape) - len(own) :] or len(own) > len(shape):
        cure = "Give a distribution of one number, or fix knots= and n_components to match."
        raise DataError(f"Priors.{name} has shape {own}, which does not repeat to the {shape} of this model. {cure}")
    return shape[: len(shape) - len(own)]


def repeated(distribution: Any, leading: tuple[int, ...]) -> Any:
    """A copy with random numbers of its own."""
    return change_dist_size(distribution, leading, expand=True)


def log_density(distribution: Any, values: Array) -> Array:
    return np.asarray(pm.logp(distribution, values).eval(mode=INTERPRETED))


def draw(name: str, distribution: Any, shape: tuple[int, ...], size: int, rng: np.random.Generator) -> Array:
    many = repeated(distribution, (size, *repeats(name, distribution, shape)))
    return pm.draw(many, random_seed=rng, mode=INTERPRETED)


def bounds_and_start(name: str, distribution: Any, start: Array) -> tuple[Any, Any, Array]:
    """The distribution at full shape; its transform, or None if it is unbounded; and a start that it allows."""
    with pm.Model(model=None) as scratch:
        whole = scratch.register_rv(repeated(distribution, repeats(name, distribution, start.shape)), name)
    if start.ndim == 0 and np.isfinite(log_density(distribution, np.array(-1e-3))):
        raise DataError(f"Priors.{name} allows negative values. Use a positive distribution, or pm.Truncated.dist.")
    transform, allowed = scratch.rvs_to_transforms[whole], np.isfinite(log_density(whole, start))
    if not allowed.all():
        usual = scratch.initial_point()[scratch.rvs_to_values[whole].name]
        if transform is not None:
            usual = transform.backward(usual, *whole.owner.inputs).eval(mode=INTERPRETED)
        start = np.where(allowed.reshape(allowed.shape + (1,) * (start.ndim - allowed.ndim)), start, usual)
    return whole, transform, start
