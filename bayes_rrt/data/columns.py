"""Columns of a data frame, and arrays of any kind, as plain floats."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import DataError


def missing_column(name: Any, role: str, available: Sequence[Any]) -> DataError:
    spelled = {str(column).casefold(): column for column in available}
    close = difflib.get_close_matches(str(name).casefold(), spelled, n=1)
    hint = f" Did you mean {spelled[close[0]]!r}?" if close else ""
    return DataError(f"There is no column {name!r} for {role}=. The columns are {listing(available, 40)}.{hint}")


def as_list(given: Any) -> list[Any]:
    """From nothing, one name or several."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if several else [] if given is None else [given]


def is_polars(frame: Any) -> bool:
    return type(frame).__module__.startswith("polars") and hasattr(frame, "get_column")


def as_frame(frame: Any) -> Any:
    """A pandas or Polars frame, from one of those, an xarray or a mapping of columns."""
    if type(frame).__module__.startswith("xarray"):
        frame = frame.to_dataframe() if hasattr(frame, "data_vars") else frame.to_dataframe(frame.name or "value")
    if isinstance(frame, Mapping):
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame) and not is_polars(frame):
        cure = "For a file use read_curves; for arrays use Curves.from_lists or Curves.from_matrix."
        raise DataError(f"from_frame takes a pandas or Polars DataFrame, not {type(frame).__name__}. {cure}")
    return frame


def single_valued(column: pd.Series, name: Any) -> pd.Series:
    if column.dtype == object and any(isinstance(cell, list | dict | np.ndarray) for cell in column.iloc[:200]):
        raise DataError(f"Column {name!r} holds lists. Give each of their entries a row, as DataFrame.explode does.")
    return column


def are_whole(numbers: pd.Series) -> bool:
    """Whether these floats are all integers, and small enough to be exact."""
    return bool(((numbers % 1 == 0) & (numbers.abs() < 2**53)).all())


def sorted_levels(column: pd.Series) -> pd.Series:
    """Polars sorts a Categorical by its text, but hands over the levels in the order in which it met them."""
    return column.cat.reorder_categories(sorted(column.cat.categories))


def frame_column(frame: Any, name: Any, role: str) -> pd.Series:
    return single_valued(any_column(frame, name, role), name)


def any_column(frame: Any, name: Any, role: str) -> pd.Series:
    if is_polars(frame):
        if name not in frame.columns:
            raise missing_column(name, role, frame.columns)
        column = frame.get_column(name)
        # Through pandas, ids that are dates or integers with gaps would change type.
        if role in ("id", "subject"):
            return pd.Series(column.to_list(), dtype=object)
        return sorted_levels(column.to_pandas()) if str(column.dtype).startswith("Categorical") else column.to_pandas()
    if not isinstance(name, Hashable):
        raise DataError(f"{role}= takes the name of one column, not {name!r}.")
    if name in frame.columns:
        if isinstance(frame[name], pd.DataFrame) and frame.columns.nlevels > 1 and frame[name].shape[1] == 1:
            return frame[name].iloc[:, 0]
        if isinstance(frame[name], pd.DataFrame):
            raise DataError(f"Several columns are named {name!r}. Rename all but one.")
        return frame[name]
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    raise missing_column(name, role, list(frame.columns))


def joined_ids(columns: Sequence[pd.Series]) -> pd.Series:
    """A tuple for each row, or None where any part is missing. One column stays as it is."""
    if len(columns) == 1:
        return columns[0]
    parts = [pd.factorize(column) for column in columns]
    codes, labels = pd.MultiIndex.from_arrays([own for own, _ in parts]).factorize()
    levels = [own.tolist() for _, own in parts]
    tuples = [None if -1 in label else tuple(map(list.__getitem__, levels, label)) for label in labels.tolist()]
    return pd.Series(pd.Series(tuples, dtype=object).to_numpy()[codes], dtype=object)


def varying_level(labels: pd.MultiIndex, what: str) -> pd.Index:
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) > 1:
        raise DataError(f"{what} have several levels that vary, as in {labels[0]!r}. Select one variable's columns.")
    return varying[0] if varying else levels[-1]


def as_floats(values: Any, what: str) -> Array:
    """A new float64 array, with NaN for whatever marks a missing value."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data, what))
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        return values.astype(float)
    column = pd.Series(values)
    if column.dtype.kind in "Mmc":
        raise DataError(f"{what} must be real numbers, not {column.dtype}. Convert them first.")
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    column = column.astype(object)
    numbers = pd.to_numeric(column, errors="coerce")
    if (bad := (numbers.isna() & column.notna()).to_numpy()).any():
        row = int(bad.argmax())
        raise DataError(
            f"{what} must be numbers, but row {column.index[row]} holds {column.iloc[row]!r} "
            f"({bad.sum():,} such in all). Replace each with a number, or with NaN to drop it."
        )
    return as_floats(numbers, what)


def join_arrays(arrays: Any, what: str) -> tuple[Array, Any]:
    """The length of each array, and all of them end to end."""
    try:
        arrays = list(arrays)
        lengths = np.fromiter(map(len, arrays), np.int64, len(arrays))
    except TypeError:
        raise DataError(f"{what} must hold one array for each curve. For flat columns use from_frame.") from None
    if not lengths.any():
        return lengths, np.empty(0)
    kinds = set(map(type, arrays))
    if any(issubclass(kind, str | bytes | Mapping | set) for kind in kinds):
        raise DataError(f"{what} must hold one array for each curve, not text, sets or mappings.")
    filled = arrays if lengths.all() else [array for array in arrays if len(array)]
    try:
        if kinds <= {np.ndarray, list, tuple, range}:
            joined = np.concatenate(filled)
        elif any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            joined = np.ma.concatenate(filled)
        else:
            joined = pd.concat([pd.Series(array) for array in filled], ignore_index=True)
    except (ValueError, TypeError) as error:
        raise DataError(f"{what} must hold one-dimensional arrays of one kind ({error}).") from None
    if joined.shape[1:] == (1,):
        joined = joined[:, 0]
    if joined.ndim != 1:
        raise DataError(f"{what} must hold one-dimensional arrays, one for each curve.")
    return lengths, joined
