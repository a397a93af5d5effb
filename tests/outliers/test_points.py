import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.kernels.inliers import Assessed, inliers_kernel
from tests import dense
from tests.helpers import GRID, as_lists, rms, with_values

MODEL = brt.ReducedRankT(2, knots=3, domain=(0, 1))
ROBUST = MODEL.replace(robust_points=True)
SAMPLE = brt.simulate(100, points=15, seed=3)
GROSS = np.random.default_rng(3).random(1500) < 0.04
SPOILED = with_values(SAMPLE.curves, SAMPLE.curves.values + GROSS * np.resize([6.0, -6.0, 300.0], 1500))


@pytest.fixture(scope="module")
def robust():
    return ROBUST.fit(SPOILED)


def test_the_search_finds_the_likeliest_of_all_divisions():
    def log_density(rows, inlier):
        kept = rows[inlier]
        shape = kept[:, 1:] @ kept[:, 1:].T + np.eye(len(kept))
        densities = [stats.multivariate_t.logpdf(kept[:, 0], shape=shape, df=nu) for nu in (9.0, 1.0)]
        return np.logaddexp(*(densities + np.log([0.99, 0.01]))) - 7.0 * (~inlier).sum()

    rng = np.random.default_rng(0)
    for _ in range(25):
        loadings = rng.normal(size=(8, 2))
        values = loadings @ rng.normal(size=2) + rng.normal(size=8) + 15 * (np.arange(8) < rng.integers(3))
        rows, found = (
            np.column_stack([values, loadings]),
            Assessed(np.ones(8, bool), *np.zeros((5, 8)), np.zeros(8, bool)),
        )
        inliers_kernel(np.ones(8), rows, np.full(8, -7.0), np.array([0, 8]), 9.0, True, found)
        divisions = [np.array(inlier) for inlier in itertools.product([True, False], repeat=8) if sum(inlier) >= 5]
        best = log_density(rows, found.inlier)
        assert best > max(log_density(rows, inlier) for inlier in divisions) - 1e-9
        other = found.inlier ^ (np.arange(8) == 7)
        assert abs(found.log_odds[7]) == pytest.approx(best - log_density(rows, other))


@pytest.mark.parametrize("model", [MODEL, ROBUST], ids=["plain", "robust"])
def test_gross_errors_are_found_and_their_neighbours_are_not_blamed(model):
    table = model.fit(SPOILED).point_outliers()
    assert list(table)[:8] == ["id", "time", "value", "expected", "z", "p_value", "q_value", "outlier"]
    assert table["p_value"].is_monotonic_increasing
    table = table.sort_index()
    assert table["outlier"][GROSS].mean() > 0.95 and table["outlier"][~GROSS].mean() < 0.005
    assert rms((table["expected"] - SAMPLE.curves.values)[GROSS]) < 0.8


def test_expected_is_the_dense_conditional_mean(result):
    table, reference = result.point_outliers().sort_index(), dense.Model.of(result)
    curve = int(result.outliers().index[-1])
    _, r, sigma, _, _ = list(reference.each(result.curves))[curve]
    precision, own = np.linalg.inv(sigma), table[table["id"] == curve]
    assert_allclose(own["value"] - own["expected"], precision @ r / np.diag(precision), atol=1e-8)


def test_p_values_of_clean_points_hold_their_level():
    table = MODEL.fit(brt.simulate(300, points=8, seed=1).curves).point_outliers()
    assert 0.035 < (table["p_value"] < 0.05).mean() < 0.065 and not table["outlier"].any()


def test_a_curve_too_short_to_tell_says_so(robust):
    times, values = [[0.5, 0.5], [0.5], np.full(6, 0.5)], [[-2.5, 2.5], [40.0], [2.5, *[-2.5] * 5]]
    table = robust.point_outliers(brt.Curves.from_lists(times, values)).sort_index()
    assert table["ambiguous"].tolist() == [True] * 3 + [False] * 6
    assert table.groupby("id")["outlier"].sum().tolist() == [1, 1, 1]


def test_the_fit_is_the_papers_fit_of_the_points_that_it_keeps(robust):
    kept = robust.point_outliers().sort_index().query("not discounted")
    inlier = brt.Curves.from_frame(kept)
    assert robust.log_likelihood == pytest.approx(dense.Model.of(robust).log_densities(inlier).sum())
    assert robust.log_likelihood == pytest.approx(MODEL.fit(inlier).log_likelihood, abs=1e-4)
    assert rms(robust.mean(GRID) - MODEL.fit(SAMPLE.curves).mean(GRID)) < 0.03
    table = robust.outliers()
    assert not table["outlier"].any() and table["n_discounted"].sum() == 1500 - len(kept)


def test_new_curves_have_their_gross_errors_discounted_too(robust):
    again = brt.Curves.from_lists(*as_lists(SPOILED))
    errors = robust.predict(again, GRID)["estimate"] - SAMPLE.trajectories(GRID).ravel()
    assert rms(errors) < 0.3
    assert_allclose(robust.scores(again), robust.scores())


@pytest.mark.parametrize("reweight", [False, True])
def test_a_curve_that_is_odd_as_a_whole_is_still_flagged_as_one(reweight):
    sample = brt.simulate(100, contamination="exogenous", fraction=0.05, seed=2)
    table = ROBUST.fit(sample.curves, reweight=reweight).outliers().sort_index()
    assert table["outlier"][sample.outlier].all()


def test_diagnostics_recommend_it(robust):
    assert "robust_points=True" in MODEL.fit(SPOILED).diagnostics().table.loc["wild points", "cure"]
    assert robust.diagnostics().ok


def test_it_is_saved_and_plotted(robust, tmp_path):
    robust.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(brt.load(tmp_path / "fit.nc").point_outliers(), robust.point_outliers())
    for ax in (robust.plot.curves(), robust.plot.residuals(), robust.plot.curve(int(np.argmax(GROSS)) // 15)):
        assert "outlying points" in ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    "changes", [{"tails": "separate"}, {"nu": math.inf}, {"n_components": 0}, {"nu": "auto"}], ids=str
)
def test_it_combines_with_other_settings(changes):
    curves = replace(SPOILED, errors=np.full(1500, 0.2))
    table = ROBUST.replace(noise="varying", **changes).fit(curves).point_outliers().sort_index()
    assert table["discounted"][SPOILED.values > 100].all() and table["discounted"][~GROSS].mean() < 0.005
