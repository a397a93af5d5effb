"""Figures of many curves, of one point for each curve, and of residuals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._display import plural
from .._support import Array, pd, special
from .canvas import ALERT, BESIDE, COLOURS, MAIN, MUTED, annotate, draw_lines, legend, literal, opacity

_NAMED_COLOURS = (ALERT, *COLOURS[2:6], "#882255", "#999933", "#332288")


def split_lines(x: Array, y: Array, offsets: Array) -> list[Array]:
    order = np.lexsort((x, np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))))
    return np.split(np.column_stack([x, y])[order], offsets[1:-1])


def rate_check(ax: Axes, times: Array, observed: Array, replicates: Array, sizes: Array) -> None:
    """:func:`quantile_check` for counts, whose quantiles say little: their sums over those of ``sizes``."""
    groups = (bins := _time_bins(times))[:, None] == np.unique(bins)
    middles, totals = [np.median(times[group]) for group in groups.T], sizes @ groups
    limits = np.quantile(replicates @ groups / totals, [0.025, 0.975], axis=0)
    ax.fill_between(middles, *limits, color=MAIN, alpha=0.25, linewidth=0, label="95% of replicates")
    ax.plot(middles, observed @ groups / totals, "o-", color=MAIN, markersize=3, linewidth=1, label="the data, in bins")
    legend(ax)


def spaghetti(ax: Axes, lines: Sequence[Array], flagged: Array, named: dict[int, Any], center: Array | None) -> None:
    """``named`` maps the positions of the curves to pick out to their ids; ``center`` is the mean's line."""
    plain = [line for line, flag in zip(lines, flagged, strict=True) if not flag]
    others = [lines[i] for i in np.flatnonzero(flagged).tolist() if i not in named]
    draw_lines(ax, plain, MUTED, opacity(len(plain)))
    if others:
        label = plural(len(others), "more outlier") if named else "outliers"
        draw_lines(ax, others, ALERT, 0.6 * opacity(len(others)), label)
    if center is not None:
        ax.plot(*center.T, color=MAIN, linewidth=2.4, label="mean", zorder=3)
    for rank, (position, name) in enumerate(named.items()):
        colour = _NAMED_COLOURS[(rank + bool(others)) % len(_NAMED_COLOURS)]
        marker = "o" if len(lines[position]) <= 24 else None
        # The space keeps matplotlib from hiding an id that begins with an underscore.
        label = " " + literal(name, 20)
        ax.plot(*lines[position].T, color=colour, linewidth=1.4, marker=marker, markersize=2.5, label=label)
    _keep_bulk_visible(ax, np.concatenate(plain or lines)[:, 1])
    legend(ax, **BESIDE)


def _keep_bulk_visible(ax: Axes, values: Array) -> None:
    """One wild value would flatten every other curve; let it run off the axes instead."""
    low, high = np.quantile(values, [0.005, 0.995])
    bottom, top = ax.get_ylim()
    if high > low and top - bottom > 12 * (high - low):
        ax.set_ylim(max(bottom, low - 2 * (high - low)), min(top, high + 2 * (high - low)))
        ax.set_title("some values are off the scale", loc="right", fontsize="x-small", color=MUTED)


def crosses(ax: Axes, x: Array, y: Array) -> None:
    if len(x):
        ax.scatter(x, y, 36, marker="x", color="#CC0000", linewidths=1.1, zorder=4, label="outlying points")


def beyond_limits(ax: Axes, x: Array, y: Array, sides: Array | None) -> None:
    """Triangles that point to where the true values lie."""
    for side, marker, label in ((1, "v", "below a limit"), (-1, "^", "above a limit")):
        if sides is not None and (rows := sides == side).any():
            size = float(np.clip(4000 / rows.sum(), 10, 40))
            style = {"facecolors": "white", "edgecolors": "black", "linewidths": 0.7, "rasterized": rows.sum() > 1000}
            ax.scatter(x[rows], y[rows], size, marker=marker, zorder=2.5, label=label, **style)


