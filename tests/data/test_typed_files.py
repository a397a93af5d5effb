import io
import tempfile
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_rrt as brt

NAMES = ("id", "time", "value")
FRAME = pd.DataFrame({"id": np.repeat([1.0, 2.0], 10), "time": np.tile(np.arange(10.0), 2), "value": np.arange(20.0)})
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "old.dta": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "sav": lambda frame, path, **options: pyreadstat.write_sav(frame, str(path), **options),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, str(path), compress=True),
    "xpt": lambda frame, path, **options: pyreadstat.write_xport(frame, str(path), file_format_version=5, **options),
    "8.xpt": lambda frame, path, **options: pyreadstat.write_xport(frame, str(path), file_format_version=8, **options),
}


@pytest.fixture
def written(tmp_path):
    def write(frame, kind, **options):
        WRITERS[kind](frame, path := tmp_path / f"data.{kind}", **options)
        return path

    return write


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:.*read as Windows-1252")
@pytest.mark.parametrize("kind", WRITERS)
@given(seed=st.integers(0, 10**6))
def test_a_file_gives_the_curves_of_the_frame_that_was_written(kind, seed):
    rng = np.random.default_rng(seed)
    curve = rng.integers(0, 6, n := rng.integers(2, 40))
    ids = [np.arange(6) * 7, np.arange(6) / 2, np.array(["007", "7", "10", "9", "1", "2"]), np.array(list("abéñZü"))]
    days = pd.Timestamp("1955-06-01") + pd.to_timedelta(rng.integers(0, 30_000, n), unit="D")
    times = [rng.normal(size=n), rng.integers(-5, 5, n), days, days + pd.to_timedelta(rng.integers(0, 86_400, n), "s")]
    frame = pd.DataFrame({"id": ids[rng.integers(4)][curve], "time": times[rng.integers(4)]})
    frame["value"] = rng.choice([0, 1, 1e-9, 1e9], n) * rng.normal(size=n)
    frame.loc[1 + np.flatnonzero(rng.uniform(size=n - 1) < 0.1), "value"] = np.nan
    frame = frame.assign(
        arm=np.array(["NA", "none", "é"])[curve % 3], site=(curve % 2).astype(str), dose=curve / 4, note=""
    )
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[kind](frame, path := Path(folder, f"data.{kind}"))
        found = brt.read_curves(path, *NAMES, covariates=["arm", "site", "dose"])
    expected = brt.Curves.from_frame(frame, covariates=["arm", "site", "dose"])
    assert found.to_frame().to_dict("list") == expected.to_frame().to_dict("list")


@pytest.mark.parametrize("kind", ["xpt", "8.xpt"])
def test_blanks_at_the_end_of_a_transport_file_cost_no_row(written, kind):
    assert len(brt.read_curves(written(FRAME.assign(note=["x" * 16] + [""] * 19), kind), *NAMES).values) == 20


@pytest.mark.parametrize(
    ("kind", "format", "number", "time"),
    [
        *(
            ("xpt", name, 23376, pd.Timestamp("2024-01-01"))
            for name in ["DATE9.", "E8601DA10.", "YYMMDDN8.", "MONYY7."]
        ),
        *(("xpt", name, 23376 * 86_400 + 60, pd.Timestamp("2024-01-01 00:01")) for name in ["DATETIME20.", "B8601DT."]),
        ("xpt", "TIME8.", 36 * 3600, pd.Timedelta(hours=36)),
        ("xpt", "BEST12.", 36, 36),
        *(("sav", name, 36 * 3600, pd.Timedelta(hours=36)) for name in ["TIME8", "DTIME11"]),
        *(("sav", name, 13_923_446_400, pd.Timestamp("2024-01-01")) for name in ["ADATE10", "MOYR8", "DATETIME20"]),
    ],
)
def test_a_format_makes_a_number_a_date_or_a_duration(written, kind, format, number, time):
    path = written(FRAME[:1].assign(time=float(number)), kind, variable_format={"time": format})
    assert brt.read_curves(path, *NAMES).to_frame()["time"].tolist() == [time]


@pytest.mark.parametrize("kind", ["xpt", "dta"])
def test_serial_dates_count_from_the_program_s_own_day(written, kind):
    path = written(FRAME.assign(date=FRAME["time"] + 21915), kind)
    with pytest.warns(brt.DataWarning, match="means 2020-01-01, set serial_dates=True"):
        brt.read_curves(path, "id", "date", "value")
    assert brt.read_curves(path, "id", "date", "value", serial_dates=True).to_frame()["date"][0].year == 2020


def test_sas7bdat():
    """The ReadStat library wrote the file, from these numbers."""
    path = Path(__file__).parents[1] / "fixtures/visits.sas7bdat.gz"
    day, stamp, elapsed = (
        brt.read_curves(path, "id", name, "value").to_frame() for name in ("day", "stamp", "elapsed")
    )
    assert day["id"].tolist() == ["Zoë", "Zoë", "Łucja", "Łucja"] and day["value"].tolist() == [0, 1.5, -2.25, 1e6]
    assert day["day"][1] == pd.Timestamp("2024-01-15") and stamp["stamp"][1] == pd.Timestamp("2024-01-02 08:00")
    assert elapsed["elapsed"][3] == pd.Timedelta(hours=48)


