import datetime as dt
import json
import os
import uuid
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayes_rrt as brt
from bayes_rrt.bayes.stacks import arviz
from tests.helpers import as_lists

FIXTURES = Path(__file__).parents[1] / "fixtures"


def answers(result):
    grid = result.grid(5)
    tables = [result.outliers(), result.scores(), result.predict(times=grid), result.variances(), result.selection]
    tables += [result.mean_band(grid, simultaneous=True), result.curves.to_frame()]
    return tables + [result.component_band(k, grid) for k in range(result.n_components)]


def assert_round_trip(result, path):
    result.save(path)
    loaded = brt.load(path)
    assert type(loaded) is type(result)
    assert loaded.summary() == result.summary()
    for before, after in zip(answers(result), answers(loaded), strict=True):
        pd.testing.assert_frame_equal(before, after, check_exact=True)
    return loaded


def assert_intervals_kept(result, table, expected, rtol):
    """EM's limits have since been corrected for leverage, which must move them by under 5% of their width here."""
    table, expected = np.asarray(table), np.array(expected)
    assert_allclose(table[:, :-2], expected[:, :-2], rtol=rtol)
    allowed = 0.05 * np.diff(expected[:, -2:]) if isinstance(result, brt.Fit) else rtol * expected[:, -2:]
    assert (np.abs(table - expected)[:, -2:] < allowed).all()


def test_round_trip(result, tmp_path):
    assert_round_trip(result, tmp_path / "result.nc")


@pytest.mark.parametrize(
    ("changes", "reweight"),
    [
        ({"n_components": 0}, False),
        ({"n_components": 0.9, "knots": "auto"}, False),
        ({"smoothing": "auto", "nu": "auto"}, True),
        ({"tails": "separate", "periodic": True}, False),
    ],
    ids=str,
)
def test_round_trip_of_every_kind_of_fit(model, curves, tmp_path, changes, reweight):
    assert_round_trip(model.replace(**changes).fit(curves, reweight=reweight), tmp_path / "fit.nc")


@pytest.mark.parametrize(
    "label",
    [
        "{:03} é".format,
        lambda i: dt.date(2020, 1, 1) + dt.timedelta(i),
        lambda i: pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.Timedelta(days=i),
        lambda i: pd.Period("2020-01", "M") + i,
        lambda i: ("site", i),
        lambda i: uuid.UUID(int=i),
        lambda i: i if i % 2 else str(i),
    ],
    ids=["text", "date", "zoned", "period", "tuple", "uuid", "mixed"],
)
@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning")
def test_ids_and_zoned_times_survive(curves, tmp_path, label):
    start, (times, values) = pd.Timestamp("2024-01-01", tz="Europe/Berlin"), as_lists(curves)
    times, ids = [start + pd.to_timedelta(t, unit="D") for t in times], [label(i) for i in range(60)]
    model = brt.ReducedRankT(1, knots=[start + pd.Timedelta(hours=12)])
    posterior = model.sample(brt.Curves.from_lists(times, values, ids), 10, 2, 0, tune=20, progressbar=False)
    loaded = assert_round_trip(posterior, tmp_path / "posterior.nc")
    labels = loaded.idata.posterior.indexes["curve"]
    if getattr(ids[0], "tzinfo", None):  # ArviZ and netCDF hold no zones
        labels = labels.tz_localize("UTC")
    assert loaded.curves.ids.tolist() == labels.tolist() == ids


def test_a_saved_posterior_opens_in_arviz(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.nc")
    opened = arviz().from_netcdf(tmp_path / "posterior.nc")
    assert_array_equal(opened.posterior["weight"], posterior.idata.posterior["weight"])
    assert len(arviz().summary(opened, var_names=["eigenvalues"])) == 2


@pytest.mark.parametrize("name", ["fit", "reweighted", "posterior"])
def test_version_1_files_still_open(name):
    """The files were written on Python 3.11; both stacks must give the recorded answers. Never regenerate them."""
    result, expected = (
        brt.load(FIXTURES / f"v1-{name}.nc"),
        json.loads((FIXTURES / "v1-answers.json").read_text())[name],
    )
    table, months = result.outliers(), [1, 6.5, 12]
    assert table.index.tolist() == expected["order"]
    assert_allclose(table["p_value"], expected["p_value"], rtol=1e-9)
    assert_allclose(result.eigenvalues, expected["eigenvalues"], rtol=1e-12)
    assert_intervals_kept(result, result.mean_band(months), expected["mean_band"], 1e-9)
    assert_intervals_kept(result, result.predict(result.curves.select([1983]), months), expected["predict"], 1e-8)


@pytest.mark.parametrize("name", ["fit", "reweighted", "posterior"])
def test_version_2_files_still_open(name):
    """Automatic fits, with flat curves left out. Never regenerate them."""
    result = brt.load(FIXTURES / f"v2-{name}.nc")
    expected, months = json.loads((FIXTURES / "v2-answers.json").read_text())[name], [1, 6.5, 12]
    assert_allclose(result.outliers(reference="normal")["p_value"].sort_index(), expected["p_value"], rtol=1e-8)
    # The default reference is learned on loading, and may improve. 1982 is an El Niño year that the release missed.
    assert set(result.outliers().query("outlier").index) - {1982} == set(expected["flagged"])
    assert_allclose(result.eigenvalues, expected["eigenvalues"], rtol=1e-12)
    assert_intervals_kept(result, result.mean_band(months), expected["mean_band"], 1e-7)
    assert "2 flat or exactly fitted curves" in result.summary()


@pytest.mark.parametrize("name", ["fit", "reweighted", "posterior"])
def test_version_1_files_answer_the_new_questions_and_save_again(name, tmp_path):
    result = brt.load(FIXTURES / f"v1-{name}.nc")
    assert {1983, 1997, 1998} <= set(result.outliers(reference="fitted").index[:5])
    assert_round_trip(result, tmp_path / "again.nc")


def test_truncated_damaged_foreign_and_newer_files(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    whole = path.read_bytes()
    place = whole.index(fit.curves.values[:4].tobytes())
    for content, message in (
        (whole[: len(whole) // 2], "truncated or damaged"),
        (b"", "truncated or damaged"),
        (whole[:place] + b"12345678" + whole[place + 8 :], "checksum"),
        (b"id,time,value\n", "not saved by bayes-rrt"),
    ):
        path.write_bytes(content)
        with pytest.raises(brt.DataError, match=message):
            brt.load(path)
    xr.Dataset({"x": ("i", np.ones(3))}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(brt.DataError, match="not saved by bayes-rrt"):
        brt.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["bayes_rrt_format"] = 5
    with pytest.raises(brt.DataError, match="version 5.*Upgrade"):
        brt.load(path)


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    path = tmp_path / "fit.nc"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"
