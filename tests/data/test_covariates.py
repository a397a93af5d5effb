from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayes_rrt as brt

FRAME = pd.DataFrame(
    {
        "id": list("bbaacc"),
        "time": [0.0, 1, 0, 1, 0, 1],
        "value": [1.0, 2, 3, 4, 5, 6],
        "arm": ["none", "none", "drug", "drug", "drug", "drug"],
        "dose": [0, 0, 5, 5, 7, 7],
    }
)
EXPECTED = {"arm": ["drug", "none", "drug"], "dose": [5, 0, 7]}


def test_covariates_follow_their_curves():
    curves = brt.Curves.from_frame(FRAME, covariates=["arm", "dose"])
    assert curves.covariates.to_dict("list") == EXPECTED
    assert curves.select(["c", "b"]).covariates["dose"].to_dict() == {"c": 7, "b": 0}
    assert curves.to_frame().to_dict("list") == FRAME.sort_values(["id", "time"]).to_dict("list")
    assert curves.with_covariates(pd.Series({"c": 3, "a": 1, "b": 2, "z": 0}, name="k")).covariates["k"].tolist() == [
        1,
        2,
        3,
    ]
    with pytest.raises(brt.DataError, match="no row for curve 'c'"):
        curves.with_covariates(pd.Series({"a": 1, "b": 2}, name="k"))


@pytest.mark.parametrize("layout", ["long", "wide", "parquet"])
def test_the_readers_take_them(layout, tmp_path, monkeypatch):
    path, names = tmp_path / "table", ("id",) if layout == "wide" else ("id", "time", "value")
    if layout == "parquet":
        FRAME.to_parquet(path)
    elif layout == "wide":
        FRAME.pivot(index=["id", "arm", "dose"], columns="time", values="value").to_csv(path)
    else:
        FRAME.to_csv(path, index=False)
    curves = brt.read_curves(path, *names, covariates=["arm", "dose"])
    assert curves.covariates.to_dict("list") == EXPECTED
    assert curves.values.tolist() == [3, 4, 1, 2, 5, 6]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([0, 0, 5, 6, 7, 7], "'dose' changes within curve 'a', from 5 to 6"),
        ([0, 0, 5, 5, np.nan, np.nan], "'dose' is missing or infinite for curve 'c'"),
        (["x", "x", "NA", "NA", "y", "y"], "missing or infinite for curve 'a'"),
    ],
)
def test_faults_are_named(column, message, tmp_path):
    FRAME.assign(dose=column).to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(brt.DataError, match=message):
        brt.read_curves(tmp_path / "rows.csv", "id", "time", "value", covariates="dose")


def test_an_accent_typed_in_two_ways_is_one_level(tmp_path):
    FRAME.assign(arm=["caf\u00e9", "cafe\u0301"] * 3).to_csv(tmp_path / "rows.csv", index=False)
    curves = brt.read_curves(tmp_path / "rows.csv", "id", "time", "value", covariates="arm")
    assert curves.covariates["arm"].tolist() == ["caf\u00e9"] * 3


@pytest.mark.parametrize("blank", [None, ""])
def test_blanks_are_filled_from_any_row_of_the_curve(blank, tmp_path):
    """REDCap writes them on a row of their own, with no time or value."""
    own_rows = FRAME.drop_duplicates("id").assign(time=np.nan, value=np.nan, form="entry")
    frame = pd.concat([own_rows, FRAME.assign(arm=blank, dose=[0, np.nan] + [np.nan] * 4, form="visit")])
    frame.to_csv(tmp_path / "rows.csv", index=False)
    for read in (partial(brt.Curves.from_frame, frame), partial(brt.read_curves, tmp_path / "rows.csv")):
        with pytest.warns(brt.DataWarning, match="Dropped 3 observations"):
            assert read("id", "time", "value", covariates=["arm", "dose"]).covariates.to_dict("list") == EXPECTED
        curves = read("id", "time", "value", covariates=["arm", "dose"], where={"form": "visit"})
        assert curves.covariates.to_dict("list") == EXPECTED


def test_rows_that_are_left_out_cannot_settle_a_covariate_on_which_they_differ():
    frame = pd.concat([FRAME.assign(test="x", dose=np.nan), FRAME.assign(test="y", dose=range(6))])
    with pytest.raises(brt.DataError, match="'dose' is missing"):
        brt.Curves.from_frame(frame, covariates="dose", where={"test": "x"})


def test_a_stray_word_and_a_change_of_case_are_named(tmp_path):
    frame = FRAME.assign(dose=np.repeat(["unknown", "5", "7"], 2), arm=np.repeat(["treated", "Treated", "control"], 2))
    frame.to_csv(tmp_path / "rows.csv", index=False)
    for read in (partial(brt.Curves.from_frame, frame), partial(brt.read_curves, tmp_path / "rows.csv")):
        with pytest.warns(brt.DataWarning, match="'dose' holds numbers, but also 'unknown' for curve 'b'"):
            read("id", "time", "value", covariates="dose")
        with pytest.warns(brt.DataWarning, match="only in case.*'Treated', 'treated'"):
            read("id", "time", "value", covariates="arm")


def test_a_polars_table_keeps_its_labels():
    import polars as pl

    curves, table = brt.Curves.from_frame(FRAME), pl.DataFrame({"id": list("cab"), "k": [3, 1, 2]})
    assert curves.with_covariates(table).covariates.to_dict("list") == {"k": [1, 2, 3]}
    assert curves.with_covariates(table.drop("id")).covariates.to_dict("list") == {"k": [3, 1, 2]}
