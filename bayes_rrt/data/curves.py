"""Ragged curves, as flat arrays with offsets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._display import Overview, Shown, listing, plural
from .._docstrings import documented
from .._support import Array, frozen, pd
from ..errors import DataError, DataWarning, warn
from ..limits import check_choice
from .censored import NO_LIMITS, Limits, checked_limits, counts_text, split_column, within_limits
from .columns import any_column, as_floats, as_frame, frame_column, is_polars, join_arrays, joined_ids
from .covariates import by_curve, checked, completed, covariate_names
from .ids import as_index, checked_ids, id_at, positions_of, row_order
from .labelled import as_table, check_columns, column_times, paired
from .mixed_rows import Rows, warn_of_mixed_rows
from .outcomes import (
    NUMBERS,
    ByOutcome,
    a_column_each,
    a_row_each,
    columns_for,
    for_each_outcome,
    measured_in,
    named_by_outcome,
    outcome_position,
)
from .selection import checked_where, matching
from .subjects import Subjects
from .timeaxis import MICROSECONDS_A_DAY, TimeAxis
from .times import checked_time_labels, column_of_times

_NO_OFFSETS = np.zeros(1, int)  # of rows that are not yet sorted into curves
_BY_ROW = ("times", "values", "errors", "censored", "_outcome_codes", "trials", "exposure")


class Names(NamedTuple):
    """The user's column names."""

    id: str = "id"
    time: str = "time"
    value: str = "value"


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Curves(Shown):
    """An immutable set of curves. Make one with a ``from_…`` method or with ``read_curves``.

    Curve i is ``times[offsets[i]:offsets[i + 1]]`` and the same slice of ``values``. Datetimes and durations
    are held as days; :meth:`to_frame` gives them back as they came.

    Attributes
    ----------
    times, values : ndarray, shape (n_observations,)
        All the curves, end to end.
    offsets : ndarray, shape (n_curves + 1,)
        Where each curve starts, and where the last ends.
    errors : ndarray, shape (n_observations,), or None
        Known standard errors.
    censored : ndarray, shape (n_observations,), or None
        1 where the true value is at most the one in ``values``, −1 where it is at least that, and otherwise 0.
    trials, exposure : ndarray, shape (n_observations,), or None
        For binomial values, and for counts.
    names : tuple of str
        The column names of ``id``, ``time`` and ``value``.

    Examples
    --------
    >>> curves = brt.datasets.pbc()
    >>> len(curves), curves.n_obs[:3]
    (312, array([2, 9, 4]))
    """

    times: Array
    values: Array
    offsets: Array
    _ids: Any = field(default=None)  # None numbers the curves, and spares a fit the import of pandas
    names: Names = Names()
    axis: TimeAxis = TimeAxis()
    period: float | None = None  # length of the cycle, where the curves were cut from a series
    errors: Array | None = None  # each observation's known standard error
    error_name: str = "error"
    _covariates: Any = None  # a DataFrame with a row for each curve, by position
    censored: Array | None = None
    _censored_name: Any = None  # of the column that gave the flags, or of each outcome's
    _limits: Limits | ByOutcome = NO_LIMITS  # as the user gave them
    _outcome_names: tuple[Any, ...] = ()
    _outcome_codes: Array | None = None  # each row's position among those; within a curve they never fall
    _outcome_column: str | None = None  # its name, if the table had a row for each outcome
    _reading: tuple[Any, ...] = ()  # where=, time_labels= and origin=, by which the command reads new curves alike
    trials: Array | None = None
    exposure: Array | None = None
    _size_names: tuple[Any, Any] = (None, None)  # of the columns that gave those two
    _subjects: Subjects | None = None

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        id: Any = "id",
        time: Any = "time",
        value: Any = "value",
        *,
        error: Any = None,
        covariates: Any = None,
        censored: Any = None,
        limits: Any = None,
        outcome: Any = None,
        where: Mapping[Any, Any] | None = None,
        time_labels: Mapping[Any, Any] | None = None,
        origin: str | None = None,
        trials: Any = None,
        exposure: Any = None,
        subject: Any = None,
    ) -> Curves:
        """From a long table with a row for each observation. Curves are sorted by id.

        Rows with a missing id, time or value are dropped, with a warning.

        Parameters
        ----------
        frame : DataFrame or xarray.Dataset
            From pandas or Polars.
        id : column name, or list of them
            With a list, each id is a tuple.
        time : column name
            Of numbers, datetimes, durations, or labels such as ``Week 4``.
        value : column name, or list of them
            Of numbers. A cell such as ``<50`` or ``>400`` is censored; so, with ``limits``, is BLQ, ALQ, Low or High.
            With a list, each column is an outcome.
        error : column name, optional
            Of known standard errors, one for each observation. With a list of values, this and ``censored`` are
            lists too, or mappings from an outcome to its column.
        covariates : column name or list of them, optional
            Columns that have one value for each curve, on some or all of its rows.
        censored : column name, optional
            True, 1 or "left" where the true value is at most the one given; -1 or "right" where it is at least that.
        limits : pair of numbers, or mapping, optional
            The limits of detection. Values at or past one are censored there. Either may be None. A mapping gives
            each outcome its own pair.
        outcome : column name, optional
            Says which of several outcomes each row measures.

        Examples
        --------
        >>> visits = brt.datasets.pbc_frame()
        >>> len(brt.Curves.from_frame(visits, id="id", time="years", value="albumin", covariates=["sex"]))
        312
        """
        if origin is not None:
            check_choice(origin, "origin", ("first",))
        whole = frame = as_frame(frame)
        keys, where = id if isinstance(id, list) and id else [id], checked_where(where)
        ids = all_ids = joined_ids([frame_column(frame, key, "id") for key in keys])
        kept = np.arange(len(ids))
        if where:
            kept = np.flatnonzero(matching(where, lambda name: frame_column(whole, name, "where")))
            frame, ids = frame[kept] if is_polars(frame) else frame.iloc[kept], ids.iloc[kept]
        times, extra, wide = frame_column(frame, time, "time"), covariate_names(covariates), isinstance(value, list)
        if wide and outcome is not None:
            raise DataError("With outcome=, all the values are in one column. Name that alone, or leave outcome= out.")
        rows: Any = slice(None)
        labels: dict[str, Any] = {}
        beside = {"error": error, "censored": censored, "trials": trials, "exposure": exposure}
        if wide or outcome is not None:
            stacked = (
                a_column_each(frame, value, beside, limits)
                if wide
                else a_row_each(frame, outcome, value, beside, limits)
            )
            rows, measured, limits = stacked.rows, stacked.measured, stacked.limits
            labels = {"_outcome_names": stacked.names, "_outcome_codes": stacked.codes}
        else:
            limits = checked_limits(for_each_outcome(limits, [value], "limits")[0])
            measured = measured_in(frame, value, beside, limits)
        values, further = [value], [*beside.values(), outcome]
        if wide:
            values, further = value, [own for role, given in beside.items() for own in columns_for(given, value, role)]
            beside = {role: named_by_outcome(given, value, role) for role, given in beside.items()} | {"error": None}
            value = "value"
        if len({*keys, time, *values}) < len(keys) + 1 + len(values):
            raise DataError(f"id, time and value must be three different columns, not {listing([id, time, *values])}.")
        if {*further} & {*keys, time, *values} or {time, *values, *further} & set(extra):
            raise DataError(
                "error=, censored=, trials=, exposure=, outcome= and covariates= need columns of their own."
            )
        names = Names(",".join(map(str, keys)), str(time), str(value))
        axis, numbers = TimeAxis.infer(
            column_of_times(times, checked_time_labels(time_labels)), f"The times in column {time!r}"
        )
        ids, numbers = ids.iloc[rows], numbers[rows]
        labels |= {"censored": measured.sides} | {field: getattr(measured, field) for field in NUMBERS.values()}
        curves = _from_rows(ids, Curves(numbers, measured.values, _NO_OFFSETS, None, names, axis, **labels))
        curves = replace(
            curves, _censored_name=_name(beside["censored"]), _limits=limits, _outcome_column=_name(outcome)
        )
        curves = replace(curves, _size_names=(_name(beside["trials"]), _name(beside["exposure"])))
        kept = kept[rows]
        owners = [] if subject is None else subject if isinstance(subject, list) and subject else [subject]
        if extra or owners:
            curve = np.where(np.isnan(numbers + measured.values), -1, curves.ids.get_indexer(as_index(ids)))
            used = np.bincount(kept[curve >= 0], minlength=len(all_ids)) > 0
        if extra:
            columns = {str(name): frame_column(whole, name, "covariates") for name in extra}
            columns = {name: completed(column, all_ids, used).iloc[kept] for name, column in columns.items()}
            curves = replace(curves, _covariates=by_curve(columns, curve, curves.ids))
        if owners:
            column = joined_ids([completed(frame_column(whole, name, "subject"), all_ids, used) for name in owners])
            subjects = Subjects.from_rows(column.iloc[kept], ",".join(map(str, owners)), curve, curves.ids)
            curves = replace(curves, _subjects=subjects)
        others = _other_columns(whole, {*keys, time, *values, *further, *extra, *owners})
        mixed = Rows(
            ids,
            numbers,
            measured.values,
            labels.get("_outcome_codes"),
            others,
            lambda name, at: any_column(whole, name, "where").iloc[kept[at]],
        )
        warn_of_mixed_rows(mixed, list(where), times_repeat(curves))
        curves = replace(
            curves, error_name=_name(beside["error"]) or "error", _reading=reading_of(where, time_labels, origin)
        )
        return without_unused_outcomes(curves if origin is None else _from_first(curves), announce=True)

    @classmethod
    def from_lists(cls, times: Any, values: Any, ids: Any = None, *, error: Any = None, limits: Any = None) -> Curves:
        """From one array of times and one of values for each curve. The order is kept.

        Parameters
        ----------
        times : sequence, Series or mapping of arrays
            An array for each curve.
        values : sequence, Series or mapping of arrays
            With the same lengths.
        ids : array_like, shape (n_curves,), optional
            Unique ids. By default the index of a Series, the keys of a mapping, or 0, 1, 2, ….
        error : sequence, Series or mapping of arrays, optional
            Known standard errors, laid out like ``values``.

        Examples
        --------
        >>> curves = brt.Curves.from_lists([[0, 1], [2]], [[5.1, 4.8], [6.2]], ids=["a", "b"])
        >>> curves.n_obs
        array([2, 1])
        """
        error = None if error is None else paired(times, error)[1]
        times, values, index = paired(times, values)
        ids = index if ids is None else ids
        (lengths, all_times), (value_lengths, all_values) = (join_arrays(times, "times"), join_arrays(values, "values"))
        if len(lengths) != len(value_lengths):
            raise DataError(f"times has {len(lengths)} curves but values has {len(value_lengths)}. Give one each.")
        labels = checked_ids(ids, len(lengths))
        if (uneven := np.flatnonzero(lengths != value_lengths)).size:
            i = int(uneven[0])
            raise DataError(
                f"Curve {id_at(labels, i)!r} has {lengths[i]} times but {value_lengths[i]} values. "
                "Give a value for each time, NaN if it is missing."
            )
        axis, numbers = TimeAxis.infer(all_times, "The times")
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        if error is not None:
            error_lengths, all_errors = join_arrays(error, "error")
            if not np.array_equal(error_lengths, lengths):
                raise DataError("error must have the same curves and lengths as values. Give one for each value.")
            error = as_floats(all_errors, "The errors")
        curves = cls(numbers, as_floats(all_values, "The values"), offsets, labels, axis=axis, errors=error)
        return _cleaned(with_limits(curves, limits))

    @classmethod
    def from_matrix(cls, values: Any, times: Any = None, ids: Any = None, *, limits: Any = None) -> Curves:
        """From a row for each curve and a column for each time.

        Parameters
        ----------
        values : array_like, DataFrame or DataArray, shape (n_curves, n_times)
            NaN marks what was not observed.
        times : array_like, shape (n_times,), optional
            The column labels by default.
        ids : array_like, shape (n_curves,), optional
            Unique ids. By default the row labels, or 0, 1, 2, ….

        Examples
        --------
        >>> brt.Curves.from_matrix([[5.1, np.nan, 4.0], [6.0, 6.2, 5.9]], times=[0, 1, 3]).n_obs
        array([2, 3])
        """
        values, columns = as_table(values), None
        if hasattr(values, "iloc") and values.ndim == 2:
            ids, columns, values = values.index if ids is None else ids, values.columns, values.to_numpy()
        if times is None and columns is None:
            raise DataError("These values have no column labels. Give times=, with one time for each column.")
        try:
            matrix = np.asanyarray(values)
        except ValueError:
            raise DataError("The rows of values differ in length. Use Curves.from_lists.") from None
        axis, grid = column_times(columns) if times is None else TimeAxis.infer(times, "The times")
        if matrix.shape[2:] == (1,):  # as scikit-fda keeps them
            matrix = matrix[:, :, 0]
        if matrix.ndim != 2 or matrix.shape[1] != len(grid):
            raise DataError(
                f"values has shape {matrix.shape}, but needs a row for each curve and a column for each of "
                f"the {len(grid)} times. Transpose it if the curves are columns."
            )
        if times is not None and columns is not None:
            check_columns(columns, grid)
        labels, shape = checked_ids(ids, len(matrix)), matrix.shape
        matrix = as_floats(matrix.reshape(-1) if type(matrix) is not np.matrix else matrix.A1, "The values")
        observed = ~np.isnan(matrix).reshape(shape)
        offsets = np.concatenate([[0], np.cumsum(observed.sum(axis=1))])
        times = np.broadcast_to(grid, shape)[observed]
        return _cleaned(with_limits(cls(times, matrix[observed.ravel()], offsets, labels, axis=axis), limits))

    @classmethod
    def from_series(cls, series: Any, period: str = "D", *, limits: Any = None) -> Curves:
        """Cut one long series into days or weeks.

        A curve's id is its first midnight. Time is in hours on the local clock, so 08:00 is 8 on a day when the clocks
        change too; an hour that happens twice gives replicates.

        Parameters
        ----------
        series : Series
            With a datetime index.
        period : str
            ``"D"`` for days, ``"W"`` for weeks from Monday, or a week's end such as ``"W-SAT"``.

        Examples
        --------
        >>> hours = pd.date_range("2024-03-01", periods=72, freq="h")
        >>> brt.Curves.from_series(pd.Series(range(72), hours)).n_obs
        array([24, 24, 24])
        """
        if not isinstance(series, pd.Series) or not isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex):
            raise DataError(
                "from_series takes a pandas Series with a datetime index, such as "
                "frame.set_index(pd.to_datetime(frame['timestamp']))['value']."
            )
        values, sides = split_column(series, checked_limits(limits), "The values")
        cycles = Cycles.of(series.index, period)
        names = Names(cycles.name, "hour", "value" if series.name is None else str(series.name))
        rows = Curves(cycles.hours, as_floats(values, "The values"), _NO_OFFSETS, None, names, censored=sides)
        return replace(_from_rows(pd.Series(cycles.starts), with_limits(rows, limits)), period=cycles.length)

    def __post_init__(self) -> None:
        for name in ("offsets", *_BY_ROW):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, frozen(getattr(self, name)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def ids(self) -> pd.Index:
        """One for each curve, in their order."""
        return (pd.RangeIndex(len(self)) if self._ids is None else self._ids).rename(self.names.id)

    @cached_property
    def n_obs(self) -> Array:
        """The number of observations of each curve."""
        return frozen(np.diff(self.offsets))

    @property
    def outcomes(self) -> tuple[Any, ...]:
        """The names of the outcomes. With only one, it is the name of the values."""
        return self._outcome_names or (self.names.value,)

    @property
    def covariates(self) -> pd.DataFrame:
        """A row for each curve, by id. It has no columns if there are no covariates."""
        return pd.DataFrame(index=self.ids) if self._covariates is None else self._covariates.set_axis(self.ids).copy()

    @property
    def subjects(self) -> pd.Index | None:
        """One for each curve, in their order, or None."""
        return None if self._subjects is None else self._subjects.labels[self._subjects.codes]

    def with_subjects(self, subjects: Any) -> Curves:
        """A copy in which each curve belongs to a subject.

        Parameters
        ----------
        subjects : sequence, Series or None
            One for each curve, in their order. A Series is matched by id. None makes the curves independent.

        Examples
        --------
        >>> days = brt.Curves.from_matrix([[61, 70], [63, 74], [80, 85]], times=[6, 18])
        >>> days.with_subjects(["Ann", "Ann", "Bob"]).subjects.tolist()
        ['Ann', 'Ann', 'Bob']
        """
        if subjects is None:
            return replace(self, _subjects=None)
        if isinstance(subjects, str) or not hasattr(subjects, "__len__"):
            raise DataError(f"Give a subject for each curve, not {subjects!r}. To name a column, use subject=.")
        if isinstance(subjects, pd.Series):
            positions = positions_of(self.ids, as_index(subjects.index)) if subjects.index.is_unique else np.array([-1])
            if (positions < 0).any():
                raise DataError("A Series of subjects needs each curve's id once in its index. Or pass a plain list.")
            subjects = subjects.iloc[positions]
        name = getattr(subjects, "name", None) or "subject"
        return replace(self, _subjects=Subjects.of(subjects, str(name), self.ids))

    def with_covariates(self, table: Any) -> Curves:
        """A copy with these covariates too.

        Parameters
        ----------
        table : DataFrame, named Series or mapping
            Indexed by id; or a mapping of names to one value for each curve, in order. A Polars frame is matched by its
            column of ids if it has one, and otherwise in order.

        Examples
        --------
        >>> curves = brt.Curves.from_lists([[0, 1], [2]], [[5.1, 4.8], [6.2]], ids=["a", "b"])
        >>> curves.with_covariates({"arm": ["drug", "placebo"]}).covariates
                arm
        id
        a      drug
        b   placebo
        """
        if is_polars(table):  # it has no index
            table = table.to_pandas()
            table = table.set_index(self.names.id) if self.names.id in table else dict(table.items())
        labelled = isinstance(table, pd.DataFrame | pd.Series)
        try:
            table = pd.DataFrame(table)
        except ValueError as error:
            raise DataError(f"The covariates must be a table with a row for each curve ({error}).") from None
        if labelled or not isinstance(table.index, pd.RangeIndex):
            labels = as_index(table.index)
            if labels.has_duplicates:
                raise DataError("The covariates repeat an id. Give one row for each curve, indexed by its id.")
            if ((positions := positions_of(self.ids, labels)) < 0).any():
                absent = listing(self.ids[positions < 0].tolist())
                raise DataError(f"The covariates have no row for curve {absent}. Index them by the curves' ids.")
            table = table.iloc[positions]
        elif len(table) != len(self):
            raise DataError(f"The covariates have {len(table)} rows for {len(self)} curves. Give one for each.")
        table = checked(table, self.ids)
        earlier = self.covariates.reset_index(drop=True).drop(columns=table.columns, errors="ignore")
        return replace(self, _covariates=pd.concat([earlier, table], axis=1))

    def to_frame(self) -> pd.DataFrame:
        """A row for each observation, under the original column names.

        Returns
        -------
        DataFrame
            Id, time, any outcome, and value; then any errors, flags of censoring, trials, exposure, subjects and
            covariates.

        Examples
        --------
        >>> curves = brt.Curves.from_lists([[0, 1], [2]], [[5.1, 4.8], [6.2]], ids=["a", "b"])
        >>> curves.to_frame()
          id  time  value
        0  a   0.0    5.1
        1  a   1.0    4.8
        2  b   2.0    6.2
        """
        columns = [self.ids.repeat(self.n_obs), self.axis.decode(self.times), self.values]
        names = list(self.names)
        if self._outcome_codes is not None:
            columns.insert(2, outcome_labels(self.outcomes, self._outcome_codes))
            names.insert(2, self._outcome_column or "outcome")
        if self.errors is not None:
            columns.append(self.errors)
            names.append(self.error_name)
        if self.censored is not None:
            columns.append(self.censored)
            names.append(self._censored_name if isinstance(self._censored_name, str) else "censored")
        for role, name in zip(("trials", "exposure"), self._size_names, strict=True):
            if getattr(self, role) is not None:
                columns.append(getattr(self, role))
                names.append(name if isinstance(name, str) else role)
        if (subjects := self.subjects) is not None and subjects.name not in names:
            columns.append(subjects.repeat(self.n_obs))
            names.append(str(subjects.name))
        for name, column in self.covariates.items():
            if name not in names:
                columns.append(column.array.repeat(self.n_obs))
                names.append(str(name))
        return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)

    def drop_duplicates(self) -> Curves:
        """A copy without the rows that repeat another's id, time and value. Replicates that differ stay.

        Examples
        --------
        >>> brt.Curves.from_lists([[0, 0, 1, 1]], [[5.1, 5.1, 4.8, 4.9]]).drop_duplicates().values
        array([5.1, 4.8, 4.9])
        """
        return keep_rows(self, ~repeated_rows(self))

    def select(self, which: Any) -> Curves:
        """Some of the curves.

        Parameters
        ----------
        which : id, sequence of ids, or Boolean mask
            A mask has an entry for each curve. A Series, such as a column of the outlier table, is matched by id.

        Examples
        --------
        >>> curves = brt.datasets.elnino()
        >>> len(curves.select([1982, 1997])), len(curves.select(curves.ids < 1960))
        (2, 10)
        """
        if isinstance(which, str | tuple) or not hasattr(which, "__len__"):
            which = [which]
        if (
            isinstance(which, pd.Series)
            and which.dtype == bool
            and which.index.sort_values().equals(self.ids.sort_values())
        ):
            which = which.reindex(self.ids)  # a column of the outlier table is in another order
        if pd.api.types.infer_dtype(which) == "boolean" and self.ids.dtype != bool:
            if len(which) != len(self):
                raise DataError(f"The mask has {len(which)} entries for {len(self)} curves. Give one for each.")
            return take(self, np.flatnonzero(which))
        wanted = pd.Index(list(which), tupleize_cols=False)
        positions = positions_of(wanted, self.ids)
        if (positions < 0).any():
            raise DataError(
                f"There is no curve {listing(wanted[positions < 0].tolist())}. "
                f"The ids are {listing(self.ids.tolist())}."
            )
        return take(self, pd.unique(positions))

    def select_outcomes(self, which: Any) -> Curves:
        """Some of the outcomes, in the order given. Curves that have none of them are left out.

        Parameters
        ----------
        which : name, or list of names
            One name gives curves of a single outcome.

        Examples
        --------
        >>> panel = brt.datasets.pbc_panel()
        >>> panel.select_outcomes(["albumin", "bili"]).outcomes
        ('albumin', 'bili')
        """
        several = isinstance(which, list | tuple)
        chosen = [outcome_position(self.outcomes, name, "which") for name in (which if several else [which])]
        if not several or self._outcome_codes is None:
            return one_outcome(self, chosen[0]).curves
        names = tuple(dict.fromkeys(self.outcomes[position] for position in chosen))
        kept = keep_rows(self, np.isin(self._outcome_codes, chosen))
        kept = with_outcomes(kept, names)
        return take(kept, np.flatnonzero(kept.n_obs))

    def _overview(self) -> Overview:
        span = " to ".join(self.axis.describe(time) for time in (self.times.min(), self.times.max()))
        sizes = f"{self.n_obs.min()} to {self.n_obs.max()}, median {np.median(self.n_obs):g}"
        facts = [
            ("id", f"{self.names.id}: {listing(self.ids[:3].tolist())}{', …' if len(self) > 3 else ''}"),
            ("time", f"{self.names.time}: {span}"),
            *_value_facts(self),
            ("points a curve", sizes),
        ]
        if self._subjects is not None:
            labels, counts = self._subjects.labels, np.bincount(self._subjects.codes)
            facts.append(("subjects", f"{labels.name}: {len(labels):,}, with {counts.min()} to {counts.max()} curves"))
        if self.errors is not None:
            facts.append(("known errors", f"{self.error_name}: {self.errors.min():.4g} to {self.errors.max():.4g}"))
        if self.censored is not None:
            facts.append(("censored", counts_text(self.censored)))
        if self._covariates is not None:
            facts.append(("covariates", ", ".join(self._covariates.columns)))
        return Overview.of(f"Curves: {plural(len(self), 'curve')}, {plural(len(self.times), 'observation')}", facts)


