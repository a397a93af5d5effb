"""``where=``, the warnings that call for it, and advice that works when it is followed."""

import ast
import re
import shlex
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_rrt as brt
from bayes_rrt.cli import main

NAMES = ("id", "time", "value")


def visits(rng, levels, n=30):
    """A row for each subject, visit and test. ``levels`` gives each test's level, or one for each subject."""
    frame = pd.MultiIndex.from_product([range(n), [1, 15, 29, 57], levels], names=["id", "time", "test"]).to_frame(
        False
    )
    means = [np.broadcast_to(levels[test], n)[id] for id, test in zip(frame["id"], frame["test"], strict=True)]
    return frame.assign(value=np.round(means + rng.normal(0, 3, len(frame))), row=range(len(frame)))


@pytest.fixture(params=["pandas", "polars", "text", "parquet"])
def load(request, tmp_path, monkeypatch):
    def loader(frame, **options):
        if request.param in ("pandas", "polars"):
            return brt.Curves.from_frame(frame if request.param == "pandas" else pl.from_pandas(frame), **options)
        (frame.to_parquet if request.param == "parquet" else frame.to_csv)(tmp_path / "rows", index=False)
        return brt.read_curves(tmp_path / "rows", *NAMES, **options)

    return loader


def advised(message, option):
    found = re.search(rf"{option}=(\{{.*?\}}|\[.*?\]|'.*?')", str(message))
    return {option: ast.literal_eval(found[1].replace("TIME", "-1"))}


@pytest.mark.parametrize("name", ["test", "PARAMCD"])
def test_two_tests_in_one_column_are_named_and_the_advice_parts_them(load, rng, name):
    frame = visits(rng, {"SYSBP": 129, "DIABP": 78}).rename(columns={"test": name})
    with pytest.warns(brt.DataWarning, match=f"'{name}' splits.*12[89].* for 'SYSBP', 7[78].* for 'DIABP'") as given:
        load(frame)
    assert load(frame, **advised(given[0].message, "where")).values.tolist() == frame["value"][::2].tolist()
    assert load(frame, **advised(given[0].message, "outcome")).outcomes == ("DIABP", "SYSBP")


def test_tests_with_one_average_that_differ_in_each_subject_are_named(load, rng):
    with pytest.warns(brt.DataWarning, match="'test' splits"):
        load(visits(rng, {"ALT": rng.normal(25, 5, 30), "AST": rng.normal(25, 5, 30)}))


def test_replicates_give_no_warning(rng):
    for n in [3, 10, 30, 300] * 5:
        level = rng.normal(100, 10, n)
        frame = visits(rng, {1: level, 2: level, 3: level}, n)
        frame = frame.assign(copy=frame["value"].astype(str), high=frame["value"] > 115, notes=[[0]] * len(frame))
        assert len(brt.Curves.from_frame(frame).values) == 12 * n


@pytest.mark.parametrize(("column", "observed"), [("MDV", "0"), ("evid", "0"), ("MDV", ".")])
def test_dosing_rows_are_named(load, column, observed):
    frame = pd.DataFrame({"id": 1, "time": [0, 1, 2, 3], "value": [0, 5.0, 0, 3], column: ["1", observed, "1", "0"]})
    with pytest.warns(brt.DataWarning, match=f"'{column}' marks 2 rows") as given:
        load(frame)
    assert load(frame, **advised(given[0].message, "where")).values.tolist() == [5, 3]


@pytest.mark.parametrize(
    ("where", "values"),
    [
        ({"site": "007"}, [1]),
        ({"site": 7}, [2]),
        ({"site": ["NA", "007"]}, [1, 3]),
        ({"dose": 0.1, "fasting": True}, [1]),
        ({"dose": "2"}, [3]),
        ({"dose": None}, [4]),
        ({"id": 1, "time": range(1, 3)}, [2, 3]),
    ],
    ids=str,
)
def test_values_match_however_they_are_stored(load, where, values):
    frame = pd.DataFrame({"id": 1, "time": range(4), "value": [1, 2, 3, 4], "site": ["007", "7", "NA", "x"]})
    frame = frame.assign(dose=np.float32([0.1, 0.1, 2, np.nan]), fasting=[True, False, True, True])
    assert load(frame, where=where).values.tolist() == values


