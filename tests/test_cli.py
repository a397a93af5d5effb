import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.cli import main

COLUMNS = ["--id", "id", "--time", "time", "--value", "value"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, curves):
    monkeypatch.chdir(tmp_path)
    frame = curves.to_frame()
    frame.assign(id=frame["id"].astype(str).replace({"0": "=1+1", "1": "@a"})).to_csv("data.csv", index=False)

    def command(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def test_fit_then_score(run, tmp_path):
    status, out, _ = run("fit", "data.csv", *COLUMNS, "--reweight", "--tails", "separate", "--out", "a")
    assert status == 0
    assert "=1+1" in out and "set aside" in out
    written = {"outliers.csv", "points.csv", "scores.csv", "mean.csv", "components.csv", "overview.png", "fit.nc"}
    assert {path.name for path in (tmp_path / "a").iterdir()} == written
    table, mean = pd.read_csv("a/outliers.csv"), pd.read_csv("a/mean.csv")
    assert {"'=1+1", "'@a"} <= set(table["id"][:6])
    assert_allclose(mean["estimate"], brt.load("a/fit.nc").mean(mean["time"]))
    assert run("score", "a/fit.nc", "data.csv", "--out", "b")[0] == 0
    assert_allclose(pd.read_csv("b/outliers.csv")["p_value"], table["p_value"])


def test_bayes(run):
    status, out, _ = run("fit", "--example", "elnino", "--components", "2", "--bayes", "--out", "a")
    assert status == 0
    assert "diagnostics: all pass" in out
    assert "weight_lower" in pd.read_csv("a/outliers.csv")


def test_earlier_results_are_kept_unless_told(run, tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/mean.csv").write_text("mine")
    status, _, err = run("fit", "--example", "elnino", "--out", "a")
    assert status == 1 and "--overwrite" in err
    assert run("fit", "missing.csv", *COLUMNS, "--out", "a", "--overwrite")[0] == 1
    assert [path.read_text() for path in (tmp_path / "a").iterdir()] == ["mine"]
    assert run("fit", "--example", "elnino", "--out", "a", "--overwrite")[0] == 0
    assert len(pd.read_csv("a/mean.csv")) == 101


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv", *COLUMNS, "--out", "a"], "does not exist"),
        (["fit", "data.csv", *COLUMNS[:-1], "vale"], "no column 'vale' for --value. The columns are"),
        (["fit", "data.csv"], "--id, --time and --value"),
        (["fit", "data.csv", *COLUMNS, "--knots", "100000"], "limit of 500"),
        (["fit", "data.csv", *COLUMNS, "--nu", "x"], "nu must be"),
        (["fit", "data.csv", *COLUMNS, "--out", "data.csv"], "is a file"),
        (["fit", "dates.csv", *COLUMNS], "--dayfirst or --monthfirst"),
        (["score", "data.csv", "data.csv"], "not saved by bayes-rrt"),
        (["study", "table1", "--replicates", "0"], "replicates must be"),
        (["fit"], "required"),
    ],
    ids=lambda value: " ".join(value[-2:]) if isinstance(value, list) else "",
)
def test_failures_give_one_line(run, tmp_path, arguments, message):
    (tmp_path / "dates.csv").write_text("id,time,value\n1,01/02/2024,5\n")
    status, out, err = run(*arguments)
    assert status != 0 and not out
    assert message in err and err.count("\n") == 1
    assert not (tmp_path / "a").exists()


def test_ids_of_several_columns_and_points_past_the_domain(run, curves):
    frame = curves.to_frame().assign(site=lambda rows: rows["id"] % 2)
    frame.to_csv("sites.csv")
    assert run("fit", "sites.csv", "--id", "site", *COLUMNS, "--components", "2", "--out", "a")[0] == 0
    assert pd.read_csv("a/outliers.csv").columns[:3].tolist() == ["site", "id", "n_obs"]
    frame.assign(time=frame["time"] + 0.01).to_csv("late.csv")
    status, _, err = run("score", "a", "late.csv")
    assert status == 1 and "--drop-outside" in err
    status, out, err = run("score", "a", "late.csv", "--drop-outside")
    assert status == 0 and "Scored 60 curves" in out and "Left out" in err


def test_a_long_series_is_cut_into_days(run):
    clock = pd.date_range("2024-03-01", periods=24 * 30, freq="h")
    counts = np.sin(clock.hour / 4) + np.random.default_rng(0).normal(0, 0.2, len(clock))
    pd.DataFrame({"when": clock, "count": counts}).to_csv("series.csv")
    series = ["series.csv", "--time", "when", "--value", "count", "--period", "D"]
    assert "30 curves, 720 observations" in run("fit", *series, "--out", "a")[1]
    assert "Scored 30 curves" in run("score", "a", *series)[1]