def _name(column: Any) -> Any:
    return column if column is None or isinstance(column, ByOutcome) else str(column)


def _other_columns(frame: Any, named: set[Any]) -> list[Any]:
    names = [*frame.columns, *([] if is_polars(frame) else filter(None, frame.index.names))]
    return [name for name, count in Counter(names).items() if count == 1 and name not in named]


def reading_of(where: dict[Any, list[Any]], time_labels: Any, origin: str | None) -> tuple[Any, ...]:
    return (tuple(where.items()), tuple((time_labels or {}).items()), origin) if where or time_labels or origin else ()


def times_repeat(curves: Curves) -> bool:
    tied = curves.times[1:] == curves.times[:-1]
    tied[curves.offsets[1:-1] - 1] = False
    return bool(tied.any())


def _from_first(curves: Curves) -> Curves:
    times = curves.times - np.repeat(np.minimum.reduceat(curves.times, curves.offsets[:-1]), curves.n_obs)
    if curves.axis.kind == "number":
        return replace(curves, times=times)
    # Equal durations must be equal numbers, whatever day they began on.
    return replace(curves, times=np.rint(times * MICROSECONDS_A_DAY) / MICROSECONDS_A_DAY, axis=TimeAxis("timedelta"))


def _value_facts(curves: Curves) -> list[tuple[str, str]]:
    if curves._outcome_codes is None:
        return [("value", f"{curves.names.value}: {curves.values.min():.4g} to {curves.values.max():.4g}")]
    facts = []
    for code, name in enumerate(curves.outcomes):
        if len(values := curves.values[curves._outcome_codes == code]):
            facts.append(
                ("outcome", f"{name}: {plural(len(values), 'value')}, {values.min():.4g} to {values.max():.4g}")
            )
    return facts


