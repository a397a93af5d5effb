"""The priors of the Bayesian path, as the user states them."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

from .._docstrings import documented
from ..errors import DataError
from ..limits import is_number

_UNITS = ("center", "scale", "noise_scale")
REPLACEABLE = ("mean", "loadings", "noise_sd", "nu")


class SavedDistribution(str):
    """The description of a PyMC distribution, which is all that a saved file holds of it."""


@documented()
@dataclass(frozen=True, kw_only=True, repr=False)
class Priors:
    """Weak, proper priors in units of the data's spread, so that a change of units changes nothing.

    ``print(priors)`` lists them. Four fields also take a PyMC distribution, such as ``pm.Exponential.dist(2)``.
    **Such a distribution is in the unit of your values**, with no standardising.

    Parameters
    ----------
    mean_sd : float
        Of the Normal prior on the mean's spline coefficients, in units of ``scale``.
    loading_sd : float
        The same for the loadings'.
    noise_sd : float or PyMC distribution
        The scale of σ's half-Normal prior, in units of ``noise_scale``; or the prior of σ.
    nu_shape : float
        Of ν's Gamma prior, under ``nu="auto"``.
    nu_rate : float
        Its rate.
    roughness_median : float
        Of the log-Normal prior on the roughness sd, in units of ``scale``, under ``smoothing="auto"``.
    roughness_log_sd : float
        The sd of its logarithm.
    center : float, optional
        In the unit of the values. Their median by default.
    scale : float, optional
        Likewise; a robust spread about the median by default.
    noise_scale : float, optional
        Likewise; the EM estimate of the noise sd by default.
    mean : PyMC distribution, optional
        The prior of the mean's B-spline coefficients, which lie close to the function's values. It is repeated to the
        shape (p,).
    loadings : PyMC distribution, optional
        The same for the loadings, (p, d).
    nu : PyMC distribution, optional
        The prior of ν. It needs ``nu="auto"``.

    >>> model = brt.ReducedRankT(priors=brt.Priors(loading_sd=1.0))
    >>> model.priors.mean_sd
    5.0
    """

    mean_sd: float = 5.0
    loading_sd: float = 2.0
    noise_sd: Any = 3.0
    nu_shape: float = 2.0
    nu_rate: float = 0.1
    roughness_median: float = 10.0
    roughness_log_sd: float = 2.0
    center: float | None = None
    scale: float | None = None
    noise_scale: float | None = None
    mean: Any = None
    loadings: Any = None
    nu: Any = None

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if (value is None and field.default is None) or (name in REPLACEABLE and _is_distribution(value)):
                continue
            if name in REPLACEABLE and not (name == "noise_sd" and is_number(value)):
                raise DataError(
                    f"Priors.{name} takes a PyMC distribution with no name, such as pm.Gamma.dist(2, 0.5), "
                    f"not {value!r}."
                )
            low = -math.inf if name == "center" else 0.0
            may_be_flat = name in ("mean_sd", "loading_sd", "noise_sd")
            if not is_number(value) or not value > low or (value == math.inf and not may_be_flat):
                kind = "finite" if name == "center" else "positive"
                raise DataError(f"Priors.{name} must be a {kind} number, not {value!r}.")
            object.__setattr__(self, name, float(value))

    @classmethod
    def flat(cls) -> Self:
        """Improper priors, under which the mode of ``build(latent="none")`` is the EM estimate.

        >>> brt.Priors.flat().mean_sd
        inf
        """
        return cls(mean_sd=math.inf, loading_sd=math.inf, noise_sd=math.inf)

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        shown = {name: repr(value) for name, value in values.items() if value is not None or name in _UNITS}
        shown |= {name: describe(distribution) for name, distribution in given_distributions(self).items()}
        return f"Priors({', '.join(f'{name}={text}' for name, text in shown.items())})"

    def __str__(self) -> str:
        def distribution(text: str, sd: float) -> str:
            return "Flat" if sd == math.inf else text.format(f"{sd:g}")

        units = [f"{name} = {getattr(self, name):g}" for name in _UNITS if getattr(self, name) is not None]
        if unset := [name for name in _UNITS if getattr(self, name) is None]:
            units.append(f"{', '.join(unset)} from the data")
        roughness = f"LogNormal(log({self.roughness_median:g} × scale), {self.roughness_log_sd:g})"
        texts = {name: describe(given) for name, given in given_distributions(self).items()}
        mean = texts.get("mean") or distribution("Normal(center, {} × scale)", self.mean_sd)
        loadings = texts.get("loadings") or (
            distribution("Normal(0, {} × scale × r)", self.loading_sd)
            + "\n                      r = noise sd / noise_scale under joint t tails, and otherwise 1"
        )
        noise_sd = texts.get("noise_sd") or distribution("HalfNormal({} × noise_scale)", self.noise_sd)
        nu = texts.get("nu") or f"Gamma({self.nu_shape:g}, rate {self.nu_rate:g})"
        if texts:
            units.append(f"{', '.join(texts)} as given, in the unit of the values")
        return "\n".join(
            [
                f"Priors ({'; '.join(units)})",
                f"  mean coefficients ~ {mean}",
                f"  loadings          ~ {loadings}",
                f"  noise sd          ~ {noise_sd}",
                f"  nu                ~ {nu}  if nu='auto'",
                f"  roughness sd      ~ {roughness}  if smoothing='auto'",
            ]
        )


def _is_distribution(value: Any) -> bool:
    """Told without importing PyMC. A variable with a name belongs to some model."""
    if isinstance(value, SavedDistribution):
        return True
    operation = getattr(getattr(value, "owner", None), "op", None)
    return hasattr(operation, "ndim_supp") and value.name is None


def given_distributions(priors: Priors) -> dict[str, Any]:
    """The priors that the user replaced with PyMC distributions."""
    return {name: getattr(priors, name) for name in REPLACEABLE if _is_distribution(getattr(priors, name))}


def describe(distribution: Any) -> str:
    if isinstance(distribution, SavedDistribution):
        return distribution
    from pymc.printing import str_for_dist

    return str_for_dist(distribution).split(" ~ ")[-1].replace("<constant>", "…")
