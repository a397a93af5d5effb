"""Binary values and counts. Their trajectory is on the scale of the link, and they have no noise beside their own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._support import Array, pm, special
from ..core.settings import Settings
from ..core.space import Space
from ..data.curves import Curves
from ..data.ragged import refuse_rows, sizes_of
from ..errors import DataError, Finding
from ..kernels.families import BINOMIAL, COUNT
from .family import Family
from .transform import Logit, Power, Transform

_LARGEST = 30.0  # log mean of a simulated count, which heavy tails would otherwise take beyond any integer
_HIGHER = 2.0  # times the highest rate that was seen
_PRIOR_EVENTS = 0.1  # spread over all the rows of a fit, so that a stretch with none has a finite rate
_LEAST_RATE = 1e-3  # of the usual rate; zeros would otherwise draw the log rate, and the components, without end
_THETAS = (1e-2, 1e4)
_REFUSED = {"transform": None, "noise": "constant", "robust_points": False, "tails": "joint"}
_EMPTY = 0.15  # of the domain, and of the rows: a stretch this long with no event
_BEYOND = 5.0  # how far a mean may lie beyond the values, on the link's scale


@dataclass(frozen=True)
class Discrete(Family):
    has_noise: ClassVar[bool] = False
    unit: ClassVar[float]  # a usual size of departures, on the link's scale

    def trained(self, settings: Settings, curves: Curves) -> Family:
        for name, plain in _REFUSED.items():
            if (given := getattr(settings, name)) != plain:
                raise DataError(f"{name}={given!r} does not combine with family={settings.family!r}. Leave it out.")
        if settings.nu == "auto":
            raise DataError("nu='auto' does not combine with binary values or counts. Compare fits by log_likelihood.")
        if not self.is_event(curves).any(axis=1).all():
            raise DataError(f"Every value is at one end of its range, {curves.values[0]:g}. Check the value column.")
        return self

    def check(self, curves: Curves) -> None:
        if curves.errors is not None or (curves.censored is not None and curves.censored.any()):
            raise DataError("Known errors and limits do not combine with binary values or counts. Leave them out.")
        cure = "Give whole numbers from 0, with any denominator as trials= or exposure=, or use family='normal'."
        refuse_rows(curves, (curves.values < 0) | (curves.values % 1 != 0), "the value {value:g}", cure)

    def modelled(self, curves: Curves, transform: Transform) -> Curves:
        """A finite first guess at each value's trajectory."""
        self.check(curves)
        return replace(curves, values=transform.forward(self.rate_of(curves.values, sizes_of(curves))))

    def rate_of(self, counts: Array, sizes: Array) -> Array:
        return (counts + 0.5) / sizes

    def is_event(self, curves: Curves) -> Array:
        """(ends, rows): marks the values that are off each end of their range."""
        return curves.values[None] > 0

    def standardised(self, space: Space, curves: Curves) -> Space:
        return replace(space, level=float(curves.values.mean()), scale=self.unit, pilot=np.zeros(space.basis.size))

    def spread(self, values: Array) -> float:
        return max(self.unit, super().spread(values))

    def possible(self, curves: Curves) -> tuple[float, float]:
        return curves.values.min() - _BEYOND * self.unit, curves.values.max() + _BEYOND * self.unit

    def findings(self, curves: Curves, is_robust: bool, groups: dict[str, Array]) -> Iterator[Finding]:
        order = np.argsort(curves.times)
        cure = "Read the fit there as no more than a bound, since its band is unreliable."
        times, counts = np.unique(curves.times, return_counts=True)
        for events, which in zip(self.is_event(curves), ("event", "failure"), strict=False):
            by_time = np.add.reduceat(events[order], np.cumsum(counts) - counts)
            seen = np.flatnonzero(np.concatenate([[1], by_time, [1]]))
            first, last = max(zip(seen[:-1], seen[1:] - 1, strict=True), key=lambda ends: counts[slice(*ends)].sum())
            places = [f"where {name}" for name, rows in groups.items() if not events[rows].any()]
            # By chance alone, a run so long would be rare at the overall rate.
            if (rows := counts[first:last].sum()) > _EMPTY * len(events) or rows * events.mean() > 30:
                places.append("from time {} to {}".format(*map(curves.axis.describe, times[[first, last - 1]])))
            if places:
                evidence = f"There is no {which} {' or '.join(places)}, so only a weak prior keeps the estimate finite."
                yield Finding("no events", evidence, cure, serious=True)

    def normal_score(self, counts: Array, sizes: Array, eta: Array) -> Array:
        """Φ⁻¹ of the probability of at most ``counts``, accurate in both tails."""
        below, above = self.tails(counts.clip(0), sizes, eta.clip(-300, 300))
        scores = np.where(below < 0.5, special.ndtri(below.clip(1e-300)), -special.ndtri(above.clip(1e-300)))
        return np.where(counts < 0, -37.0, scores)

    def tails(self, counts: Array, sizes: Array, eta: Array) -> tuple[Array, Array]:
        """The probabilities of at most ``counts``, and of more."""
        raise NotImplementedError

    def simulate(self, rng: np.random.Generator, eta: Array, sizes: Array) -> Array:
        raise NotImplementedError

    def observe_counts(self, suffix: str, eta: Any, values: Array, sizes: Array) -> None:
        distribution, parameters = self.term(eta, sizes, suffix)
        distribution(f"observed{suffix}", **parameters, observed=values.astype(int), dims=f"observation{suffix}")

    def term(self, eta: Any, sizes: Array, suffix: str) -> tuple[Any, dict[str, Any]]:
        """A PyMC distribution and its parameters. Any variable that it adds has the ``suffix``."""
        raise NotImplementedError

    def prior_events(self, values: Array, sizes: Array) -> Array:
        """What a fit adds to the values at the ends of their range."""
        raise NotImplementedError

    def constants(self, values: Array, sizes: Array) -> Array:
        """What the kernel's log-likelihood lacks."""
        raise NotImplementedError


