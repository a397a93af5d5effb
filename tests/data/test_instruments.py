"""Files as instruments and statistical programs write them, and frames as databases give them."""

import datetime as dt
import io
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

import bayes_rrt as brt
from bayes_rrt.cli import main

NAMES, BY_TIME = ("id", "time", "value"), {"time": "min"}
FRAME = pd.DataFrame({"id": np.repeat([1.0, 2.0], 4), "time": np.tile(np.arange(4.0), 2), "value": np.arange(8.0) + 9})
MODEL = brt.ReducedRankT(n_components=1, knots=1, smoothing=0)


def labelled(word, times, values):
    return brt.Curves.from_frame(pd.DataFrame({"id": 0, "time": [f"{word} {t}" for t in times], "value": values}))


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(30), 5), "day": np.tile(7 * np.arange(5), 30)})
    frame["arm"] = np.where(frame["id"] % 2, "control", "Treated")
    frame["value"] = frame["day"] / 7 + rng.normal(size=30).repeat(5) + frame["id"] % 2 + 0.2 * rng.normal(size=150)
    return frame.assign(time="Day " + frame["day"].astype(str), dose=frame["id"] % 3 / 2)


def test_new_time_labels_are_converted_to_the_unit_of_the_fit(trial, tmp_path):
    MODEL.fit(brt.Curves.from_frame(trial)).save(tmp_path / "fit.nc")
    fit, values = brt.load(tmp_path / "fit.nc"), [1.0, 2.1, 3.9]
    in_days = fit.scores(labelled("Day", [7, 14, 28], values))
    np.testing.assert_allclose(fit.scores(labelled("Week", [1, 2, 4], values)), in_days)
    with pytest.raises(brt.DataError, match="no fixed length: write the new times in days"):
        fit.scores(labelled("Month", [0, 1, 2], values))
    with pytest.warns(brt.DataWarning, match="labelled as 'days', and these as 'visit'"):
        fit.scores(labelled("Visit", [1, 2, 4], values))


def test_limits_do_not_reverse_a_bound():
    frame = pd.DataFrame({"id": 0, "time": range(5), "value": ["<500", ">20", "<20", ">500", "450"]})
    with pytest.warns(brt.DataWarning, match="as censored"):
        curves = brt.Curves.from_frame(frame, limits=(40, 400))
    assert list(zip(curves.values, curves.censored, strict=True)) == [(500, 1), (20, -1), (40, 1), (400, -1), (400, -1)]


@pytest.mark.parametrize("step", [1, -1])
def test_a_polars_categorical_is_alphabetical_and_an_enum_keeps_its_order(trial, step, tmp_path):
    for kind, levels in ((pl.Categorical, ["Treated", "control"]), (pl.Enum(["control", "Treated"]), None)):
        frame = pl.from_pandas(trial[::step]).with_columns(pl.col("arm").cast(kind))
        frame.write_parquet(path := tmp_path / "trial.parquet")
        for curves in (brt.Curves.from_frame(frame, covariates="arm"), brt.read_curves(path, *NAMES, covariates="arm")):
            assert curves.covariates["arm"].cat.categories.tolist() == (levels or ["control", "Treated"])


def test_decimals_are_numbers(trial):
    curves = brt.Curves.from_frame(trial.assign(dose=trial["dose"].map(Decimal)), covariates="dose")
    assert curves.covariates["dose"].dtype == float and curves.covariates["dose"].max() == 1


def test_the_summary_shows_the_reference_and_a_term_may_be_named_in_any_order(trial):
    fit = MODEL.replace(mean="arm*dose").fit(brt.Curves.from_frame(trial, covariates=["arm", "dose"]))
    line = next(line for line in str(fit.summary()).splitlines() if "reference" in line)
    assert "Treated" in line and "control" not in line
    np.testing.assert_array_equal(fit.effect("dose:arm", [7, 14]), fit.effect("arm:dose", [7, 14]))


