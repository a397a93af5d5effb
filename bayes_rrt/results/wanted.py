"""The rows that ``predict`` is asked for: each curve's own times, one grid for all, or a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..data.columns import as_floats, as_frame, frame_column, is_polars, joined_ids
from ..data.curves import Curves
from ..data.ids import as_index, positions_of
from ..data.outcomes import outcome_position
from ..data.ragged import curve_of_rows, outcome_codes, sizes_of
from ..errors import DataError
from ..limits import MAX_CELLS, check_size
from ..observation.outcomes import Outcome
from ..observation.problem import Problem


class Wanted(NamedTuple):
    """Curve by curve."""

    curve: Array
    codes: Array  # of their outcomes
    times: Array
    errors: Array | None  # that a new observation would have
    sizes: Array | None  # and its trials or exposure
    order: Array | None = None  # of a table's rows: the place that each has among these
    labels: Any = None  # and their index


def wanted_rows(problem: Problem, outcomes: Sequence[Outcome], times: Any) -> Wanted:
    codes = [outcome.code for outcome in outcomes]
    if times is None:
        return _at_own_times(problem, codes)
    if isinstance(times, pd.DataFrame | Mapping) or is_polars(times):
        return _from_table(problem, outcomes, as_frame(times))
    n, grid = len(problem.curves), [outcome.read_times(times) for outcome in outcomes][0]
    check_size(n * len(codes) * len(grid), MAX_CELLS, "Curves x times", "Predict for fewer at a time.")
    curve, code = np.repeat(np.arange(n), len(codes) * len(grid)), np.tile(np.repeat(codes, len(grid)), n)
    return Wanted(curve, code, np.tile(grid, n * len(codes)), *_usual(problem, curve, code))


def _at_own_times(problem: Problem, codes: list[int]) -> Wanted:
    curves, errors = problem.curves, problem.modelled.errors
    rows = np.isin(outcome_codes(curves), codes) if len(codes) < len(problem.outcomes) else slice(None)
    times = problem.outcomes[0].space.axis.convert(curves.times, curves.axis)
    errors = errors if errors is None else errors[rows]
    return Wanted(curve_of_rows(curves)[rows], outcome_codes(curves)[rows], times[rows], errors, sizes_of(curves)[rows])


def _from_table(problem: Problem, outcomes: Sequence[Outcome], table: Any) -> Wanted:
    """A row that names no outcome stands for one of each."""
    curves, codes = problem.curves, [outcome.code for outcome in outcomes]
    curve, given = _curves_of(curves, table), frame_column(table, _names(table, curves.names.time, "time")[0], "time")
    rows, code = np.repeat(np.arange(len(curve)), len(codes)), np.tile(codes, len(curve))
    named = [name for name in (curves._outcome_column, "outcome") if name in list(table.columns)]
    if named and curves._outcome_names:
        own, names = pd.factorize(frame_column(table, named[0], "outcome"), use_na_sentinel=False)
        asked = np.array([outcome_position(curves.outcomes, name) for name in names], int)[own][rows] == code
        rows, code = rows[asked], code[asked]
    times = np.empty(len(rows))
    for outcome in outcomes:
        times[code == outcome.code] = outcome.read_times(given.iloc[rows[code == outcome.code]])
    order = np.lexsort((code, curve[rows]))
    curve, code = curve[rows][order], code[order]
    errors, sizes = _usual(problem, curve, code)
    for name in {*curves._size_names, "trials", "exposure"} & set(table.columns):
        sizes = as_floats(frame_column(table, name, "times"), f"The values in column {name!r}")
        sizes = np.nan_to_num(sizes, nan=1.0)[rows][order]
    return Wanted(curve, code, times[order], errors, sizes, np.argsort(order), given.index[rows])


def _names(table: Any, own: str, plain: str) -> list[Any]:
    """The columns that the curves were made from, or else the one that ``predict`` itself writes."""
    have = {str(name): name for name in [*table.columns, *getattr(getattr(table, "index", None), "names", ())]}
    for names in ([own], own.split(","), [plain]):
        if set(names) <= have.keys():
            return [have[name] for name in names]
    choices = " or ".join(dict.fromkeys([repr(own), repr(plain)]))
    raise DataError(f"The table of times needs a column {choices}, but has {listing(list(table.columns), 40)}.")


def _curves_of(curves: Curves, table: Any) -> Array:
    ids = joined_ids([frame_column(table, name, "id") for name in _names(table, curves.names.id, "id")])
    positions = positions_of(as_index(ids), curves.ids)
    if (positions < 0).any():
        raise DataError(
            f"The table of times has the id {listing(ids[positions < 0].drop_duplicates().tolist())}, but there is no "
            "such curve. Leave those rows out, or give curves= that hold their observations so far."
        )
    return positions


def _usual(problem: Problem, curve: Array, code: Array) -> tuple[Array | None, Array | None]:
    """The error and the size: the median of each curve's own or, if it lacks the outcome, that of the other curves'."""
    curves = problem.curves

    def medians(column: Array, how: Any = "linear") -> Array:
        groups = pd.Series(column).groupby([curve_of_rows(curves), outcome_codes(curves)])
        table = groups.quantile(0.5, interpolation=how).unstack()
        table = table.fillna(table.quantile(0.5, interpolation=how))
        return table.reindex(columns=range(len(curves.outcomes)), fill_value=0.0).to_numpy()

    errors = None if problem.modelled.errors is None else medians(problem.modelled.errors)[curve, code]
    sizes = None if curves.trials is curves.exposure is None else medians(sizes_of(curves), "lower")[curve, code]
    return errors, None if sizes is None else np.where(sizes > 0, sizes, 1.0)
