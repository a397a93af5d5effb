"""What the labels of pandas and xarray objects say about their curves, checked against what the user says."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..errors import BayesRRTWarning, DataError, silenced
from .cells import Cells, Spelling
from .columns import is_polars
from .timeaxis import TimeAxis
from .times import parse_times


def paired(times: Any, values: Any) -> tuple[Any, Any, pd.Index | None]:
    """Series or mappings of arrays, with the values in the order of the times, and their index."""
    times, values = (pd.Series(dict(x), dtype=object) if isinstance(x, Mapping) else x for x in (times, values))
    first, second = (x.index if hasattr(x, "iloc") else None for x in (times, values))
    if first is None or second is None or first.equals(second) or len(first) != len(second):
        return times, values, second if first is None else first
    if first.has_duplicates or not first.isin(second).all():
        evidence = f"times is indexed by {listing(first.tolist())}, but values by {listing(second.tolist())}."
        cure = "Give both the same index, or pass plain lists to pair them by position."
        raise DataError(f"{evidence} {cure}")
    return times, values.loc[first], first


def as_table(values: Any) -> Any:
    """An xarray or a Polars frame as a pandas one. Anything else is left as it is."""
    if is_polars(values):
        return values.to_pandas()
    if not type(values).__module__.startswith("xarray"):
        return values
    if hasattr(values, "data_vars"):
        if len(values.data_vars) != 1:
            raise DataError(f"The Dataset has the variables {listing(list(values.data_vars))}. Pass one of them.")
        (values,) = values.data_vars.values()
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[:, :, 0]
    return values.to_pandas() if values.ndim == 2 else values.to_numpy()


def column_times(columns: pd.Index) -> tuple[TimeAxis, Array]:
    what = "The column labels"
    if columns.nlevels == 1 and pd.api.types.infer_dtype(columns) == "string":
        times, unit = parse_times(Cells(columns.tolist(), lambda _: "the header"), Spelling(), True)
        return TimeAxis.infer(times, what, unit)
    return TimeAxis.infer(columns, what)


def check_columns(columns: pd.Index, grid: Array) -> None:
    """Labels that are times must be ``grid``, in any unit and from any origin. Labels that just count may differ."""
    try:
        with silenced(BayesRRTWarning):
            _, labelled = column_times(columns)
    except DataError:
        return
    unlabelled = isinstance(columns, pd.RangeIndex) and (columns.start, columns.step) == (0, 1)
    if unlabelled or len(grid) < 2 or not np.isfinite([labelled, grid]).all():
        return
    same_order = np.array_equal(np.sign(np.diff(labelled)), np.sign(np.diff(grid)))
    counting = bool((np.diff(labelled) == 1).all()) and labelled[0] in (0, 1)
    ours, theirs = [(x - x.min()) / (np.ptp(x) or 1.0) for x in (labelled, grid)]
    if not same_order or not (counting or np.allclose(ours, theirs, atol=0.01)):
        cure = "Leave times out to use the labels, or pass values.to_numpy() to ignore them."
        raise DataError(f"The columns are labelled {listing(columns.tolist())}, which contradicts times=. {cure}")