def check_curves(curves: Any) -> None:
    if not isinstance(curves, Curves):
        raise DataError(
            f"Expected Curves, not {type(curves).__name__}. "
            "Make them with Curves.from_frame, from_lists, from_matrix or from_series."
        )


def id_of_row(curves: Curves, row: int) -> Any:
    return id_at(curves._ids, int(np.searchsorted(curves.offsets, row, side="right")) - 1)


def curve_of_rows(curves: Curves) -> Array:
    return np.repeat(np.arange(len(curves)), curves.n_obs)


def rows_of(curves: Curves, positions: Array) -> tuple[Array, Array]:
    """The rows of the curves at ``positions``, end to end, and their offsets."""
    sizes = curves.n_obs[positions]
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return np.arange(offsets[-1]) + np.repeat(curves.offsets[positions] - offsets[:-1], sizes), offsets


def take(curves: Curves, positions: Array) -> Curves:
    if not len(positions):
        raise DataError("The selection holds no curve. Select at least one.")
    rows, offsets = rows_of(curves, positions)
    return replace(with_rows(curves, rows, offsets), _ids=curves.ids[positions], **known_of(curves, positions))


def known_of(curves: Curves, positions: Array) -> dict[str, Any]:
    """The fields that have an entry for each curve, apart from the ids."""
    covariates = None if curves._covariates is None else curves._covariates.iloc[positions].reset_index(drop=True)
    return {"_covariates": covariates, "_subjects": curves._subjects and curves._subjects.take(positions)}


