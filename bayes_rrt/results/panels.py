"""A panel for each outcome."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import matplotlib.pyplot as plt
import numpy as np

from .._support import Array
from ..errors import DataError, TiedEigenvaluesWarning, silenced

PANELS = """outcome : optional
    One of several outcomes. By default each has a panel; ``ax`` and the result are then arrays of axes."""
F = TypeVar("F", bound=Callable[..., Any])


def new_panels(count: int, columns: int | None = None) -> Array:
    columns = 2 if count in (2, 4) else columns or min(count, 3 if count <= 12 else 5)
    rows = math.ceil(count / columns)
    size = (11.5, 7.5) if (rows, columns) == (2, 2) else (min(5.5 * columns, 10 + 1.5 * columns), 0.4 + 3.3 * rows)
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def for_each_outcome(plot: F) -> F:
    """A method that draws one outcome draws them all, if there are several and none is named."""

    @wraps(plot)
    def in_panels(self: Any, *arguments: Any, outcome: Any = None, ax: Any = None, **options: Any) -> Any:
        outcomes = self._result._problem.outcomes.chosen(outcome)
        if len(outcomes) == 1:
            return plot(self._of(outcomes[0]), *arguments, outcome=outcomes[0].name, ax=np.ravel(ax)[0], **options)
        axes = new_panels(len(outcomes)) if ax is None else np.ravel(ax)
        if len(axes) < len(outcomes):
            raise DataError(f"There are {len(outcomes)} outcomes. Give ax= as many axes, or name one with outcome=.")
        for own, panel in zip(outcomes, axes, strict=False):
            with nullcontext() if own is outcomes[0] else silenced(TiedEigenvaluesWarning):  # they share components
                plot(self._of(own), *arguments, outcome=own.name, ax=panel, **options)
        (share_legend if ax is None else keep_one_legend)(axes[: len(outcomes)])
        return axes[: len(outcomes)]

    return cast(F, in_panels)


def share_legend(axes: Array) -> None:
    """Below the panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for ax in axes:
        if (legend := ax.get_legend()) is not None:
            handles, labels = ax.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
            legend.remove()
    if entries:
        options = {"loc": "outside lower center", "ncols": 5, "fontsize": "small", "frameon": False}
        axes[0].figure.legend(entries.values(), entries.keys(), **options)


def keep_one_legend(axes: Array) -> None:
    """Remove those that say nothing new."""
    shown: set[str] = set()
    for ax in axes:
        if (legend := ax.get_legend()) is not None:
            if (entries := {text.get_text() for text in legend.get_texts()}) <= shown:
                legend.remove()
            shown |= entries
