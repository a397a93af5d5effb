"""How well a fit predicts each observation from the rest of its curve: the default guide to d.

A likelihood rewards a component for absorbing noise that varies with time, or for following a few curves.
Such a component predicts nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..core.parameters import Parameters
from ..core.probe import Probe, held_out_errors

_WILD = 3.0  # times the median curve's error; no curve counts for more


class Errors(NamedTuple):
    by_curve: Array  # the mean absolute error
    sizes: Array

    @classmethod
    def of(cls, probe: Probe, parameters: Parameters, counted: Array) -> Errors:
        """Of those of the probe's curves that are ``counted``."""
        totals, included = probe.by_curve(np.abs(held_out_errors(probe, parameters))), counted[probe.chosen]
        sizes = probe.statistics.sizes[included]
        return cls(totals[included] / sizes, sizes)

    @property
    def overall(self) -> float:
        return float(np.average(self.by_curve, weights=self.sizes))

    def improves_on(self, before: Errors) -> bool:
        """Whether the error falls by more than one standard error, with each curve as one unit of evidence."""
        level = ((before.by_curve + self.by_curve) / 2).clip(1e-300)
        weights = self.sizes * np.minimum(1.0, _WILD * np.median(level) / level)
        gains = weights * (before.by_curve - self.by_curve)
        share = gains.sum() / (weights @ level)
        return bool(gains.sum() > np.linalg.norm(gains - share * weights * level))
