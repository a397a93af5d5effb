import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayes_rrt as brt
from tests.helpers import GRID, as_lists

MODEL = brt.ReducedRankT(2, knots=3)
FRAME = brt.datasets.elnino().to_frame().set_axis(["id", "time", "value"], axis=1)
CLEAN = MODEL.fit(brt.Curves.from_frame(FRAME))
MONTHS = np.arange(1.0, 13)


def assert_same(fit, times=MONTHS, shift=0.0, scale=1.0, stretch=1.0, rtol=1e-5):
    assert_allclose((fit.mean(times) - shift) / scale, CLEAN.mean(MONTHS), rtol=rtol)
    assert_allclose(fit.eigenvalues / scale**2 / stretch, CLEAN.eigenvalues, rtol=10 * rtol)
    assert_allclose(fit.components(times) * stretch**0.5, CLEAN.components(MONTHS), atol=10 * rtol)
    assert_allclose(fit.outliers()["log_p_value"], CLEAN.outliers()["log_p_value"], rtol=100 * rtol)


@given(st.integers(0, 2**32 - 1))
def test_order_and_labels_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    shuffled = FRAME.sample(frac=1, random_state=rng)
    assert MODEL.fit(brt.Curves.from_frame(shuffled)).log_likelihood == CLEAN.log_likelihood
    labels = dict(zip(CLEAN.curves.ids, map(str, rng.permutation(61)), strict=True))
    renamed = MODEL.fit(brt.Curves.from_frame(shuffled.assign(id=shuffled["id"].map(labels))))
    assert_same(renamed)
    assert renamed.outliers().index.tolist() == [labels[year] for year in CLEAN.outliers().index]


@given(st.floats(-1e6, 1e6), st.floats(-2, 6), st.floats(-1e4, 1e4), st.floats(-12, 12), st.sampled_from([-1, 1]))
def test_affine_changes_carry_through(origin, log_stretch, level, log_scale, sign):
    stretch, scale = 10**log_stretch, sign * 10**log_scale
    moved = FRAME.assign(time=origin + stretch * FRAME["time"], value=scale * (FRAME["value"] + level))
    assert_same(MODEL.fit(brt.Curves.from_frame(moved)), origin + stretch * MONTHS, scale * level, scale, stretch)


@pytest.mark.parametrize(("shift", "scale"), [(1e8, 1.0), (0.0, 1e-12)])
def test_extreme_levels_and_scales(shift, scale):
    fit = MODEL.fit(brt.Curves.from_frame(FRAME.assign(value=shift + scale * FRAME["value"])))
    assert_same(fit, shift=shift, scale=scale)


def test_a_trend_that_dwarfs_the_noise():
    fit = MODEL.fit(brt.Curves.from_frame(FRAME.assign(value=FRAME["value"] + 1e7 * FRAME["time"])))
    assert_same(fit, shift=1e7 * MONTHS, rtol=1e-4)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: 2_452_450 + days,
        lambda days: pd.Timestamp("2024-03-25") + pd.to_timedelta(days, unit="D"),
        lambda days: pd.Timestamp("2024-03-25", tz="Europe/Berlin") + pd.to_timedelta(days, unit="D"),
        lambda days: pd.to_timedelta(days, unit="D"),
        lambda days: [dt.date(1890, 1, 1) + dt.timedelta(day) for day in days],
    ],
    ids=["julian", "datetime", "zoned", "timedelta", "date"],
)
def test_kinds_of_time(convert):
    frame, times = FRAME.assign(time=convert(FRAME["time"].to_numpy())), convert(MONTHS)
    fit = MODEL.fit(brt.Curves.from_frame(frame))
    assert_same(fit, times)
    assert_allclose(fit.mean(times[3]), CLEAN.mean(4.0), rtol=1e-6)
    expected = pd.to_datetime(times) if isinstance(times, list) else times
    assert (fit.predict(times=times)["time"][:12] == expected).all()
    assert (fit.mean_band(times).index == expected).all()
    later = FRAME["time"] > 3
    assert_allclose(*(f.scores(brt.Curves.from_frame(d[later])) for f, d in ((fit, frame), (CLEAN, FRAME))), atol=1e-4)


def test_the_wrong_kind_of_time_is_refused():
    with pytest.raises(brt.DataError, match="are numbers, but these are datetimes"):
        CLEAN.mean(pd.Timestamp("2020-01-01"))


@pytest.mark.parametrize(
    "ids",
    [
        FRAME["id"].map("{:06}".format),
        FRAME["id"].map(lambda year: dt.date(year, 1, 1)),
        pd.to_datetime(FRAME["id"].astype(str), format="%Y"),
        pd.Categorical(FRAME["id"], categories=range(1900, 2020)),
        FRAME["id"].astype("Int64"),
        FRAME["id"].map(lambda year: year if year % 2 else str(year)),
    ],
    ids=["zeros", "dates", "timestamps", "categorical", "nullable", "mixed"],
)
def test_ids_come_back_as_given(ids):
    fit = MODEL.fit(brt.Curves.from_frame(FRAME.assign(id=ids)))
    given_ids = dict(zip(FRAME["id"], ids, strict=True))
    assert fit.outliers().index.tolist() == [given_ids[year] for year in CLEAN.outliers().index]


