import numpy as np
import pandas as pd
import pytest

import bayes_rrt as brt
from tests.helpers import nested_curves, nested_frame

FRAME = nested_frame(4).assign(person=lambda own: "p" + own["person"].astype(str))


def test_subjects_follow_their_curves():
    curves = nested_curves(FRAME.sample(frac=1, random_state=0))
    assert curves.subjects.tolist() == [person for person, _ in curves.ids]
    assert curves.subjects.name == "person"
    assert curves.select(curves.ids[::-3]).subjects.tolist() == curves.subjects[::-3].tolist()
    assert brt.Curves.from_frame(curves.to_frame(), "person,day", subject="person").subjects.equals(curves.subjects)
    by_id = pd.Series(curves.subjects, curves.ids)[::-1]
    assert curves.with_subjects(None).with_subjects(by_id).subjects.equals(curves.subjects)
    assert nested_curves(FRAME, subject=["group", "person"]).subjects[0] == (0, "p0")


def test_a_subject_may_be_written_once_in_a_curve_but_not_left_out():
    frame = FRAME.assign(id=FRAME["person"] + FRAME["day"].astype(str))
    once = frame.assign(person=frame["person"].mask(frame["id"].duplicated()))
    assert brt.Curves.from_frame(once, subject="person").subjects.equals(nested_curves(FRAME).subjects)
    with pytest.raises(brt.DataError, match="missing for curve 'p00'"):
        brt.Curves.from_frame(once.assign(person=once["person"].mask(once["id"] == "p00")), subject="person")


def test_days_that_are_numbered_within_people_need_both_as_the_id():
    with pytest.raises(brt.DataError, match="add the column 'person' to id="):
        brt.Curves.from_frame(FRAME, "day", subject="person")


def test_long_and_wide_files_have_subjects(tmp_path):
    frame = FRAME.assign(time=np.tile(np.arange(8), len(FRAME) // 8))
    frame.to_csv(tmp_path / "long.csv", index=False)
    frame.pivot(index=["person", "day"], columns="time", values="value").to_csv(tmp_path / "wide.csv")
    long = brt.read_curves(tmp_path / "long.csv", ["person", "day"], "time", "value", subject="Person")
    wide = brt.read_curves(tmp_path / "wide.csv", ["person", "day"], subject="person")
    assert long.subjects.equals(wide.subjects)
    assert long.subjects.equals(nested_curves(FRAME).subjects)


def test_each_persons_series_is_cut_into_days(tmp_path):
    hours = pd.date_range("2030-06-03", periods=72, freq="h")
    frame = pd.concat(pd.DataFrame({"person": name, "stamp": hours, "pulse": range(72), "age": 40}) for name in "ab")
    frame.to_csv(tmp_path / "days.csv", index=False)
    curves = brt.read_curves(tmp_path / "days.csv", "person", "stamp", "pulse", period="D", covariates="age")
    assert (curves.n_obs.tolist(), curves.subjects.tolist(), curves.period) == ([24] * 6, list("aaabbb"), 24)
    assert (curves.ids[4], curves.names) == (("b", hours[24]), ("person,day", "hour", "pulse"))
    assert curves.times[:24].tolist() == list(range(24))