def centiles(ax: Axes, x: Array, center: Array, spread: Array, inverse: Callable[[Array], Array]) -> None:
    lines = inverse(center + np.outer(special.ndtri([0.03, 0.1, 0.25, 0.75, 0.9, 0.97]), spread))
    ax.fill_between(x, lines[0], lines[-1], color=MUTED, alpha=0.08, linewidth=0, label="usual range: centiles 3 to 97")
    ax.plot(x, lines.T, color=MUTED, linewidth=0.5, alpha=0.6)
    ax.plot(x, inverse(center), color=MUTED, linestyle="--", label="mean")


def fan(ax: Axes, x: Array, bands: dict[float, pd.DataFrame], label: str) -> None:
    """``bands`` are by level."""
    for band in bands.values():
        ax.fill_between(x, band["lower"], band["upper"], color=COLOURS[2], alpha=0.17, linewidth=0)
    levels = ", ".join(f"{100 * level:g}%" for level in bands)
    ax.plot(x, band["estimate"].to_numpy(), color=COLOURS[2], linewidth=1.8, label=f"{label}: {levels}")


def boundary(ax: Axes, start: float, limit: float, label: str) -> None:
    """Around the points that are under ``limit`` on both axes."""
    ax.plot([start, limit, limit], [limit, limit, start], color=MUTED, linestyle="--", linewidth=1, label=label)


def dots(ax: Axes, x: Array, y: Array, flagged: Array, named: dict[int, Any], **legend_options: Any) -> None:
    crowd = len(x) > 1000
    for chosen, colour, label in ((~flagged, MAIN, "not flagged"), (flagged, ALERT, "flagged")):
        if chosen.any():
            size, alpha = 6 if crowd else 18, min(0.9, 3 * opacity(chosen.sum()))
            ax.scatter(x[chosen], y[chosen], size, color=colour, alpha=alpha, linewidths=0, rasterized=crowd)
            ax.scatter([], [], s=18, color=colour, label=label)
    annotate(ax, np.column_stack([x, y])[list(named)], list(named.values()))
    legend(ax, **legend_options)


def selection(ax: Axes, table: pd.DataFrame, chosen: int) -> None:
    criteria = {"AIC": table["aic"], "BIC": table["bic"]}
    if "cv" in table:
        criteria["−2 × held-out log-likelihood"] = -2 * table["cv"]
    for (label, values), colour in zip(criteria.items(), COLOURS, strict=False):
        ax.plot(table.index, values - values.min(), marker="o", color=colour, label=label, clip_on=False)
    ax.axvline(chosen, color=MUTED, linestyle=":", label="chosen")
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)