def with_rows(curves: Curves, rows: Array, offsets: Array) -> Curves:
    columns = {name: getattr(curves, name) for name in _BY_ROW}
    return replace(curves, offsets=offsets, **{name: c[rows] for name, c in columns.items() if c is not None})


def sizes_of(curves: Curves) -> Array:
    """Each row's trials or exposure, which is 1 unless it was given."""
    given = sum((own for own in (curves.trials, curves.exposure) if own is not None), np.zeros(len(curves.times)))
    return np.where(given == 0, 1.0, given)


def outcome_codes(curves: Curves) -> Array:
    return np.zeros(len(curves.times), int) if curves._outcome_codes is None else curves._outcome_codes


def outcome_labels(names: tuple[Any, ...], codes: Array) -> pd.Index:
    return pd.Index(names, tupleize_cols=False)[codes]


class OneOutcome(NamedTuple):
    curves: Curves  # those that have it
    members: Array  # their positions among all the curves
    rows: Array  # and those of their observations


def one_outcome(curves: Curves, code: int) -> OneOutcome:
    if curves._outcome_codes is None:
        return OneOutcome(curves, np.arange(len(curves)), np.arange(len(curves.times)))
    name, own = curves.outcomes[code], curves._outcome_codes == code
    kept, flags = keep_rows(curves, own), curves._censored_name
    single = replace(
        take(kept, members := np.flatnonzero(kept.n_obs)),
        names=curves.names._replace(value=str(name)),
        _limits=curves._limits[name] if isinstance(curves._limits, ByOutcome) else curves._limits,
        _censored_name=flags.get(name) if isinstance(flags, ByOutcome) else flags,
        _outcome_names=(),
        _outcome_codes=None,
        _outcome_column=None,
    )
    absent: dict[str, Any] = {
        field: None for field in ("censored", *NUMBERS.values()) if not np.any(getattr(single, field))
    }
    return OneOutcome(replace(single, **absent), members, np.flatnonzero(own))


