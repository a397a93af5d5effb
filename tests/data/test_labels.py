"""Labelled objects keep their labels."""

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_rrt as brt

FRAME = pd.DataFrame({"id": [3, 3, 7, 7], "time": [0.0, 7.0, 0.0, 7.0], "value": [1.0, 2.0, 3.0, 4.0]})
ROWS = FRAME.values.tolist()
WIDE = FRAME.pivot(index="id", columns="time", values="value")


def rows(curves):
    return curves.to_frame().values.tolist()


def test_grouped_lists_keep_their_ids_and_are_paired_by_them():
    times, values = (FRAME.groupby("id")[name].apply(list) for name in ("time", "value"))
    for pair in ((times, values), (times, values[::-1]), (times.to_dict(), values.to_dict()), (list(times), values)):
        assert rows(brt.Curves.from_lists(*pair)) == ROWS
    with pytest.raises(brt.DataError, match="same index"):
        brt.Curves.from_lists(times, values.set_axis([3, 8]))


def test_column_labels_are_the_times_or_must_agree_with_them():
    pivot = FRAME.pivot_table(index="id", columns="time")
    cube = xr.DataArray(WIDE, name="value")
    for given in ((WIDE,), (pivot,), (pivot, pivot.columns), (cube,), (cube.to_dataset(),), (WIDE.add_prefix("day "),)):
        assert rows(brt.Curves.from_matrix(*given)) == ROWS
    assert rows(brt.Curves.from_matrix(cube.values[..., None], cube["time"], cube["id"])) == ROWS
    assert rows(brt.Curves.from_frame(cube.to_dataset())) == ROWS
    three = pd.DataFrame(np.eye(3), columns=[0, 7, 28])
    assert brt.Curves.from_matrix(three, [0, 1, 4]).times[:3].tolist() == [0, 1, 4]  # the same, in weeks
    for times in ([28, 7, 0], [0, 7, 14]):
        with pytest.raises(brt.DataError, match="contradicts times="):
            brt.Curves.from_matrix(three, times)


def test_an_id_of_several_columns():
    frame = FRAME.assign(site=["a", "b", "a", None])
    with pytest.warns(brt.DataWarning, match="missing id"):
        curves = brt.Curves.from_frame(frame, id=["site", "id"])
    assert curves.ids.tolist() == [("a", 3), ("a", 7), ("b", 3)]
    assert curves.select([("a", 7)]).values.tolist() == [3]


@pytest.mark.parametrize(
    "zone", [dateutil.tz.gettz("Europe/Berlin"), dateutil.tz.tzoffset(None, 7200)], ids=["named", "fixed"]
)
def test_a_dateutil_zone_is_kept(zone):
    try:
        times = pd.date_range("2024-07-01 12:00", periods=2, tz=zone)
    except AttributeError:
        pytest.skip("this pandas cannot use this dateutil's zones at all")
    assert brt.Curves.from_lists([times], [[1, 2]]).to_frame()["time"].dt.hour.tolist() == [12, 12]


def test_a_span_of_centuries():
    times = pd.to_datetime(["1700-01-01", "2200-01-01"]).as_unit("ns")
    curves = brt.Curves.from_lists([times], [[1, 2]])
    assert_allclose(curves.times, [0, 182_621])
    assert curves.to_frame()["time"].tolist() == times.tolist()


def test_points_outside_the_domain_can_be_left_out(fit):
    late = brt.Curves.from_lists([[0.5, 1.01], [2]], [[0, 0], [0]], ["a", "b"])
    with pytest.raises(brt.DataError, match="within_domain"):
        fit.outliers(late)
    with pytest.warns(brt.DataWarning, match=r"2 observations outside the domain \[0, 1\].*1 whole curve \('b'\)"):
        assert fit.outliers(fit.within_domain(late))["n_obs"].to_dict() == {"a": 1}
