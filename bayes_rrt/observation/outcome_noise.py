"""The noise of several outcomes: each has a level of its own, and may vary with time or have known errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._support import Array, linalg
from ..core.basis import Blocks, outcome_at, shared_basis
from ..core.settings import Settings
from ..data.curves import Curves
from ..data.ragged import outcome_codes
from ..errors import DataError
from .heteroscedastic import DEGREE, HeteroscedasticNoise, Profile
from .noise import Climb, Noise
from .outcomes import Outcome

_MOST_STEPS = 30


@dataclass(frozen=True, eq=False)
class OutcomeNoise(HeteroscedasticNoise):
    """``shape`` starts with contrasts of the outcomes' log variances. Then come the modes of each outcome in turn."""

    n_modes: tuple[int, ...] = ()
    known_errors: tuple[bool, ...] = ()

    @classmethod
    def joining(cls, noises: Sequence[Noise], variances: Array, scales: Array, noisy: Array, curves: Curves) -> Self:
        """From each outcome's noise, its standardised σ² and its scale. ``curves`` are stacked.

        An outcome that is not ``noisy`` has no level of its own.
        """
        basis = shared_basis((), DEGREE, False)
        constant = HeteroscedasticNoise(basis, np.empty((basis.size, 0)), np.empty(0), 1, False)
        parts = [noise if isinstance(noise, HeteroscedasticNoise) else constant for noise in noises]
        basis, counts = Blocks.of([part.basis for part in parts]), np.bincount(outcome_codes(curves)) * noisy
        logs, shares = np.log(variances), counts / max(int(counts.sum()), 1)
        contrasts = np.zeros((len(parts), max(noisy.sum() - 1, 0)))
        contrasts[noisy] = linalg.helmert(max(noisy.sum(), 1)).T
        levels = np.repeat((contrasts - shares @ contrasts) * noisy[:, None], np.diff(basis.edges), axis=0)
        varying = [part for part in parts if len(part.shape)]
        noise = cls(
            basis,
            modes=np.hstack([levels, linalg.block_diag(*(part.modes for part in parts))]),
            shape=np.concatenate([logs @ contrasts, *(part.shape for part in parts)]),
            variance=math.exp(shares @ logs),
            has_errors=curves.errors is not None,
            floor=min((part.floor / scales[k] ** 2 for k, part in enumerate(parts) if part.floor), default=0),
            shape_sd=max((part.shape_sd for part in varying), default=1.0),
            df=sum(part.df for part in parts),
            n_modes=tuple(len(part.shape) for part in parts),
            known_errors=tuple(part.has_errors for part in parts),
        )
        return noise.centred(curves.times, curves.errors)

    @classmethod
    def restored(cls, saved: dict[str, Any], settings: Settings) -> Noise:
        fields: dict[str, Any] = {name: np.array(saved[name]) for name in ("modes", "shape")}
        fields |= {name: tuple(saved[name]) for name in ("n_modes", "known_errors")}
        fields["basis"] = Blocks.of([shared_basis(tuple(knots), DEGREE, cyclic) for knots, cyclic in saved["basis"]])
        return cls(**saved | fields)

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"basis": [(part.interior, part.periodic) for part in self.basis.blocks]}

    @property
    def n_levels(self) -> int:
        return len(self.shape) - sum(self.n_modes)

    @property
    def levels(self) -> Array:
        """Each outcome's σ²; where it varies, its geometric mean over the observations."""
        return self.variance * np.exp(self._contrasts @ self.shape[: self.n_levels])

    @property
    def _contrasts(self) -> Array:
        return self.modes[self.basis.edges[:-1], : self.n_levels]

    def update(self, climb: Climb, precision: float) -> None:
        """Levels alone hardly interact with the functions. So BFGS steps find them, with only rough fits between."""
        if self.varies or self.has_errors:
            return super().update(climb, precision)
        profile, stiffness = Profile(climb, self), self.prior_sds**-2
        curvature = profile.information()[1:, 1:] + np.diag(stiffness)
        slope = profile.gradient()[1:] - stiffness * self.shape
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(curvature, slope)
            gain, step = slope @ step / 2, step / max(np.linalg.norm(step), 1.0)
            moved = replace(profile.noise, shape=profile.noise.shape + step)
            profile.noise = moved.centred(profile.rows.positions, None)
            if gain < (10 * precision) ** 2:  # a step leaves about a tenth of the way
                break
            climb.refit(slack=gain / 100, noise=profile.noise)
            before, slope = slope, profile.gradient()[1:] - stiffness * profile.noise.shape
            if (change := before - slope) @ step > 0:
                image = curvature @ step
                curvature += np.outer(change, change) / (change @ step) - np.outer(image, image) / (image @ step)
        climb.refit(noise=profile.noise)
        noise, factor = profile.noise, climb.parameters.noise_variance / profile.noise.typical
        climb.refit(noise=replace(noise, variance=factor * noise.variance, typical=factor * noise.typical))

    def reported(self, noise_sd: Any, variables: Any) -> Any:
        logs = variables["noise_shape"][: self.n_levels] @ self._contrasts.T if self.n_levels else 0 * self.levels
        return noise_sd**2 * np.exp(logs)

    def at(self, positions: Array) -> Array:
        return super().at(positions) if self.varies else self.levels[outcome_at(positions, len(self.n_modes))]

    def check(self, curves: Curves) -> None:
        codes = outcome_codes(curves)
        expected = np.array(self.known_errors)[codes]
        if (wrong := expected != (False if curves.errors is None else curves.errors > 0)).any():
            name, had = curves.outcomes[codes[wrong.argmax()]], expected[wrong.argmax()]
            cure = "had known errors for it, and these curves have none. Give them"
            cure = cure if had else "had none. Leave them out of"
            raise DataError(f"The known errors of outcome {name!r} do not match: the fit {cure} error=.")

    def of_outcome(self, outcome: Outcome) -> tuple[Noise, float]:
        code, unit = outcome.code, outcome.space.scale**2
        if not self.n_modes[code] and not self.known_errors[code]:
            return Noise(), float((self.levels[code] + self.floor) / self.typical)
        first = self.n_levels + sum(self.n_modes[:code])
        own = slice(first, first + self.n_modes[code])
        spline = (self.basis.blocks[code], self.modes[self.basis.slices[code], own], self.shape[own])
        noise = HeteroscedasticNoise(*spline, float(self.levels[code] * unit), self.known_errors[code])
        return replace(noise, floor=self.floor * unit, shape_sd=self.shape_sd, typical=self.typical * unit), 1.0