def with_outcomes(curves: Curves, names: tuple[Any, ...]) -> Curves:
    """The same observations under another list of outcomes, which must hold all that they have."""
    if curves._outcome_names == names:
        return curves
    known = {str(name): code for code, name in enumerate(names)}
    codes = np.array([known.get(str(name), -1) for name in curves.outcomes])[outcome_codes(curves)]
    if (codes < 0).any():
        raise DataError(
            f"These curves have the outcome {curves.outcomes[outcome_codes(curves)[codes.argmin()]]!r}, but the fit "
            f"has {listing(names, 40)}. Rename it, or keep the others with curves.select_outcomes."
        )
    pairs = dict(
        zip(map(str, curves.outcomes), for_each_outcome(curves._limits, curves.outcomes, "limits"), strict=True)
    )
    limits = ByOutcome({name: pairs.get(str(name), NO_LIMITS) for name in names})
    labelled = replace(curves, _outcome_names=names, _outcome_codes=codes, _limits=limits)
    return with_rows(labelled, np.lexsort((codes, curve_of_rows(curves))), curves.offsets)


def without_unused_outcomes(curves: Curves, announce: bool = False) -> Curves:
    if curves._outcome_codes is None:
        return curves
    counts = np.bincount(curves._outcome_codes, minlength=len(curves.outcomes))
    if announce and not counts.all():
        empty = [name for name, count in zip(curves.outcomes, counts, strict=True) if not count]
        warn(f"Left out the outcome {listing(empty)}, which has no values.", DataWarning)
    return with_outcomes(curves, tuple(name for name, count in zip(curves.outcomes, counts, strict=True) if count))


