"""Predictions at a table of times, and from residuals that are not independent."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.studies.runner import covered
from tests import dense
from tests.outcomes.panels import GIVEN, as_curves, visits

pytestmark = pytest.mark.filterwarnings("ignore:The search for n_components ended")
DEFAULT, T = brt.ReducedRankT(), np.arange(60)
LIMITS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize("options", [{}, {"noise": True}, {"derivative": 1}], ids=str)
def test_a_table_gives_each_curve_its_own_times(result, options):
    table = pd.DataFrame({"id": [40, 3, 40, 7, 3], "time": [0.9, 0.2, 0.1, 0.5, 0.2]}, index=list("vwxyz"))
    found = result.predict(times=table, **options)
    pd.testing.assert_frame_equal(found[["id", "time"]], table)
    for label, (id, time) in table.iterrows():
        alone = result.predict(result.curves.select([int(id)]), [time], **options)
        assert_allclose(found.loc[label, LIMITS], alone[LIMITS].iloc[0])
    for other in (pl.from_pandas(table), table.to_dict("list"), table.set_index("id")):
        assert_allclose(result.predict(times=other, **options)[LIMITS], found[LIMITS])
    assert result.predict(times=table[:0]).empty


def test_a_table_may_have_the_curves_own_columns(model, curves):
    rows = curves.to_frame().eval("site = id // 10").eval("bed = id % 10")
    rows["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((100 * rows["time"]).round(), unit="D")
    fit = model.replace(domain=None).fit(brt.Curves.from_frame(rows, ["site", "bed"], "day", "value"))
    own = fit.predict()
    for table in (rows, own):
        assert_allclose(fit.predict(times=table)[LIMITS], own[LIMITS])


def test_a_table_may_name_outcomes():
    frame = visits(40, seed=0)
    fit = GIVEN.fit(as_curves(frame))
    found = fit.predict(times=frame)
    assert found["outcome"].tolist() == frame["outcome"].tolist()
    assert_allclose(found.sort_values(["id", "outcome", "time"])[LIMITS], fit.predict()[LIMITS])
    assert fit.predict(times=frame, outcome="b").equals(found.query("outcome == 'b'"))
    assert fit.predict(times={"id": [5], "time": [0.5]})["outcome"].tolist() == ["a", "b"]


def test_bad_tables(fit):
    for table, message in (
        ({"id": [3, 99], "time": [0.5, 0.5]}, "the id 99, but there is no such curve"),
        ({"id": [3], "when": [0.5]}, "needs a column 'time'"),
        ({"id": [3], "time": [2.0]}, "outside the domain"),
        ({"id": [3], "time": [np.nan]}, "missing"),
    ):
        with pytest.raises(brt.DataError, match=message):
            fit.predict(times=pd.DataFrame(table))


def wandering(rng, n):
    """Smooth curves that forget their past within a few times."""
    root = np.linalg.cholesky(np.exp(-0.5 * ((T[:, None] - T) / 2.5) ** 2) + 1e-3 * np.eye(len(T)))
    return rng.normal(size=(n, len(T))) @ root.T


@pytest.fixture(scope="module")
def wanderers():
    return DEFAULT.fit(brt.Curves.from_matrix(wandering(np.random.default_rng(0), 35), T))


def test_forecasts_of_wandering_curves_are_better_for_the_allowance(wanderers):
    new = wandering(np.random.default_rng(1), 200)
    so_far, plain = brt.Curves.from_matrix(new[:, :30], T[:30]), replace(wanderers, _assumes_independence=True)
    ours, theirs = (fit.predict(so_far, T[30:])["estimate"] - new[:, 30:].ravel() for fit in (wanderers, plain))
    assert ours.abs().mean() < 0.95 * theirs.abs().mean()


def test_scores_predictions_and_residuals_share_the_allowance(wanderers, tmp_path):
    rho, reference = wanderers._dependence.serial.item(), dense.Model.of(wanderers)
    counts = np.r_[1 / (1 + rho), np.full(58, (1 - rho) / (1 + rho)), 1 / (1 + rho)]
    inflated = replace(reference, sigma2=np.tile(reference.sigma2 / counts, 35))
    expected = [reference.xi.T @ B.T @ np.linalg.solve(S, r) for B, r, S, *_ in inflated.each(wanderers.curves)]
    assert rho > 0.5
    assert_allclose(wanderers.scores() / np.sqrt(wanderers.eigenvalues), expected, atol=1e-6)
    trajectories = wanderers.mean(T) + wanderers.scores().to_numpy() @ wanderers.components(T).T
    wanderers.save(tmp_path / "fit.nc")
    for table in (wanderers.predict(), wanderers.residuals(), brt.load(tmp_path / "fit.nc").predict()):
        assert_allclose(table["estimate"], trajectories.ravel(), atol=1e-9)


def test_points_that_are_far_apart_count_in_full(wanderers):
    new, plain = brt.Curves.from_matrix([[1.0, -1.0]], [0, 59]), replace(wanderers, _assumes_independence=True)
    assert_allclose(wanderers.scores(new), plain.scores(new), rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
@pytest.mark.parametrize(("sd", "bayes"), [(0.03, False), (0.1, False), (0.3, False), (0.1, True)])
def test_intervals_hold_the_trajectories_of_random_walks(rng, sd, bayes):
    truth = rng.normal(size=(80, 60)).cumsum(axis=1) / math.sqrt(60)
    curves = brt.Curves.from_matrix(rng.normal(truth, sd), T)
    result = DEFAULT.replace(n_components=4).sample(curves, 100, 1, 0, tune=100) if bayes else DEFAULT.fit(curves)
    assert 0.9 < covered(result.predict(), truth.ravel()).mean() < 0.995


def two_outcomes(rng, n, shared_noise, shared_level):
    """The table, and the true trajectories of a at its times."""
    t, own = np.sort(rng.random((n, 8))), rng.normal(size=(2, 2, n, 1))
    noise = 0.5 * rng.normal(size=(2, n, 8))
    own[1] = shared_level * own[0] + math.sqrt(1 - shared_level**2) * own[1]
    noise[1] = shared_noise * noise[0] + math.sqrt(1 - shared_noise**2) * noise[1]
    truth = np.sin(3 * t) + own[:, 0] + 0.7 * own[:, 1] * (2 * t - 1)
    a, b = (truth + noise).reshape(2, -1)
    return pd.DataFrame({"id": np.repeat(np.arange(n), 8), "time": t.ravel(), "a": a, "b": b}), truth[0].ravel()


@pytest.mark.parametrize("shared", [0.0, 0.97])
def test_an_outcome_that_copies_another_is_not_counted_twice(rng, shared):
    table, truth = two_outcomes(rng, 200, shared, 0.98)
    fit = DEFAULT.fit(brt.Curves.from_frame(table, value=["a", "b"]))
    assert 0.91 < covered(fit.predict(outcome="a"), truth).mean() < 0.98
    assert ("outcomes share noise" in fit.diagnostics().table.index) == bool(shared)
    if shared:  # the advice
        assert DEFAULT.fit(brt.Curves.from_frame(table.eval("b = b - a"), value=["a", "b"])).diagnostics().ok


def test_a_rare_outcome_gets_a_warning_whose_advice_works(rng):
    (table, _), (later, _) = (two_outcomes(rng, n, 0.0, 0.6) for n in (80, 300))
    table["b"] = table["b"].where(table["id"] < 6)
    later.loc[:7, "b"] += 30
    new = brt.Curves.from_frame(later, value=["a", "b"])
    with pytest.warns(brt.FitWarning, match="'b': Only 6 of the 80"):
        fit = DEFAULT.replace(domain=(0, 1)).fit(brt.Curves.from_frame(table, value=["a", "b"]))
    with pytest.warns(brt.FitWarning, match="select_outcomes"):
        fit.outliers(new)
    assert fit.outliers(new.select_outcomes(["a"]))["outlier"].mean() < 0.02