def spss(path, label):
    frame = FRAME.assign(value=[-1.0, -9.0, *FRAME["value"][2:]])
    labels = {"value": {-1: label, -9: "not done"}}
    pyreadstat.write_sav(frame, str(path), missing_ranges={"value": [-1, -9]}, variable_value_labels=labels)
    return path


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Read cells")
def test_spss_codes_for_values_beyond_a_limit(tmp_path):
    path = spss(tmp_path / "a.sav", "below limit")
    with pytest.warns(brt.DataWarning, match=r"declares '-9 \(not done\)' as missing"):
        curves = brt.read_curves(path, *NAMES, limits=(5, None))
    assert (curves.values[:2].tolist(), curves.censored.sum()) == ([5, 11], 1)
    path = spss(tmp_path / "b.sav", "zu klein")
    with pytest.warns(brt.DataWarning, match=r"-1 \(zu klein\).*not_missing="):
        assert len(brt.read_curves(path, *NAMES, limits=(5, None)).values) == 6
    followed = brt.read_curves(path, *NAMES, limits=(5, None), not_missing=-1, missing=-9)
    assert followed.to_frame().values.tolist() == curves.to_frame().values.tolist()


@pytest.mark.parametrize("encoding", [None, "utf-8"])
def test_a_cut_character_garbles_no_other_cell(tmp_path, encoding):
    frame = FRAME.assign(id=["Jürg"] * 4 + ["తెలుగు"] * 4, note="abcd")
    pyreadstat.write_xport(frame, str(path := tmp_path / "a.xpt"), file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"abcd", "abత".encode()[:4], 1))
    assert brt.read_curves(path, *NAMES, encoding=encoding).ids.tolist() == ["Jürg", "తెలుగు"]


@pytest.mark.parametrize(
    ("writer", "format", "number", "time"),
    [
        ("dta", "%tC", 1000 * (23376 * 86_400 + 27), pd.Timestamp("2024-01-01")),
        ("dta", "%-td", 23376, pd.Timestamp("2024-01-01")),
        ("dta", "%tq", 257, pd.Timestamp("2024-04-01")),
        ("xport", "E8601LZ.", 3600, pd.Timedelta(hours=1)),
    ],
)
def test_further_formats_of_time(tmp_path, writer, format, number, time):
    write, path = getattr(pyreadstat, f"write_{writer}"), tmp_path / "data"
    write(FRAME[:1].assign(time=float(number)), str(path), variable_format={"time": format})
    assert brt.read_curves(path, *NAMES).to_frame()["time"].tolist() == [time]


def test_a_format_of_time_that_is_not_converted_gets_a_warning(tmp_path):
    pyreadstat.write_dta(FRAME, str(path := tmp_path / "a.dta"), variable_format={"time": "%tbsimple"})
    with pytest.warns(brt.DataWarning, match="%tbsimple, which is not converted"):
        brt.read_curves(path, *NAMES)


@pytest.mark.parametrize("blank", ["", "\n", ",,\n"])
def test_every_label_of_a_header_is_kept(read, blank):
    text = f",a,a\n,1,1\n{blank}min,0,1\n5,0.1,0.2\n"
    for rows in {3, 3 + bool(blank)}:
        assert [row[0] for row in read(text, BY_TIME, header_rows=rows)] == ["a 1 0", "a 1 1"]


@pytest.mark.parametrize("between", ["\nGFP\nmin,a,b\n", "GFP\n", "\nmin,c,d\n"])
@pytest.mark.parametrize("lag", ["", ".5"])
def test_two_tables_are_not_pooled(read, between, lag):
    rows = "0{0},1,2\n5{0},3,4\n10{0},5,6\n"
    for options in ({}, {"time_labels": {"GFP": None}}):
        with pytest.raises(brt.DataError, match="two tables"):
            read(f"min,a,b\n{rows.format('')}{between}{rows.format(lag)}", BY_TIME, **options)