def stacked_shares(ax: Axes, shares: pd.DataFrame) -> None:
    """A bar for each column, with a part for each row."""
    tops = shares.cumsum()
    for k, (name, row) in enumerate(shares.iterrows()):
        hatch = ("", "///", "...", "xxx", "---")[k // 6 % 5]
        style: dict[str, Any] = {"color": COLOURS[k % 6], "hatch": hatch, "edgecolor": "white"}
        ax.bar(shares.columns, row, bottom=tops.iloc[k] - row, linewidth=0.3, label=" " + literal(name, 20), **style)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    legend(ax, ncols=1 + len(shares) // 11)


def sampling_design(ax: Axes, times: Array, offsets: Array, knots: Array) -> None:
    """A row for each curve, in order of its last time."""
    ranks = np.argsort(np.argsort(np.maximum.reduceat(times, offsets[:-1]), kind="stable"), kind="stable")
    size, alpha = float(np.clip(1e4 / len(times), 0.5, 12)), min(1, 3e4 / len(times))
    ax.scatter(times, np.repeat(ranks, np.diff(offsets)), size, color=MAIN, linewidths=0, alpha=alpha, rasterized=True)
    for index, knot in enumerate(knots):
        ax.axvline(knot, color=MUTED, linestyle=":", linewidth=0.8, label=None if index else "knots")
    legend(ax, **BESIDE)


def shade(ax: Axes, stretches: Array, label: str) -> None:
    """Tint (stretches, 2) of the x axis, and say why in the widest."""
    for start, stop in stretches:
        ax.axvspan(start, stop, color=COLOURS[4], alpha=0.13, linewidth=0, zorder=0)
    if len(stretches):
        middle = stretches[np.diff(stretches).argmax()].mean()
        place = ax.get_xaxis_transform()
        ax.text(middle, 0.02, label, color=MUTED, fontsize="x-small", transform=place, ha="center", rotation=90)


def long_gaps(times: Array, tinted: Array) -> Array:
    """(gaps, 2): those far longer than a usual step, such as a winter without visits, unless they are ``tinted``."""
    steps = np.diff(distinct := np.unique(times))
    is_long = steps > max(3 * np.median(steps), 0.15 * steps.sum()) if len(steps) else steps > 0
    gaps = np.column_stack([distinct[:-1], distinct[1:]])[is_long]
    return gaps[~((gaps[:, :1] < tinted[:, 1]) & (tinted[:, 0] < gaps[:, 1:])).any(axis=1)]


def _time_bins(times: Array) -> Array:
    """Up to 24 bins that split no time. None is much smaller than the rest, or its noise would pass for a pattern."""
    _, codes, counts = np.unique(times, return_inverse=True, return_counts=True)
    least = min(max(60, len(times) / 16), len(times) / 3, np.median(counts[codes]) / 2 if len(counts) <= 24 else np.inf)
    bins, filled, left = np.zeros(len(counts), int), 0, len(times)
    for k, count in enumerate(counts.tolist()):
        is_new = filled >= least and 2 * left >= least
        bins[k], filled, left = bins[k - 1] + is_new, count + filled * (not is_new), left - count
    return bins[codes]


def binned_rates(ax: Axes, times: Array, counts: Array, sizes: Array, curve: Array, level: float) -> None:
    """Counts over their trials or exposure, with errors that take the curve as the unit."""
    table = pd.DataFrame({"bin": _time_bins(times), "time": times, "count": counts, "size": sizes})
    totals = table.groupby("bin").agg({"time": "median", "count": "sum", "size": "sum"})
    rates = totals["count"] / totals["size"]
    excess = (table["count"] - table["bin"].map(rates) * sizes).groupby([table["bin"], curve]).sum()
    reach = special.ndtri((1 + level) / 2) * np.sqrt((excess**2).groupby(level=0).sum()) / totals["size"]
    errors = [np.minimum(reach, rates), reach]
    ax.errorbar(totals["time"], rates, errors, fmt="o", c="black", ms=3, elinewidth=0.7, label="observed, in bins")


def quantile_check(ax: Axes, times: Array, observed: Array, replicates: Array) -> None:
    """The 10%, 50% and 90% points of the values in stretches of time, against their range over replicates.

    Quantiles stay finite and informative under Cauchy tails, where means and densities do not.
    """
    bins = _time_bins(times)
    groups = [bins == b for b in np.unique(bins)]
    middles = [np.median(times[group]) for group in groups]
    for share, colour in zip((0.9, 0.5, 0.1), (COLOURS[2], MAIN, COLOURS[3]), strict=True):
        simulated = np.array([np.quantile(replicates[:, group], share, axis=1) for group in groups])
        ax.fill_between(middles, *np.quantile(simulated, [0.025, 0.975], axis=1), color=colour, alpha=0.25, linewidth=0)
        seen = [np.quantile(observed[group], share) for group in groups]
        ax.plot(middles, seen, "o-", color=colour, markersize=3, linewidth=1, label=f"{share:.0%} point of the data")
    ax.fill_between([], [], color=MUTED, alpha=0.25, label="95% of replicates")
    ax.margins(y=0.22)
    legend(ax, loc="upper center", ncols=2)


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