def flag_columns(curves: Curves) -> dict[str, Array]:
    """What a table with a row for each observation needs beside the values, to say what they mean."""
    columns = {name: getattr(curves, name) for name in ("censored", "trials", "exposure")}
    return {name: column for name, column in columns.items() if column is not None}


def with_limits(curves: Curves, limits: Any) -> Curves:
    limits = checked_limits(limits)
    values, sides = within_limits(curves.values, curves.censored, limits)
    return replace(curves, values=values, censored=sides, _limits=limits)


class Cycles(NamedTuple):
    """Times as days or weeks, and the hours within those."""

    starts: pd.DatetimeIndex
    hours: Array
    name: str
    length: float

    @classmethod
    def of(cls, times: Any, period: str) -> Cycles:
        weekly = isinstance(period, str) and period.split("-")[0] == "W"
        clock = (times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times).tz_localize(None)
        try:
            starts = clock.to_period(period if weekly or period == "D" else "?").to_timestamp(how="start")
        except ValueError:
            raise DataError(f"period must be 'D', 'W' or a week's end such as 'W-SAT', not {period!r}.") from None
        hours = np.array((clock - starts) / pd.Timedelta(hours=1), dtype=float)
        return cls(starts, hours, *(("week", 168.0) if weekly else ("day", 24.0)))


