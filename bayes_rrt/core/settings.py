"""The model's specification, checked once. ``ReducedRankT`` adds the verbs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._support import Array
from ..data.outcomes import ByOutcome, for_each_outcome
from ..errors import DataError
from ..kernels.mixture import JOINT, SEPARATE, Tails
from ..limits import MAX_COMPONENTS, MAX_DEGREE, MAX_KNOTS, check_choice, check_count, check_size, is_integer, is_number
from .formula import parse
from .priors import Priors

# The settings that may differ between outcomes. An outcome that a mapping does not name has the default.
BY_OUTCOME = ("knots", "domain", "smoothing", "noise", "transform", "bounds", "family")
FAMILIES = ("normal", "binomial", "poisson", "negative_binomial")


class ForEachOutcome(int):
    """The default cap on the components. Unlike a cap that was given, it grows with the number of outcomes."""


class ByFamily(float):
    """The default ν. Unlike one that was given, it follows the family."""


DEFAULT_CAP = ForEachOutcome(10)
DEFAULT_NU, DISCRETE_NU = ByFamily(1.0), ByFamily(10.0)  # benchmarks/families.py compares others


@dataclass(frozen=True, repr=False)
class Settings:
    n_components: int | float | str = "auto"
    _: KW_ONLY
    nu: float | str = DEFAULT_NU
    knots: int | str | Sequence[Any] | Mapping[Any, Any] = "auto"
    degree: int = 3
    domain: tuple[Any, Any] | Mapping[Any, Any] | None = None
    periodic: bool = False
    smoothing: float | str | Sequence[float] | Mapping[Any, Any] | None = None
    tails: str = "joint"
    max_components: int = DEFAULT_CAP
    priors: Priors = Priors()
    noise: str | Mapping[Any, str] = "constant"
    robust_points: bool = False
    mean: str | None = None
    transform: str | float | Mapping[Any, Any] | None = None
    bounds: tuple[float, float] | Mapping[Any, Any] | None = None
    family: str | Mapping[Any, str] = "normal"

    def __post_init__(self) -> None:
        check_choice(self.tails, "tails", ("joint", "separate"))
        for name in ("periodic", "robust_points"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise DataError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.priors, Priors):
            raise DataError(f"priors must be a bayes_rrt.Priors, not {self.priors!r}.")
        checked = {
            "n_components": _check_components(self.n_components),
            "nu": _check_nu(self.nu),
            "family": _each(lambda family: check_choice(family, "family", FAMILIES), self.family),
            "knots": _each(_check_knots, self.knots),
            "degree": check_count(self.degree, "degree", 1, MAX_DEGREE),
            "domain": _each(_check_domain, self.domain),
            "periodic": bool(self.periodic),
            "robust_points": bool(self.robust_points),
            "mean": _check_mean(self.mean),
            "noise": _each(lambda noise: noise, self.noise),
            "transform": (transform := _each(_check_transform, self.transform)),
            "bounds": _each(lambda bounds: _check_bounds(bounds, transform), self.bounds),
            "smoothing": _each(lambda given: _check_smoothing(given, self.n_components), self.smoothing),
        }
        if not isinstance(self.max_components, ForEachOutcome):
            checked["max_components"] = check_count(self.max_components, "max_components", 0, MAX_COMPONENTS)
        if isinstance(self.nu, ByFamily):
            checked["nu"] = DEFAULT_NU if set(values_of(checked["family"])) <= {"normal"} else DISCRETE_NU
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.priors.nu is not None and self.nu != "auto":
            raise DataError(f"Priors.nu is given, but nu is fixed at {self.nu:g}. Set nu='auto'.")
        if self.degree == 1 and is_smoothed(self):
            raise DataError("smoothing penalises second derivatives, which degree=1 lacks. Use degree=2 or more.")


def _each(check: Callable[[Any], Any], value: Any) -> Any:
    return ByOutcome({name: check(own) for name, own in value.items()}) if isinstance(value, Mapping) else check(value)


def values_of(setting: Any) -> list[Any]:
    """Whether it was given once or by outcome."""
    return list(setting.values()) if isinstance(setting, ByOutcome) else [setting]


def by_outcome(settings: Settings, names: Sequence[Any]) -> list[Settings]:
    """The settings of each outcome alone."""
    if not any(isinstance(getattr(settings, field), ByOutcome) for field in BY_OUTCOME):
        return [settings] * len(names)
    columns = {key: for_each_outcome(getattr(settings, key), names, key, getattr(Settings, key)) for key in BY_OUTCOME}
    if not isinstance(settings.bounds, ByOutcome):  # one pair serves the outcomes that take a logit
        columns["bounds"] = [settings.bounds if own == "logit" else None for own in columns["transform"]]
    nu = settings.nu if isinstance(settings.nu, str) else float(settings.nu)  # which the outcomes share
    each = (dict(zip(columns, own, strict=True)) for own in zip(*columns.values(), strict=True))
    return [replace(settings, nu=nu, **own) for own in each]


def for_outcomes(settings: Settings, names: Sequence[Any]) -> Settings:
    """With every outcome named in each mapping; for one outcome, with no mapping."""
    each = by_outcome(settings, names)
    if len(each) == 1:
        return each[0]
    mapped = [field for field in BY_OUTCOME if isinstance(getattr(settings, field), ByOutcome)]
    complete = {field: {name: getattr(own, field) for name, own in zip(names, each, strict=True)} for field in mapped}
    return replace(settings, **complete)  # type: ignore[arg-type]


def is_smoothed(settings: Settings) -> bool:
    given = (own for own in values_of(settings.smoothing) if own not in (None, "auto"))
    return learns_smoothing(settings) or any(map(np.any, given))


def is_automatic(settings: Settings) -> bool:
    """Whether the smoothing was left to us. Otherwise the fit is the paper's estimator, with any given penalty.

    With several outcomes, it is enough that this holds for one.
    """
    knots, smoothing = settings.knots, settings.smoothing
    if isinstance(smoothing, ByOutcome) and isinstance(knots, ByOutcome):
        left_out = (name for name, own in smoothing.items() if own is None)
        return "auto" in values_of(smoothing) or any(knots.get(name, "auto") == "auto" for name in left_out)
    return "auto" in values_of(smoothing) or (None in values_of(smoothing) and "auto" in values_of(knots))


def learns_smoothing(settings: Settings) -> bool:
    return is_automatic(settings) and settings.degree > 1


def criterion(settings: Settings) -> str:
    """What an open search for d goes by: "bic", "aic", "cv" or "prediction"."""
    if settings.n_components in ("bic", "aic", "cv"):
        return str(settings.n_components)
    return "prediction" if is_automatic(settings) else "bic"


def has_free_hand(settings: Settings) -> bool:
    """A criterion that the user named is owed the paper's whole sequence d = 0, 1, 2, …, under the model as given."""
    return is_automatic(settings) and settings.n_components not in ("aic", "bic", "cv")


