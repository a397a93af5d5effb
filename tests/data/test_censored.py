import numpy as np
import pandas as pd
import pytest

import bayes_rrt as brt

CELLS = ["<50", "120", "> 400", "≤ 20.5", "BLQ", "High", "<LLOQ", "45", "30", "900"]
VALUES = [50, 120, 400, 40, 40, 500, 40, 45, 40, 500]
SIDES = [1, 0, -1, 1, 1, -1, 1, 0, 1, -1]
FRAME = pd.DataFrame({"id": [1] * 5 + [2] * 5, "time": list(range(5)) * 2, "value": CELLS})


@pytest.fixture(params=["frame", "csv", "wide", "xlsx", "parquet"])
def read(request, tmp_path, monkeypatch):
    def from_file(frame, **options):
        kind, names = request.param, ("id", "time", "value")
        if kind == "frame":
            return brt.Curves.from_frame(frame, **options)
        if kind == "wide":
            frame, names = frame.pivot(index="id", columns="time", values="value").reset_index(), ("id",)
        write = {"xlsx": frame.to_excel, "parquet": frame.to_parquet}.get(kind, frame.to_csv)
        write(path := tmp_path / f"table.{kind}", index=False)
        return brt.read_curves(path, *names, **options)

    return from_file


def test_signs_and_words_are_read_as_censored(read):
    with pytest.warns(brt.DataWarning, match="4 values below a limit and 2 above one"):
        curves = read(FRAME, limits=(40, 500))
    assert (curves.values.tolist(), curves.censored.tolist()) == (VALUES, SIDES)
    with pytest.warns(brt.DataWarning, match="2 values below"):
        assert read(FRAME[:4]).values.tolist() == [50, 120, 400, 20.5]


def test_words_without_limits_are_all_named(read):
    with pytest.raises(brt.DataError, match="'BLQ', 'High', '<LLOQ'.*limits=.*hide the extremes"):
        read(FRAME)
    with pytest.raises(brt.DataError, match="include 'High', which"):
        read(FRAME, limits=(40, None))


def test_a_decimal_comma_and_cells_that_the_user_calls_missing(tmp_path):
    (path := tmp_path / "table.csv").write_text("id;time;value\n1;0;<0,5\n1;1;1,25\n1;2;ND\n")
    with pytest.warns(brt.DataWarning):
        curves = brt.read_curves(path, "id", "time", "value", missing="ND")
    assert (curves.values.tolist(), curves.censored.tolist()) == ([0.5, 1.25], [1, 0])


@pytest.mark.parametrize(
    "flags", [[True, False, -1], [1, 0, -1], [1.0, np.nan, -1.0], ["left", None, "Right"]], ids=str
)
def test_a_column_of_flags_goes_through_frames_and_files(flags, tmp_path):
    frame = pd.DataFrame({"id": "a", "time": [2, 1, 0], "value": [5.0, 6, 7], "blq": flags})
    frame.to_csv(tmp_path / "table.csv")
    curves = brt.Curves.from_frame(frame, censored="blq")
    assert curves.censored.tolist() == curves.select("a").censored.tolist() == [-1, 0, 1]
    again = brt.Curves.from_frame(curves.to_frame(), censored="blq")
    for other in (again, brt.read_curves(tmp_path / "table.csv", "id", "time", "value", censored="blq")):
        pd.testing.assert_frame_equal(other.to_frame(), curves.to_frame())


def test_a_flagged_blank_takes_the_limit_and_bad_options_are_named():
    frame = pd.DataFrame({"id": 1, "time": [0, 1], "value": [np.nan, 6], "blq": [1, 0]})
    assert brt.Curves.from_frame(frame, censored="blq", limits=(2, None)).values.tolist() == [2, 6]
    assert brt.Curves.from_lists([[0, 1]], [[1, 6]], limits=(2, 6)).censored.tolist() == [1, -1]
    for options, message in (
        ({"limits": 2}, "rising pair"),
        ({"limits": (6, 2)}, "rising"),
        ({"censored": "value"}, "holds 6"),
    ):
        with pytest.raises(brt.DataError, match=message):
            brt.Curves.from_frame(frame, **options)


def test_a_monitors_high_and_low_are_censored_and_its_odd_day_is_flagged(tmp_path):
    rng, clock = np.random.default_rng(0), pd.date_range("2024-05-01", periods=48 * 28, freq="30min")
    glucose = 9 + 2 * np.sin(clock.hour / 3) + np.repeat(rng.normal(0, 1, 28), 48) + rng.normal(0, 0.5, len(clock))
    cells = np.where((clock.day == 4) & (clock.hour > 18), "High", np.round(glucose, 1).astype(str))
    pd.DataFrame({"when": clock, "glucose": ["Low", *cells[1:]]}).to_csv(path := tmp_path / "monitor.csv", index=False)
    with pytest.raises(brt.DataError, match="'Low', 'High'"):
        brt.read_curves(path, time="when", value="glucose", period="D")
    with pytest.warns(brt.DataWarning, match="1 value below a limit and 10 above"):
        curves = brt.read_curves(path, time="when", value="glucose", period="D", limits=(2.2, 22.2))
    assert brt.ReducedRankT().fit(curves).outliers()["outlier"]["2024-05-04"]