def _from_rows(ids: pd.Series, rows: Curves) -> Curves:
    """Sort the rows fully, so that their order cannot reach even the last digit of a result."""
    try:
        codes, labels = pd.factorize(ids, sort=True)
    except TypeError:  # ids of kinds that do not compare
        codes, labels = pd.factorize(ids)
    further = [key for key in (rows.censored, rows.errors, rows.trials, rows.exposure) if key is not None]
    keys = (rows.values, rows.times, codes)
    if rows._outcome_codes is not None:
        order = np.lexsort((*further, rows.values, rows.times, rows._outcome_codes, codes))
    else:
        order = np.lexsort((*further, *keys)) if further else row_order(*keys[::-1])
    nameless = int((codes < 0).sum())
    order = order[nameless:]
    offsets = np.concatenate([[0], np.cumsum(np.bincount(codes[order], minlength=len(labels)))])
    return _cleaned(replace(with_rows(rows, order, offsets), _ids=as_index(labels)), nameless)


def keep_rows(curves: Curves, kept: Array) -> Curves:
    """Curves that lose all their rows stay, empty."""
    return with_rows(curves, kept, np.concatenate([[0], np.cumsum(kept)])[curves.offsets])


def repeated_rows(curves: Curves) -> Array:
    """Marks each row that has the time, value and error of an earlier one in its curve. Limits may repeat."""
    repeated, rising = np.zeros(len(curves.times), bool), curves.times[1:] > curves.times[:-1]
    rising[curves.offsets[1:-1] - 1] = True
    if rising.all():
        return repeated
    columns = (curves.errors, curves.values, curves.times, curves._outcome_codes, curve_of_rows(curves))
    keys = [key for key in columns if key is not None]
    order = np.lexsort(keys)
    repeated[order[1:]] = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    return repeated if curves.censored is None else repeated & (curves.censored == 0)