@pytest.mark.parametrize("dtype", ["int32", "float32", "Int64", "Float64", "object", "int64[pyarrow]"])
def test_column_types(dtype):
    frame = FRAME.assign(value=(100 * FRAME["value"]).round()).astype({"time": dtype, "value": dtype})
    assert_same(MODEL.fit(brt.Curves.from_frame(frame)), scale=100)


def test_polars_matrices_and_lists_agree():
    assert_same(MODEL.fit(brt.Curves.from_frame(pl.from_pandas(FRAME))), pl.Series(MONTHS))
    wide = FRAME.pivot(index="id", columns="time", values="value")
    assert_same(MODEL.fit(brt.Curves.from_matrix(wide.to_numpy(), MONTHS)))
    assert brt.Curves.from_matrix(wide, wide.columns).ids.tolist() == wide.index.tolist()
    assert_same(MODEL.fit(brt.Curves.from_lists(*([list(a) for a in part] for part in as_lists(CLEAN.curves)))))


def test_missing_values_and_empty_curves_are_counted_and_replicates_kept():
    frame = pd.DataFrame({"id": [*"aaabc", None], "time": [1, 1, None, 2, 3, 4], "value": [1, 2, 3, None, 5, 6]})
    with pytest.warns(brt.DataWarning, match=r"3 observations .* and 1 empty curve \('b'\)"):
        curves = brt.Curves.from_frame(frame.convert_dtypes())
    assert curves.to_frame().values.tolist() == [["a", 1, 1], ["a", 1, 2], ["c", 3, 5]]
    with pytest.warns(brt.DataWarning, match="Dropped 1 empty curve"):
        assert brt.Curves.from_matrix([[1, np.nan], [np.nan, np.nan], [2, 3]], [0, 1]).ids.tolist() == [0, 2]
    with pytest.warns(brt.DataWarning, match="1 observation"):
        assert brt.Curves.from_lists([[0, 1]], [np.ma.array([5, 99], mask=[0, 1])]).values.tolist() == [5]


def test_a_series_is_cut_by_the_local_clock():
    clock = pd.date_range("2024-03-25", "2024-10-29", freq="h", tz="Europe/Berlin", inclusive="left")
    series = pd.Series(clock.hour, clock, name="load")
    series = series[clock.month != 6]
    days = brt.Curves.from_series(series)
    assert_array_equal(days.times, days.values)
    sizes = pd.Series(days.n_obs, days.ids)
    assert (sizes["2024-03-31"], sizes["2024-10-27"], sizes["2024-07-01"], len(sizes)) == (23, 25, 24, 188)
    weeks = brt.Curves.from_series(series, period="W")
    assert set(weeks.ids.day_name()) == {"Monday"}
    assert weeks.times.max() == 167
    assert (days.period, days.names.value) == (24, "load")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: brt.Curves.from_frame(FRAME, value="vaule"), "columns are 'id', 'time', 'value'. Did you mean"),
        (lambda: brt.Curves.from_frame(pl.from_pandas(FRAME), id="ID"), "no column 'ID'"),
        (lambda: brt.Curves.from_frame(FRAME.assign(value=["~0.5", *FRAME["value"][1:]])), "row 0 holds '~0.5'"),
        (lambda: brt.Curves.from_frame(FRAME[:0]), "no complete observation"),
        (lambda: brt.Curves.from_lists([[0], [1]], [[1], [-np.inf]], "ab"), "one id for each"),
        (lambda: brt.Curves.from_lists([[0], [1]], [[1], [-np.inf]], ["a", "b"]), "'b' has an infinite value"),
        (lambda: brt.Curves.from_lists([[0, 1]], [[1]]), "2 times but 1 values"),
        (lambda: brt.Curves.from_lists([0, 1], [1, 2]), "one array for each curve"),
        (lambda: brt.Curves.from_lists([[0], [1]], [[1], [2]], [7, 7]), "must be unique"),
        (lambda: brt.Curves.from_lists([[0]], [[1j]]), "real numbers"),
        (lambda: brt.Curves.from_matrix(np.ones((3, 2)), [1, 2, 3]), "Transpose"),
        (lambda: brt.Curves.from_series(FRAME["value"]), "datetime index"),
        (lambda: CLEAN.curves.select([1800]), "no curve 1800"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(brt.DataError, match=message):
        make()


def test_curves_are_immutable_and_own_their_data():
    matrix = np.ones((2, len(GRID)))
    curves = brt.Curves.from_matrix(matrix, GRID)
    matrix[:] = 0
    assert curves.values.all()
    with pytest.raises(ValueError, match="read-only"):
        curves.values[0] = 2


def test_a_column_of_the_outlier_table_selects_by_id():
    table = CLEAN.outliers()
    assert set(CLEAN.curves.select(table["outlier"]).ids) == set(table.index[table["outlier"]])
