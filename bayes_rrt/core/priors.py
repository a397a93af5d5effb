"""The priors of the Bayesian path, as the user states them."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

from ..errors import DataError
from ..limits import is_number

_UNITS = ("center", "scale", "noise_scale")


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Weak, proper priors in units of the data's spread, so that a change of units changes nothing.

    Replace any of them: ``ReducedRankT(priors=Priors(loading_sd=1.0))``. ``print(priors)`` shows the laws.
    ``center``, ``scale`` and ``noise_scale`` are in the unit of the values. Left at None they come from the
    data: the median, a robust spread about it, and the EM estimate of the noise sd.
    """

    mean_sd: float = 5.0
    loading_sd: float = 2.0
    noise_sd: float = 3.0
    nu_shape: float = 2.0
    nu_rate: float = 0.1
    roughness_median: float = 10.0
    roughness_log_sd: float = 2.0
    center: float | None = None
    scale: float | None = None
    noise_scale: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and name in _UNITS:
                continue
            low = -math.inf if name == "center" else 0.0
            may_be_flat = name in ("mean_sd", "loading_sd", "noise_sd")
            if not is_number(value) or not value > low or (value == math.inf and not may_be_flat):
                kind = "finite" if name == "center" else "positive"
                raise DataError(f"Priors.{name} must be a {kind} number, not {value!r}.")
            object.__setattr__(self, name, float(value))

    @classmethod
    def flat(cls) -> Priors:
        """Improper priors, under which the mode of ``build(latent="none")`` is the EM estimate."""
        return cls(mean_sd=math.inf, loading_sd=math.inf, noise_sd=math.inf)

    def __str__(self) -> str:
        def law(text: str, sd: float) -> str:
            return "Flat" if sd == math.inf else text.format(f"{sd:g}")

        units = [f"{name} = {getattr(self, name):g}" for name in _UNITS if getattr(self, name) is not None]
        if unset := [name for name in _UNITS if getattr(self, name) is None]:
            units.append(f"{', '.join(unset)} from the data")
        roughness = f"LogNormal(log({self.roughness_median:g} × scale), {self.roughness_log_sd:g})"
        return "\n".join(
            [
                f"Priors ({'; '.join(units)})",
                f"  mean coefficients ~ {law('Normal(center, {} × scale)', self.mean_sd)}",
                f"  loadings          ~ {law('Normal(0, {} × scale × r)', self.loading_sd)}",
                "                      r = noise sd / noise_scale under joint t tails, and otherwise 1",
                f"  noise sd          ~ {law('HalfNormal({} × noise_scale)', self.noise_sd)}",
                f"  nu                ~ Gamma({self.nu_shape:g}, rate {self.nu_rate:g})  if nu='auto'",
                f"  roughness sd      ~ {roughness}  if smoothing='auto'",
            ]
        )
