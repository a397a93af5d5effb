"""The set of curves that users make and pass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._display import Overview, Shown, listing, plural
from .._docstrings import TABLES, documented
from .._support import pd
from ..errors import DataError
from .censored import checked_limits, counts_text, split_column
from .columns import as_floats, frame_column, is_polars, join_arrays
from .covariates import Subjects, checked
from .ids import as_index, checked_ids, id_at, positions_of
from .labelled import as_table, check_columns, column_times, paired
from .long_table import NO_OFFSETS, cleaned, from_long_table, from_rows, with_limits
from .outcomes import outcome_position
from .ragged import Names, Ragged, keep_rows, one_outcome, outcome_labels, repeated_rows, take, with_outcomes
from .timeaxis import Cycles, TimeAxis


@documented(TABLES)
@dataclass(frozen=True, eq=False, repr=False)
class Curves(Ragged, Shown):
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

    >>> curves = brt.datasets.pbc()
    >>> len(curves), curves.n_obs[:3]
    (312, array([2, 9, 4]))
    """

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

        frame : DataFrame or xarray.Dataset
            From pandas or Polars.
        id : column name, or list of them
            With a list, each id is a tuple.
        time : column name, or list of them
            Of numbers, datetimes, durations, or labels such as ``Week 4``. A list is a date and a time of day, or the
            year, month, day and any hour, minute and second.
        value : column name, or list of them
            Of numbers. A cell such as ``<50`` or ``>400`` is censored; so, with ``limits``, is BLQ, ALQ, Low or High.
            With a list, each column is an outcome.

        >>> visits = brt.datasets.pbc_frame()
        >>> len(brt.Curves.from_frame(visits, id="id", time="years", value="albumin", covariates=["sex"]))
        312
        """
        beside = {"error": error, "censored": censored, "trials": trials, "exposure": exposure, "outcome": outcome}
        reading = {"where": where, "time_labels": time_labels, "origin": origin, "limits": limits}
        return from_long_table(cls, frame, id, time, value, covariates=covariates, subject=subject, **beside, **reading)

    @classmethod
    def from_lists(cls, times: Any, values: Any, ids: Any = None, *, error: Any = None, limits: Any = None) -> Curves:
        """From one array of times and one of values for each curve. The order is kept.

        times : sequence, Series or mapping of arrays
            An array for each curve.
        values : sequence, Series or mapping of arrays
            With the same lengths.
        ids : array_like, shape (n_curves,), optional
            Unique ids. By default the index of a Series, the keys of a mapping, or 0, 1, 2, ….
        error : sequence, Series or mapping of arrays, optional
            Known standard errors, laid out like ``values``.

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
            cure = "Give a value for each time, NaN if it is missing."
            raise DataError(f"Curve {id_at(labels, i)!r} has {lengths[i]} times but {value_lengths[i]} values. {cure}")
        axis, numbers = TimeAxis.infer(all_times, "The times")
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        if error is not None:
            error_lengths, all_errors = join_arrays(error, "error")
            if not np.array_equal(error_lengths, lengths):
                raise DataError("error must have the same curves and lengths as values. Give one for each value.")
            error = as_floats(all_errors, "The errors")
        curves = cls(numbers, as_floats(all_values, "The values"), offsets, labels, axis=axis, errors=error)
        return cleaned(with_limits(curves, limits))

    @classmethod
    def from_matrix(cls, values: Any, times: Any = None, ids: Any = None, *, limits: Any = None) -> Curves:
        """From a row for each curve and a column for each time.

        values : array_like, DataFrame or DataArray, shape (n_curves, n_times)
            NaN marks what was not observed.
        times : array_like, shape (n_times,), optional
            The column labels by default.
        ids : array_like, shape (n_curves,), optional
            Unique ids. By default the row labels, or 0, 1, 2, ….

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
        return cleaned(with_limits(cls(times, matrix[observed.ravel()], offsets, labels, axis=axis), limits))

    @classmethod
    def from_series(cls, series: Any, period: str = "D", *, limits: Any = None) -> Curves:
        """Cut one long series into days or weeks.

        A curve's id is its first midnight. Time is in hours on the local clock, so 08:00 is 8 on a day when the clocks
        change too; an hour that happens twice gives replicates.

        series : Series
            With a datetime index.
        period : str
            ``"D"`` for days, ``"W"`` for weeks from Monday, or a week's end such as ``"W-SAT"``.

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
        rows = Curves(cycles.hours, as_floats(values, "The values"), NO_OFFSETS, None, names, censored=sides)
        return replace(from_rows(pd.Series(cycles.starts), with_limits(rows, limits)), period=cycles.length)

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

        subjects : sequence, Series or None
            One for each curve, in their order. A Series is matched by id. None makes the curves independent.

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

        table : DataFrame, named Series or mapping
            Indexed by id; or a mapping of names to one value for each curve, in order. A Polars frame is matched by its
            column of ids if it has one, and otherwise in order.

        >>> curves = brt.Curves.from_lists([[0, 1], [2]], [[5.1, 4.8], [6.2]], ids=["a", "b"])
        >>> curves.with_covariates({"arm": ["drug", "placebo"]}).covariates
                arm
        id
        a      drug
        b   placebo
        """
        if is_polars(table):  # it has no index
            table = pd.DataFrame({name: frame_column(table, name, "covariates") for name in table.columns})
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

        Returns DataFrame
            Id, time, any outcome, and value; then any errors, flags of censoring, trials, exposure, subjects and
            covariates.

        >>> curves = brt.Curves.from_lists([[0, 1], [2]], [[5.1, 4.8], [6.2]], ids=["a", "b"])
        >>> curves.to_frame()
          id  time  value
        0  a   0.0    5.1
        1  a   1.0    4.8
        2  b   2.0    6.2
        """
        first = (self.ids.repeat(self.n_obs), self.axis.decode(self.times), self.values)
        columns: list[tuple[Any, Any]] = list(zip(self.names, first, strict=True))
        if self._outcome_codes is not None:
            columns.insert(2, (self._outcome_column or "outcome", outcome_labels(self.outcomes, self._outcome_codes)))
        given = (self.error_name, self._censored_name, *self._size_names)
        for field, name in zip(("errors", "censored", "trials", "exposure"), given, strict=True):
            if getattr(self, field) is not None:
                columns.append((name if isinstance(name, str) else field, getattr(self, field)))
        subjects = [] if self.subjects is None else [(str(self.subjects.name), self.subjects)]
        for name, column in [*subjects, *self.covariates.items()]:
            if name not in dict(columns):
                columns.append((name, column.array.repeat(self.n_obs)))
        names, arrays = zip(*columns, strict=True)
        return pd.DataFrame(dict(enumerate(arrays))).set_axis(list(names), axis=1)

    def drop_duplicates(self) -> Curves:
        """A copy without the rows that repeat another's id, time and value. Replicates that differ stay.

        >>> brt.Curves.from_lists([[0, 0, 1, 1]], [[5.1, 5.1, 4.8, 4.9]]).drop_duplicates().values
        array([5.1, 4.8, 4.9])
        """
        return keep_rows(self, ~repeated_rows(self))

    def select(self, which: Any) -> Curves:
        """Some of the curves.

        which : id, sequence of ids, or Boolean mask
            A mask has an entry for each curve. A Series, such as a column of the outlier table, is matched by id.

        >>> curves = brt.datasets.elnino()
        >>> len(curves.select([1982, 1997])), len(curves.select(curves.ids < 1960))
        (2, 10)
        """
        if isinstance(which, str | tuple) or not hasattr(which, "__len__"):
            which = [which]
        is_mask = isinstance(which, pd.Series) and which.dtype == bool
        if is_mask and which.index.sort_values().equals(self.ids.sort_values()):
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

        which : name, or list of names
            One name gives curves of a single outcome.

        >>> panel = brt.datasets.pbc_panel()
        >>> panel.select_outcomes(["albumin", "bili"]).outcomes
        ('albumin', 'bili')
        """
        several = isinstance(which, list | tuple)
        chosen = [outcome_position(self.outcomes, name, "which") for name in (which if several else [which])]
        if not several or self._outcome_codes is None:
            return one_outcome(self, chosen[0]).curves
        names = tuple(dict.fromkeys(self.outcomes[position] for position in chosen))
        kept = with_outcomes(keep_rows(self, np.isin(self._outcome_codes, chosen)), names)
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


def _value_facts(curves: Curves) -> list[tuple[str, str]]:
    if curves._outcome_codes is None:
        return [("value", f"{curves.names.value}: {curves.values.min():.4g} to {curves.values.max():.4g}")]
    facts = []
    for code, name in enumerate(curves.outcomes):
        if len(values := curves.values[curves._outcome_codes == code]):
            span = f"{values.min():.4g} to {values.max():.4g}"
            facts.append(("outcome", f"{name}: {plural(len(values), 'value')}, {span}"))
    return facts


def check_curves(curves: Any) -> None:
    if not isinstance(curves, Curves):
        cure = "Make them with Curves.from_frame, from_lists, from_matrix or from_series."
        raise DataError(f"Expected Curves, not {type(curves).__name__}. {cure}")
