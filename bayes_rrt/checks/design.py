"""What the data lack, whatever the fit: thin stretches, rare levels and outcomes, and continuous values."""

from collections.abc import Iterator

import numpy as np

from .._display import listing, plural
from .._support import Array, n_ties, spread_picks
from ..core.terms import leverages
from ..data.curves import Curves
from ..data.ragged import curve_of_rows, id_of_row
from ..em.adaptation import wild_values
from ..errors import Finding, FitWarning, warn
from ..observation.margins import Margin
from ..observation.problem import Problem
from ..outliers.reference import MIN_CURVES

_BINS = 100
_WILD = 0.2  # one curve's leverage
_WINDOW = 10  # bins
_FEW, _FEW_OF_USUAL = 20, 0.15  # a thin stretch has fewer curves than both
_MOST_VALUES = 5000
_ENOUGH = 20
_MOST_LEVELS = 10
_PILED, _BADLY_PILED = 0.05, 0.2  # shares of the values


def thin_stretches(problem: Problem) -> list[tuple[float, float]]:
    """Times around which far fewer curves have exact values than usual. Even steps of a schedule are not gaps."""
    space, curves = problem.space, problem.curves
    bins = np.minimum(space.positions(curves.times) * _BINS, _BINS - 1).astype(int)
    seen = np.zeros((_BINS, len(curves)), bool)
    exact = problem.informative
    seen[bins[exact], curve_of_rows(curves)[exact]] = True
    steps = np.diff(np.flatnonzero(np.bincount(bins)))
    width = min(max(_WINDOW, int(1.5 * np.median(steps)) + 1 if len(steps) else 0), _BINS)
    firsts = np.arange(_BINS) - width // 2
    if not space.basis.periodic:
        firsts = firsts.clip(0, _BINS - width)
    counts = np.array([seen[np.arange(first, first + width) % _BINS].any(axis=0).sum() for first in firsts])
    usual = np.average(counts, weights=seen.sum(axis=1))
    visits = np.flatnonzero(np.bincount(bins))  # an empty window between two well-attended visits is only a long step
    between = np.interp(range(_BINS), visits, seen[visits].sum(axis=1) > usual / 2, left=0, right=0) == 1
    thin = (counts < min(_FEW, _FEW_OF_USUAL * usual)) & ~between
    edges = space.start + space.width * np.flatnonzero(np.diff(thin, prepend=False, append=False)) / _BINS
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def wild_covariates(problem: Problem) -> Iterator[Finding]:
    """Weights cannot protect against these: the effect bends to fit such a curve, which then looks typical."""
    columns = problem.statistics.covariates
    if problem.space.terms is None:
        return
    shares, usual = leverages(columns), (columns.shape[1] + 1) / len(columns)
    if len(wild := np.flatnonzero(shares > max(min(0.49, max(_WILD, 10 * usual)), 2 * usual))):
        worst = wild[shares[wild].argmax()]
        term = problem.space.terms.terms[problem.space.terms.owners[np.abs(columns[worst]).argmax()]]
        yield Finding(
            "wild covariate",
            f"Curve {listing(problem.curves.ids[wild].tolist())} has so unusual a value of {term.name} that it decides "
            f"{shares[worst]:.0%} of its own mean, and so carries the effect.",
            "Correct the value, take its log(), merge a rare level, or compare with a fit that leaves the curve out.",
            serious=True,
        )


def factor_rows(problem: Problem) -> dict[str, Array]:
    """Marks the rows of each level of each factor."""
    if problem.space.terms is None:
        return {}
    levels, curve = problem.space.terms.levels, curve_of_rows(problem.curves)
    columns = {own.covariate: problem.curves._covariates[own.covariate] for own in levels}
    pairs = [(name, level) for name, own in columns.items() for level in own.unique().tolist()]
    return {f"{name} is {level!r}": (columns[name] == level).to_numpy()[curve] for name, level in pairs}


def rare_outcomes(margins: list[Margin], n_curves: int) -> Iterator[Finding]:
    """The flags' reference comes from all the curves, so it cannot show how poorly such an outcome is known."""
    for margin in margins:
        if (count := len(margin.members)) < min(2 * MIN_CURVES, n_curves / 2):
            yield Finding(
                "rare outcome",
                f"Only {count} of the {n_curves:,} curves have it, which is too few to show how it varies. New curves "
                "that have it may be flagged wrongly, and its intervals may be too narrow.",
                "Judge new curves by the other outcomes, with curves.select_outcomes.",
                serious=count < MIN_CURVES,
                outcome=margin.outcome.name,
            )


def design_findings(problem: Problem, thin: list[tuple[float, float]]) -> Iterator[Finding]:
    if thin:
        spans = [" to ".join(map(problem.space.describe, stretch)) for stretch in thin]
        yield Finding(
            "thin stretch",
            f"Few curves or none are measured from time {' and from '.join(spans)}, so the fit there rests on the "
            "splines and on those few.",
            "Read it with its band, or leave those times out.",
        )
    left_out, curves = ~problem.statistics.included, problem.fitted
    if not left_out.any():
        return
    rows = wild_values(curves) & np.repeat(left_out, curves.n_obs)
    if (wild := np.logical_or.reduceat(rows, curves.offsets[:-1])).any():
        row = int(rows.argmax())
        value, time = problem.transform.inverse(curves.values[row]), problem.space.describe(curves.times[row])
        yield Finding(
            "wild values",
            f"The fit leaves out {plural(int(wild.sum()), 'curve')} ({listing(curves.ids[wild].tolist())}) for values "
            f"out of all proportion, such as {value:g} at time {time} in curve {id_of_row(curves, row)!r}. They are "
            "still scored and predicted.",
            "Correct such a value, or set it to NaN if it is a code for missing.",
        )
    if (left_out := left_out & ~wild).any():
        yield Finding(
            "noise-free curves",
            f"The fit leaves out {plural(int(left_out.sum()), 'flat or exactly fitted curve')} "
            f"({listing(problem.curves.ids[left_out].tolist())}), which would otherwise dominate it. They are "
            "still scored and predicted.",
            "Check whether they are real measurements, and describe them as a group of their own.",
        )


def is_positive(curves: Curves) -> bool:
    """Whether there are enough values, none of them negative, to suppose that none can be."""
    return len(curves.values) >= _ENOUGH and curves.values.min() >= 0


def warn_of_negative_limits(training: Curves, lower: Array) -> None:
    if (count := np.count_nonzero(lower < 0)) and is_positive(training):
        evidence = f"{count:,} of the {len(lower):,} intervals reach below zero, though no training value does."
        cure = "If these values cannot be negative, fit with transform='auto', 'log' or 'sqrt'."
        warn(f"{evidence} {cure}", FitWarning)


def discrete_values(curves: Curves, direct: Array) -> Iterator[Finding]:
    times, values = (curves.times, curves.values) if direct.all() else (curves.times[direct], curves.values[direct])
    picks = spread_picks(_MOST_VALUES, len(values))
    if not n_ties(values := values[picks]):
        return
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
    if np.ptp(times[picks][values == levels[top]]) > 0:  # a common baseline is no limit
        yield Finding(
            "piled values",
            f"{pile}, as at a detection limit or a floor. The fit takes them as measured, and is drawn to them.",
            "If it is a limit, give it as limits= with the curves, and such values are taken as censored. If it is a "
            "code for missing, drop it.",
            serious=bool(share >= _BADLY_PILED),
        )
