"""Figures of one point for each residual."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from .._support import Array, special
from .canvas import MAIN, MUTED, legend, opacity


def cloud(ax: Axes, x: Array, y: Array) -> None:
    alpha = min(0.6, 4 * opacity(len(x)))
    ax.scatter(x, y, s=5, color=MUTED, alpha=alpha, linewidths=0, rasterized=len(x) > 1000)
    ax.axhline(0, color="black", linewidth=0.6)


def by_group(ax: Axes, x: Array, residuals: Array, group: Array) -> None:
    cloud(ax, x, residuals)
    members = [group == code for code in range(group.max() + 1)]
    middles = [np.median(x[rows]) for rows in members]
    low, middle, high = np.transpose([np.quantile(residuals[rows], [0.1, 0.5, 0.9]) for rows in members])
    ax.fill_between(middles, low, high, color=MAIN, alpha=0.2, linewidth=0, label="middle 80%")
    ax.plot(middles, middle, color=MAIN, linewidth=1.8, label="median")
    legend(ax, loc="upper left")


def against_normal(ax: Axes, residuals: Array) -> None:
    expected = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    low, middle, high = np.quantile(residuals, special.ndtr([-1, 0, 1]))
    ends = expected[[0, -1]]
    ax.plot(ends, middle + ends * (high - low) / 2, color="black", linewidth=0.6, label="Normal")
    ax.scatter(expected, np.sort(residuals), s=6, color=MAIN, linewidths=0, rasterized=len(residuals) > 1000)
    legend(ax, loc="upper left")