def refuse_rows(curves: Curves, faulty: Array, fault: str, cure: str, why: str = "") -> None:
    """``fault`` may name the ``{value}`` of the first faulty row."""
    if len(rows := np.flatnonzero(faulty)):
        what, time = fault.format(value=curves.values[rows[0]]), curves.axis.describe(curves.times[rows[0]])
        raise DataError(
            f"Curve {id_of_row(curves, rows[0])!r} has {what} at time {time} ({len(rows):,} such in all){why}. {cure}"
        )


def _check_numbers(curves: Curves, complete: Array) -> None:
    for name, noun in (("errors", "error"), ("trials", "number of trials"), ("exposure", "exposure")):
        if (numbers := getattr(curves, name)) is None:
            continue
        used, codes = complete, curves._outcome_codes
        if codes is not None:  # an outcome that has none has zeros throughout
            used = complete & np.isin(codes, codes[numbers != 0])
        zero = "If 0 means unknown, give a typical error; if it means exact, a very small one."
        for faulty, kind, cure in [
            (np.isnan(numbers), "a missing", f"Give such a point a typical {noun}, or drop its row."),
            (numbers == 0, "a zero", zero if name == "errors" else "Drop that row, which tells nothing."),
            (numbers < 0, "a negative", f"If that is a code for missing, give a typical {noun}, or drop the row."),
            (numbers > 1e100, "an infinite", "Drop that row."),
        ]:
            refuse_rows(curves, faulty & used, f"{kind} {noun}", cure)


def _cleaned(curves: Curves, nameless: int = 0) -> Curves:
    """Refuse infinities; drop what is missing, and say how much."""
    complete = np.isfinite(curves.times) & np.isfinite(curves.values)
    _check_numbers(curves, complete)
    if complete.all() and curves.n_obs.all() and len(curves) and not nameless:
        return curves
    for name, column in ((curves.names.time, curves.times), (curves.names.value, curves.values)):
        if (infinite := np.isinf(column)).any():
            raise DataError(
                f"Curve {id_of_row(curves, int(infinite.argmax()))!r} has an infinite {name} "
                f"({infinite.sum():,} in all), as the log of 0 gives. Correct it, or set it to NaN to drop it."
            )
    if not complete.any():
        raise DataError("There is no complete observation, with an id, a time and a value. Check the columns.")
    curves = keep_rows(curves, complete)
    losses = []
    if dropped := int((~complete).sum()) + nameless:
        losses.append(f"{plural(dropped, 'observation')} with a missing {'id, ' if nameless else ''}time or value")
    if (empty := curves.n_obs == 0).any():
        losses.append(f"{plural(int(empty.sum()), 'empty curve')} ({listing(curves.ids[empty].tolist())})")
        curves = take(curves, np.flatnonzero(~empty))
    warn(f"Dropped {' and '.join(losses)}.", DataWarning)
    return curves
