"""Axes with the user's labels, and the drawing steps that several figures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._display import printable
from .._support import Array, pd
from ..data.timeaxis import MICROSECONDS_A_DAY, TimeAxis

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAIN, ALERT, MUTED = COLOURS[0], COLOURS[1], "#7A7A7A"
# Places for a legend that would hide something within the axes.
BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}
BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.5, "ncols": 2, "columnspacing": 1}


def literal(text: Any, most: int = 60) -> str:
    """The user's text, with no part of it taken for mathematics."""
    parts = text if isinstance(text, tuple) else [text]
    text = ", ".join(printable(part).removesuffix(" 00:00:00") for part in parts)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def canvas(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.set_title(title, loc="left", fontsize="medium")
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_canvas(ax: Axes | None, title: str, axis: TimeAxis, x: str, y: str) -> tuple[Axes, float]:
    """Also the offset that turns the axis's numbers into plot coordinates."""
    ax = canvas(ax, title, f"{x} (days)" if axis.kind == "timedelta" else x, y)
    if axis.kind != "datetime":
        ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 8))
        ax.locator_params(axis="x", nbins=7, steps=[1, 2, 5, 10])
        return ax, 0.0
    zone = None if axis.zone is None else pd.Timestamp(0, tz=axis.zone).tz
    ax.xaxis_date(zone)
    locator = mdates.AutoDateLocator(zone, minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, zone))
    return ax, float(mdates.date2num(np.datetime64(0, "us"))) + axis.origin / MICROSECONDS_A_DAY


def log_scale(ax: Axes, which: str, values: Array) -> None:
    """Where the values allow one. Over a short range, matplotlib's own labels would run into each other."""
    if not values.min() > 0:
        return
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_formatter("{x:g}")
    if values.max() < 300 * values.min():
        narrow = values.max() < 5 * values.min()  # where 1, 2 and 5 could give a single tick
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5]) if narrow else ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_minor_formatter(ticker.NullFormatter())


def opacity(count: int) -> float:
    """Faint enough that a crowd shows its density."""
    return float(np.clip(4 / np.sqrt(max(count, 1)), 0.03, 0.6))


def draw_lines(ax: Axes, lines: Sequence[Array], colour: str, alpha: float, label: str | None = None) -> None:
    """Each line is (points, 2). A line of one point is drawn as a dot."""
    crowd = len(lines) > 500
    style: dict[str, Any] = {"color": colour, "alpha": alpha, "rasterized": crowd}
    ax.add_collection(LineCollection(lines, linewidths=0.5 if crowd else 0.7, **style))
    if dots := [line[0] for line in lines if len(line) == 1]:
        ax.scatter(np.array(dots)[:, 0], np.array(dots)[:, 1], s=5, linewidths=0, **style)
    if label:
        ax.plot([], [], color=colour, linewidth=1, label=label)
    ax.autoscale_view()


def draw_band(ax: Axes, x: Array, band: Any, colour: str, label: str, style: str = "-") -> None:
    ax.fill_between(x, band["lower"], band["upper"], color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, np.asarray(band["estimate"]), color=colour, linewidth=1.8, linestyle=style, label=label)


def annotate(ax: Axes, points: Array, names: Sequence[Any]) -> None:
    """Name the points, moving a label up or down when it would cover an earlier one or a named point."""
    ax.scatter(points[:, 0], points[:, 1], s=30, facecolors="none", edgecolors="black", linewidths=0.7)
    ax.autoscale_view()
    fractions = (ax.transData + ax.transAxes.inverted()).transform(points)
    height = ax.get_position().height * ax.figure.bbox.height * 72 / ax.figure.dpi  # in points
    taken: list[tuple[float, float]] = []
    for point, (x, y), name in zip(points, fractions, names, strict=True):
        side = -1 if x > 0.8 else 1
        beside = [b * height - 3 for a, b in fractions if 0.01 < side * (a - x) < 0.17]  # a label's middle is 3 higher
        in_the_way = beside + [b for a, b in taken if abs(x - a) <= 0.17]
        for rise in (3, 13, -9, 23, -19, 33, -29, 43, 53):
            level = y * height + rise
            if 0 < level < height and all(abs(level - other) >= 9.5 for other in in_the_way):
                break
        taken.append((x, level))
        leader = {"arrowstyle": "-", "color": MUTED, "linewidth": 0.4, "shrinkA": 0} if rise != 3 else None
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "arrowprops": leader}
        style["path_effects"] = [patheffects.withStroke(linewidth=2, foreground="white")]
        ax.annotate(literal(name, 20), point, (6 * side, rise), ha="left" if side > 0 else "right", **style)


def legend(ax: Axes, **options: Any) -> None:
    narrow = {"ncols": 1} if ax.bbox.width < 3.3 * ax.figure.dpi else {}  # inches; a wider legend squeezes its axes
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.8, edgecolor="none", **options | narrow)