def test_a_repeated_header_above_the_same_times_gets_a_warning(read):
    with pytest.warns(brt.DataWarning, match="two tables were pooled"):
        assert len(read("min,a,b\n0,1,2\n5,3,4\n" * 2, BY_TIME)) == 8


def test_no_header(read):
    text = "7 0 x 5.1\n7 1 y 5.5\n"
    with pytest.raises(brt.DataError, match="header_rows=0"):
        read(text, {"id": 0, "time": 1, "value": 3})
    assert read(text, {"id": 0, "time": 1, "value": 3}, header_rows=0) == [[7, 0, 5.1], [7, 1, 5.5]]


@pytest.mark.parametrize(
    ("header", "cells"),
    [("Date,Time", "13/02/2024,8:30 PM"), ("Time,Date", "20:30,2024-02-13"), ("y,m,d,h,n", "2024,2,13,20,30")],
)
def test_a_time_in_several_columns(read, header, cells):
    names = {"id": "id", "time": header.split(","), "value": "value"}
    assert read(f"id,{header},value\n7,{cells},5\n", names) == [[7, pd.Timestamp("2024-02-13 20:30"), 5]]


def test_columns_that_make_no_time_are_refused():
    with pytest.raises(brt.DataError, match="do not make a time"):
        brt.Curves.from_frame(FRAME.assign(year=2023, month=2, day=30), time=["year", "month", "day"])


def test_replicates_and_a_column_of_words(read):
    with pytest.warns(brt.DataWarning, match="'file', which holds words.*columns="):
        rows = read("min,file,wt,wt,ko\n0,a_1.tif,1,2,3\n", BY_TIME)
    assert rows == [["ko", 0, 3], ["wt (1)", 0, 1], ["wt (2)", 0, 2]]


@pytest.mark.parametrize("epoch", [MAC_EPOCH, None])
def test_a_clock_past_24_hours(read, epoch):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in (["min", "a"], [0.5, 1], [1.0, 2], [2.25, 3]):
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "h:mm"
    book.save(stream)
    assert [row[1] for row in read(stream.getvalue(), BY_TIME, ".xlsx")] == [dt.timedelta(d) for d in (0.5, 1, 2.25)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_short_and_unlikely_text_in_every_encoding(read, encoding):
    for name in ["a", "é", "µ°±", "東京", "€", "--;;||$%^&*", "ÀÉÎÕÜ", "Ñ–“x”", "😀"]:
        if name.encode(encoding, "replace").decode(encoding) == name:
            assert read(f"id\ttime\tvalue\r\n{name}\t1\t2\r\n".encode(encoding)) == [[name, 1, 2]]


def test_a_failed_save_names_the_path_that_was_given(trial, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises((OSError, brt.DataError)) as caught:
        MODEL.fit(brt.Curves.from_frame(trial)).save(tmp_path / "file" / "fit.nc")
    assert "fit.nc" in str(caught.value) and ".tmp" not in str(caught.value)


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
def test_the_command_has_the_options(trial, tmp_path):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(trial["day"], "D")
    trial.assign(day=days, time="8:00")[["id", "day", "time", "value"]].to_csv(tmp_path / "a.csv", header=False)
    flags = "--header-rows 0 --id 1 --time 2 --time 3 --value 4 --not-missing -1 --components 1 --knots 1"
    assert main(["fit", str(tmp_path / "a.csv"), *flags.split(), "--out", str(tmp_path / "out")]) == 0
    fit = brt.load(next((tmp_path / "out").glob("*.nc")))
    assert fit.curves.to_frame().iloc[0, 1] == pd.Timestamp("2024-01-01 08:00")
    assert (
        main(
            [
                "score",
                str(next((tmp_path / "out").glob("*.nc"))),
                str(tmp_path / "a.csv"),
                "--header-rows",
                "0",
                "--out",
                str(tmp_path / "new"),
            ]
        )
        == 0
    )