def tails_of(settings: Settings) -> Tails:
    return SEPARATE if settings.tails == "separate" else JOINT


def working_nu(settings: Settings) -> float:
    """The given ν, or Cauchy as the start of a search. Past 1e8 the t distribution is Normal to rounding error."""
    if isinstance(settings.nu, str):
        return 1.0
    return math.inf if settings.nu > 1e8 else settings.nu


def given_smoothing(settings: Settings, d: int) -> Array:
    """α for the mean and d components, in the user's units; the last value serves those that remain."""
    given = np.atleast_1d(np.asarray(settings.smoothing or 0.0, dtype=float))
    return given[np.minimum(np.arange(d + 1), len(given) - 1)]


def _check_components(value: Any) -> int | float | str:
    if isinstance(value, str):
        return check_choice(value, "n_components, unless a number,", ("auto", "bic", "aic", "cv"))
    if is_number(value) and 0 < value < 1:
        return float(value)
    return check_count(value, "n_components, unless a share between 0 and 1,", 0, MAX_COMPONENTS)


def _check_mean(value: Any) -> str | None:
    if value is not None and not isinstance(value, str):
        raise DataError(f"mean must be a formula such as 'sex + constant(age)', not {value!r}.")
    return value if value and value.strip() and parse(value) else None


def _check_transform(value: Any) -> str | float | None:
    if is_number(value) and abs(value) <= 3:
        return float(value)
    if value is not None:
        check_choice(value, "transform, unless None or a Box–Cox power from -3 to 3,", ("log", "sqrt", "logit", "auto"))
    return value


def _check_bounds(value: Any, transform: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    if "logit" not in values_of(transform):
        raise DataError("bounds= goes with transform='logit'. For limits of detection, give limits= with the curves.")
    pair = list(value) if hasattr(value, "__len__") else []
    if len(pair) != 2 or not all(map(is_number, pair)) or not -math.inf < pair[0] < pair[1] < math.inf:
        raise DataError(f"bounds must be a rising pair of finite numbers, such as (0, 100), not {value!r}.")
    return float(pair[0]), float(pair[1])


def _check_nu(value: Any) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    if not is_number(value) or not value > 0:
        raise DataError(f"nu must be a positive number, math.inf or 'auto', not {value!r}.")
    return float(value)


def _check_knots(value: Any) -> int | str | tuple[Any, ...]:
    if isinstance(value, str):
        return check_choice(value, "knots, unless a count or a list of positions,", ("auto",))
    if not hasattr(value, "__len__"):
        return check_count(value, "knots", 0, MAX_KNOTS)
    check_size(len(value), MAX_KNOTS, "Number of knots", "Use fewer.")
    return tuple(value)


def _check_domain(value: Any) -> tuple[Any, Any] | None:
    if value is None:
        return None
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise DataError(f"domain must be a pair (start, stop), not {value!r}.")
    start, stop = value
    if is_number(start) and is_number(stop) and not -math.inf < start < stop < math.inf:
        raise DataError(f"domain must be finite and start before it stops, not {value!r}.")
    return start, stop


def _check_smoothing(value: Any, n_components: Any) -> float | str | tuple[float, ...] | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    several = hasattr(value, "__len__") and not isinstance(value, str)
    numbers = list(value) if several else [value]
    if not numbers or not all(is_number(x) and 0 <= x < math.inf for x in numbers):
        raise DataError(f"smoothing must be 'auto', a finite number from 0 up, or a list of them, not {value!r}.")
    if several and is_integer(n_components) and len(numbers) != n_components + 1:
        raise DataError(
            f"smoothing has {len(numbers)} values, but needs {n_components + 1}: "
            "one for the mean, then one for each component."
        )
    return tuple(map(float, numbers)) if several else float(value)