@dataclass(frozen=True)
class Binomial(Discrete):
    noun: ClassVar[str] = "probability"
    linked: ClassVar[str] = "log odds"
    link: ClassVar[Transform] = Logit(0.0, 1.0)
    unit: ClassVar[float] = 2.0
    wider: ClassVar[str] = "If the trials are many, fit the shares as Normal values, with transform='logit'."

    def __str__(self) -> str:
        return "binomial, with a logit link"

    def check(self, curves: Curves) -> None:
        super().check(curves)
        if curves.exposure is not None:
            raise DataError("exposure= goes with counts. For family='binomial', give trials=.")
        refuse_rows(curves, sizes_of(curves) % 1 != 0, "a fraction of a trial", "Give whole numbers as trials=.")
        cure = "Code the values as 0 and 1, or give the number of trials behind each as trials=."
        refuse_rows(curves, curves.values > sizes_of(curves), "the value {value:g}", cure, ", more than its trials")

    def kinds(self, curves: Curves) -> Array:
        return np.full(len(curves.values), BINOMIAL, np.int8)

    def is_event(self, curves: Curves) -> Array:
        return np.stack([curves.values > 0, curves.values < sizes_of(curves)])

    def rate_of(self, counts: Array, sizes: Array) -> Array:
        return (np.minimum(counts, sizes) + 0.5) / (sizes + 1)

    def prior_events(self, values: Array, sizes: Array) -> Array:
        return _PRIOR_EVENTS / len(values) * (1.0 * (values == 0) - (values == sizes))

    def constants(self, values: Array, sizes: Array) -> Array:
        return -np.log1p(sizes) - special.betaln(values + 1, sizes - values + 1)

    def tails(self, counts: Array, sizes: Array, eta: Array) -> tuple[Array, Array]:
        rest, whole = (sizes - counts).clip(1), counts >= sizes
        below = special.betainc(rest, counts + 1, special.expit(-eta))
        above = special.betainc(counts + 1, rest, special.expit(eta))
        return np.where(whole, 1.0, below), np.where(whole, 0.0, above)

    def simulate(self, rng: np.random.Generator, eta: Array, sizes: Array) -> Array:
        return rng.binomial(sizes.astype(int), special.expit(eta))

    def term(self, eta: Any, sizes: Array, suffix: str) -> tuple[Any, dict[str, Any]]:
        return pm.Binomial, {"n": sizes.astype(int), "logit_p": eta}


