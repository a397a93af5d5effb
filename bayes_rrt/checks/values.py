"""Values that no continuous distribution could have given. These checks are cheap, and run with every fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._support import Array, spread_picks
from ..data.curves import Curves
from ..errors import Finding, FitWarning, warn

_MOST_VALUES = 5000
_ENOUGH = 20
_MOST_LEVELS = 10
_PILED, _BADLY_PILED = 0.05, 0.2  # shares of the values


def is_positive(curves: Curves) -> bool:
    """Whether there are enough values, none of them negative, to suppose that none can be."""
    return len(curves.values) >= _ENOUGH and curves.values.min() >= 0


def warn_of_negative_limits(training: Curves, lower: Array) -> None:
    if (count := np.count_nonzero(lower < 0)) and is_positive(training):
        warn(
            f"{count:,} of the {len(lower):,} intervals reach below zero, though no training value does. If these "
            "values cannot be negative, fit with transform='auto', 'log' or 'sqrt'.",
            FitWarning,
        )


def discrete_values(curves: Curves, direct: Array) -> Iterator[Finding]:
    times, values = curves.times[direct], curves.values[direct]
    if not len(values):
        return
    if len(values) > _MOST_VALUES:
        picks = spread_picks(_MOST_VALUES, len(values))
        times, values = times[picks], values[picks]
    levels, counts = np.unique(values, return_counts=True)
    top = int(counts.argmax())
    share = counts[top] / len(values)
    pile = f"{share:.0%} of the values are exactly {levels[top]:g}"
    if len(levels) <= min(_MOST_LEVELS, len(values) / 5):
        yield Finding(
            "ordinal values",
            f"The values look ordinal: there are only {len(levels)} different ones, and {pile}. The model takes them "
            "as continuous, so its noise, bands and p-values are rough at best.",
            "Average them over stretches of time or over items, or count them from 0 and use family='binomial' with "
            "the highest as trials=.",
            serious=share > 0.5,
        )
        return
    around = counts[max(top - 2, 0) : top + 3]
    if share < _PILED or counts[top] < max(10, 4 * (around.sum() - counts[top]) / max(len(around) - 1, 1)):
        return
    if np.ptp(times[values == levels[top]]) > 0:  # a common baseline is no limit
        yield Finding(
            "piled values",
            f"{pile}, as at a detection limit or a floor. The fit takes them as measured, and is drawn to them.",
            "If it is a limit, give it as limits= with the curves, and such values are taken as censored. If it is a "
            "code for missing, drop it.",
            serious=bool(share >= _BADLY_PILED),
        )
