"""The subjects of a result, to which new curves are added."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import Array
from ..core.clusters import Clusters
from ..core.nested import Nested, Products, roots_of
from ..core.parameters import Parameters
from ..core.statistics import Statistics
from ..data.curves import Curves
from ..data.ids import positions_of


@dataclass(frozen=True, eq=False)
class Siblings:
    curves: Curves  # the training curves
    statistics: Statistics  # in which those count that tell of their subjects
    parameters: Parameters
    share: Array

    @cached_property
    def training(self) -> Nested:
        return Nested.at(self.statistics, self.parameters, self.share)

    def known_subjects(self, curves: Curves) -> Array:
        """For each subject of ``curves``, its position among the training subjects, or −1. Unnamed ones are new."""
        if curves._subjects is None or self.curves._subjects is None:
            return np.full(len(curves), -1)
        return positions_of(curves._subjects.labels, self.curves._subjects.labels)

    def known_curves(self, curves: Curves) -> Array:
        """Likewise for each curve, by its id and its subject."""
        positions = positions_of(curves.ids, self.curves.ids)
        same = self.training.clusters.codes[positions] == self.known_subjects(curves)[_codes(curves)]
        return np.where(same, positions, -1)

    def with_curves(self, curves: Curves, statistics: Statistics) -> Nested:
        """These curves and subjects come first, and then their siblings. A known curve replaces its training copy."""
        if curves is self.curves:
            return self.training
        training, known, again = self.training, self.known_subjects(curves), self.known_curves(curves)
        new_codes = np.full(training.clusters.size, -1)
        new_codes[known[known >= 0]] = np.flatnonzero(known >= 0)
        codes = new_codes[training.clusters.codes]
        siblings = np.setdiff1d(np.flatnonzero(codes >= 0), again)
        inner = np.concatenate([Products.of(statistics, self.parameters).inner, training.inner[siblings]])
        sizes, codes = np.append(statistics.sizes, training.sizes[siblings]), np.append(_codes(curves), codes[siblings])
        counted = np.append(np.where(again < 0, True, training.counted[again]), training.counted[siblings])
        return Nested.of(inner, sizes, Clusters(codes), counted, self.parameters.nu, roots_of(self.share))


def _codes(curves: Curves) -> Array:
    return np.arange(len(curves)) if curves._subjects is None else curves._subjects.codes
