import numpy as np
import pandas as pd
import pytest

import bayes_rrt as brt

WIDE = pd.DataFrame(
    {"id": [1, 1, 2, 2], "time": [0.0, 1, 0, 1], "kg": [3.1, np.nan, 2.9, 5.5], "cm": [50.0, 61, np.nan, np.nan]}
)
LONG = WIDE.melt(["id", "time"], var_name="outcome").dropna()


def test_columns_and_rows_give_the_same_curves():
    wide, long = brt.Curves.from_frame(WIDE, value=["cm", "kg"]), brt.Curves.from_frame(LONG, outcome="outcome")
    pd.testing.assert_frame_equal(wide.to_frame(), long.to_frame())
    assert (wide.outcomes, wide.n_obs.tolist()) == (("cm", "kg"), [3, 2])
    assert wide.select_outcomes("cm").to_frame().to_dict("list") == {"id": [1, 1], "time": [0, 1], "cm": [50, 61]}
    assert brt.Curves.from_frame(WIDE.dropna(subset="kg"), value="kg").outcomes == ("kg",)


@pytest.mark.parametrize("frame, names", [(WIDE, {"value": ["cm", "kg"]}), (LONG, {"outcome": "outcome"})])
def test_files_are_read_as_frames_are(frame, names, tmp_path):
    options = {"id": "id", "time": "time", "value": "value", "limits": {"kg": (3, None)}} | names
    frame.to_csv(tmp_path / "visits.csv", index=False)
    read = brt.read_curves(tmp_path / "visits.csv", **options)
    pd.testing.assert_frame_equal(read.to_frame(), brt.Curves.from_frame(frame, **options).to_frame())
    assert read.to_frame().query("censored == 1")[["outcome", "value"]].values.tolist() == [["kg", 3.0]]


def test_a_word_takes_its_own_outcomes_limit(tmp_path):
    (tmp_path / "labs.csv").write_text("id,time,a,b\n1,0,BLQ,BLQ\n1,1,7,9\n")
    with pytest.warns(brt.DataWarning, match="censored"):
        read = brt.read_curves(tmp_path / "labs.csv", "id", "time", ["a", "b"], limits={"a": (1, None), "b": (2, None)})
        with pytest.raises(brt.DataError, match="outcome 'b' has cells such as BLQ"):
            brt.read_curves(tmp_path / "labs.csv", "id", "time", ["a", "b"], limits={"a": (1, None)})
    assert read.values.tolist() == [1, 7, 2, 9]


def test_what_is_left_out_is_announced():
    with pytest.warns(brt.DataWarning, match="outcome 'none', which has no values"):
        assert brt.Curves.from_frame(WIDE.assign(none=np.nan), value=["kg", "none", "cm"]).outcomes == ("kg", "cm")
    with pytest.warns(brt.DataWarning, match="Dropped 1 observation"):
        brt.Curves.from_frame(LONG.assign(outcome=[None, *LONG["outcome"][1:]]), outcome="outcome")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"value": ["kg", "kg"]}, "list of different ones"),
        ({"value": ["kg", "cm"], "outcome": "id"}, "all the values are in one column"),
        ({"value": ["kg", "cm"], "error": "time"}, "a column for each of them"),
        ({"value": ["kg", "cm"], "limits": {"lb": (0, 1)}}, "'lb', which is not an outcome"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(brt.DataError, match=message):
        brt.Curves.from_frame(WIDE, **options)