@dataclass(frozen=True)
class Poisson(Discrete):
    noun: ClassVar[str] = "rate"
    linked: ClassVar[str] = "log rate"
    link: ClassVar[Transform] = Power(0.0)
    unit: ClassVar[float] = 1.0
    wider: ClassVar[str] = "Use family='negative_binomial'."
    dispersion: float = math.inf

    def __str__(self) -> str:
        return "Poisson, with a log link"

    def check(self, curves: Curves) -> None:
        super().check(curves)
        if curves.trials is not None:
            raise DataError("trials= goes with family='binomial'. For counts, give exposure=.")

    def trained(self, settings: Settings, curves: Curves) -> Family:
        highest = self.rate_of(curves.values, sizes_of(curves)).max()
        return replace(super().trained(settings, curves), ceiling=math.log(_HIGHER * highest))

    def kinds(self, curves: Curves) -> Array:
        return np.full(len(curves.values), COUNT, np.int8)

    def prior_events(self, values: Array, sizes: Array) -> Array:
        usual = np.expm1(np.log1p(values).mean()) * sizes / sizes.mean()
        return (values == 0) * (_PRIOR_EVENTS / len(values) + _LEAST_RATE * usual)

    def constants(self, values: Array, sizes: Array) -> Array:
        return values * np.log(sizes) - special.gammaln(values + 1)

    def tails(self, counts: Array, sizes: Array, eta: Array) -> tuple[Array, Array]:
        return special.pdtr(counts, sizes * np.exp(eta)), special.pdtrc(counts, sizes * np.exp(eta))

    def simulate(self, rng: np.random.Generator, eta: Array, sizes: Array) -> Array:
        return rng.poisson(np.exp(np.minimum(eta + np.log(sizes), _LARGEST)))

    def term(self, eta: Any, sizes: Array, suffix: str) -> tuple[Any, dict[str, Any]]:
        return pm.Poisson, {"mu": np.exp((eta + np.log(sizes)).clip(-100, _LARGEST))}


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    n_parameters: ClassVar[int] = 1
    wider: ClassVar[str] = Family.wider
    dispersion: float = 5.0

    def __str__(self) -> str:
        return f"negative binomial, with a log link and the dispersion {self.dispersion:.3g}"

    def slopes(self, values: Array, partial: Array) -> Array:
        theta = self.dispersion
        return partial + theta * (special.digamma(values + theta) - special.digamma(theta))

    def updated(self, values: Array, slopes: Array) -> tuple[Family, float]:
        """A scoring step in log θ, with the sum of the squared slopes for the information."""
        theta, slopes = self.dispersion, self.slopes(values, slopes)
        moved = float(np.clip(theta * math.exp(np.clip(slopes.sum() / (slopes @ slopes), -1.5, 1.5)), *_THETAS))
        return replace(self, dispersion=moved), slopes.sum() * math.log(moved / theta) / 2

    def prior_dispersions(self, rng: np.random.Generator, size: int) -> Array:
        return (rng.standard_normal(size) ** -2.0).clip(*_THETAS)

    def constants(self, values: Array, sizes: Array) -> Array:
        return -np.log(values + self.dispersion) - special.betaln(values + 1, self.dispersion)

    def tails(self, counts: Array, sizes: Array, eta: Array) -> tuple[Array, Array]:
        theta, odds = self.dispersion, eta + np.log(sizes / self.dispersion)
        below = special.betainc(theta, counts + 1, special.expit(-odds))
        return below, special.betainc(counts + 1, theta, special.expit(odds))

    def simulate(self, rng: np.random.Generator, eta: Array, sizes: Array) -> Array:
        factors = rng.gamma(self.dispersion, 1 / self.dispersion, len(eta)).clip(1e-300)
        return super().simulate(rng, eta + np.log(factors), sizes)

    def term(self, eta: Any, sizes: Array, suffix: str) -> tuple[Any, dict[str, Any]]:
        # The prior is on the values' coefficient of variation beyond Poisson's, where 0 is Poisson.
        theta = pm.Deterministic(f"dispersion{suffix}", pm.HalfNormal(f"extra_variation{suffix}", 1.0) ** -2)
        return pm.NegativeBinomial, super().term(eta, sizes, suffix)[1] | {"alpha": theta}


FAMILIES: dict[str, Family] = {
    "normal": Family(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}