@pytest.mark.parametrize("kind", ["xpt", "8.xpt"])
def test_a_transport_file_with_several_data_sets(written, kind):
    sets = {"DM": FRAME[["id"]], "VS": FRAME, "LB": FRAME.assign(value=7.0)}
    dm, vs, lb = (written(frame, kind, table_name=name).read_bytes() for name, frame in sets.items())
    (path := written(FRAME, kind)).write_bytes(dm + vs[240:])
    assert brt.read_curves(path, *NAMES).values.tolist() == list(range(20))
    path.write_bytes(dm + vs[240:] + lb[240:])
    with pytest.raises(brt.DataError, match="'VS', 'LB', and several.*sheet="):
        brt.read_curves(path, *NAMES)
    assert brt.read_curves(path, *NAMES, sheet="lb").values.tolist() == [7] * 20


@pytest.mark.parametrize("kind", ["old.dta", "dta", "xpt", "sav"])
def test_a_given_encoding_is_used(written, kind):
    path = written(FRAME.assign(id="QQQ"), kind)
    path.write_bytes(path.read_bytes().replace(b"QQQ", "Юля".encode("cp1251")))
    assert brt.read_curves(path, *NAMES, encoding="cp1251").ids.tolist() == ["Юля"]


def test_parquet_keeps_categoricals(written):
    frame = FRAME.assign(
        arm=pd.Categorical(np.repeat(["drug", "placebo"], 10), ["placebo", "drug"]),
        site=pd.Categorical(np.repeat([30, 4], 10)),
        test=pd.Categorical(["b", "a"] * 10, ["b", "a"]),
    )
    options = {"covariates": ["arm", "site"], "outcome": "test"}
    found = brt.read_curves(written(frame, "parquet"), *NAMES, **options)
    pd.testing.assert_frame_equal(
        found.covariates, brt.Curves.from_frame(frame, **options).covariates, check_index_type=False
    )
    assert found.outcomes == ("b", "a")


@pytest.mark.parametrize("id", ["id", ["id", "site"]])
def test_large_ids_stay_apart_beside_a_null(tmp_path, id):
    import polars as pl

    frame = pl.DataFrame({"id": [2**60, 2**60 + 1, None], "site": 1, "time": 0, "value": 1})
    frame.write_parquet(tmp_path / "rows")
    with pytest.warns(brt.DataWarning, match="Dropped 1"):
        assert (
            len(brt.read_curves(tmp_path / "rows", id, "time", "value")) == len(brt.Curves.from_frame(frame, id)) == 2
        )


@pytest.mark.parametrize("kind", ["parquet", "dta"])
def test_a_code_for_missing_matches_in_single_precision(written, kind):
    path = written(FRAME.assign(value=FRAME["value"].replace(3, -99.9).astype(np.float32)), kind)
    with pytest.warns(brt.DataWarning, match="Dropped 1"):
        assert brt.read_curves(path, *NAMES, missing=-99.9).values.min() == 0


def test_odd_parquet_columns(written):
    def ids(frame):
        return brt.read_curves(written(frame, "parquet"), *NAMES).ids.tolist()

    assert ids(FRAME.set_index("id", drop=False)) == ids(FRAME.assign(id=FRAME["id"].map(Decimal))) == [1, 2]
    assert ids(FRAME.assign(id=[b"a", b"\xff\x00"] * 10, tags=[[1]] * 20, time=1)) == ["a", "ff00"]
    for name in NAMES:
        with pytest.raises(brt.DataError, match=f"'{name}' holds lists"):
            ids(FRAME.assign(**{name: [[1.0, 2.0]] * 20}))


def test_ids_that_are_digits_can_be_selected_as_numbers(written):
    curves = brt.read_curves(written(FRAME.assign(id=np.repeat(["10", "9"], 10)), "xpt"), *NAMES)
    assert curves.select(9).ids.tolist() == ["9"]


def test_whole_numbers_in_any_notation_are_integer_ids(read):
    table = "TABLE NO.  1\n id time value\n  1.0000E+01  1.0000E+00  8.7618E+00\n  2.0000E+00  2.0000E+00  8.0519E+00\n"
    assert [row[0] for row in read(table)] == [2, 10]
    assert [row[0] for row in read("id,time,value\n1e+05,0,1\n7.0,0,1\n")] == [7, 100_000]
    assert [row[0] for row in read("id,time,value\n1E5,0,1\n1.10,0,1\n")] == ["1.10", "1E5"]
    with pytest.warns(brt.DataWarning, match="lost their last digits"):
        read("id,time,value\n1.23457E+11,0,1\n")


def test_an_archive_gives_the_one_file_that_has_the_columns(read):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("Metadata.csv", "region,group\nR0,rich\n")
        archive.writestr("API.csv", '"Data Source","made up",\n\n"region","1990","1991",\n"R0","1","2",\n')
        archive.writestr("notes.pdf", b"%PDF-1.4\n\0\x01")
    assert read(stream.getvalue(), {"id": "region"}) == [["R0", 1990, 1], ["R0", 1991, 2]]
    with pytest.raises(brt.DataError, match="none has these columns"):
        read(stream.getvalue(), {"id": "country"})