def test_rows_that_are_left_out_are_not_read(load, rng):
    frame = visits(rng, {"ALT": 25, "HIV": 0}).astype({"value": str})
    frame.loc[frame["test"] == "HIV", "value"] = "NEGATIVE"
    assert len(load(frame, where={"test": "ALT"}).values) == 120


def test_a_selection_that_finds_nothing_lists_what_there_is(load, rng):
    load = partial(load, visits(rng, {"ALT": 25, "AST": 90}))
    with pytest.raises(brt.DataError, match="no row with 'alt'. It has 'ALT', 'AST'"):
        load(where={"test": "alt"})
    with pytest.raises(brt.DataError, match="no column 'tests' for where="):
        load(where={"tests": "ALT"})
    with pytest.raises(brt.DataError, match="No row meets all"):
        load(where={"test": "ALT", "row": 1})
    with pytest.warns(brt.DataWarning, match="no row with 'ALP'"):
        load(where={"test": ["ALT", "ALP"]})


def test_another_spelling_of_a_value_is_not_left_out_in_silence(load):
    with pytest.warns(brt.DataWarning, match="Left out the rows whose 'test' is 'alt'"):
        load(pd.DataFrame({"id": 1, "time": [0, 1], "value": 1, "test": ["ALT", "alt"]}), where={"test": "ALT"})


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Left out the columns 'series'")
@pytest.mark.parametrize(
    ("content", "option", "values"),
    [
        ("id,time,value\n1,0,1\n1,1,refused\n1,2,2\n1,3,#DIV/0!\n1,4,3\n", "missing", [1, 2, 3]),
        ("id,time,value\n1,0,1\n1,1,ill\n1,2,2\n", "missing", [1, 2]),
        ("id,time,value\n1,Screening,1\n1,Week 1,2\n1,Week 2,3\n", "time_labels", [1, 2, 3]),
        ("id,time,value\n1,enrolment_arm_1,1\n1,week_1_arm_1,2\n1,week_2_arm_1,3\n", "time_labels", [1, 2, 3]),
        ("id,time,value\n1,pre,1\n2,post,2\n", "time_labels", [1, 2]),
        ("id,series,2001 [YR2001],2002 [YR2002]\nA,GDP,1,2\nA,people,3,4\n", "where", [1, 2]),
    ],
)
def test_advice_works_at_the_first_try_and_loses_no_number(read, content, option, values):
    names = dict(zip(NAMES, NAMES, strict=True)) if "value" in content else {"id": "id"}
    with pytest.raises(brt.DataError) as caught:
        read(content, names)
    assert [row[2] for row in read(content, names, **advised(caught.value, option))] == values


@pytest.mark.parametrize("row", ["1,1,5 mg,1", "1,1,2,<0.1", "1,1,2,small", "1,later,2,1"])
def test_dropping_is_not_advised_where_it_would_lose_data_or_fail(read, row):
    with pytest.raises(brt.DataError) as caught:
        read(f"id,time,value,se\n1,0,1,1\n{row}\n1,2,3,1\n", error="se")
    assert "missing=" not in str(caught.value)


def test_the_command_gives_its_advice_as_flags_and_scores_new_files_alike(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = visits(rng, {"Systolic (mm Hg)": rng.normal(129, 9, 30), "DIABP": 78})
    frame.assign(time=frame["time"].map({1: "Run in", 15: "Day 15", 29: "Day 29", 57: "Day 57"})).to_csv("a.csv")
    command = shlex.split("fit a.csv --id id --time time --value value --components 1 --knots 0 --origin first")
    assert main(command) == 1
    command += shlex.split(re.search(r"--time-labels '.*'", capsys.readouterr().err)[0].replace("TIME", "1"))
    assert main(command) == 0
    command += shlex.split(re.search(r"--where '.*?'", capsys.readouterr().err)[0])
    assert main([*command, "--out", "fit"]) == main(["score", "fit", "a.csv", "--out", "new"]) == 0
    assert "splits" not in capsys.readouterr().err
    assert brt.load("fit/fit.nc").curves.times.tolist() == [0, 14, 28, 56] * 30
    pd.testing.assert_frame_equal(pd.read_csv("fit/scores.csv"), pd.read_csv("new/scores.csv"))
