"""Kinds of data that users have every day: the fit is right, or says why it is not."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.em import smoothing, starts
from bayes_rrt.em.preparation import prepare
from bayes_rrt.em.stage import Errors
from bayes_rrt.em.starts import _steepest_loading
from bayes_rrt.observation.rows import residuals
from tests import dense, shapes
from tests.helpers import GRID

DEFAULT = brt.ReducedRankT()
NORMAL = DEFAULT.replace(nu=math.inf)
has_gap = pytest.mark.filterwarnings("ignore:There are no data between")


@pytest.mark.parametrize("shape", [shapes.centred, shapes.shares])
@pytest.mark.parametrize(
    ("changes", "reweight"),
    [
        ({}, False),
        ({}, True),
        ({"n_components": 2}, False),
        ({"n_components": 2, "knots": 8}, False),
        ({"n_components": "cv", "knots": 8}, False),
        ({"n_components": "bic", "knots": 8, "tails": "separate"}, False),
    ],
    ids=str,
)
def test_curves_of_a_fixed_level_have_components(rng, shape, changes, reweight):
    values, t = shape(rng, 60, 24)
    fit = DEFAULT.replace(**changes).fit(brt.Curves.from_matrix(values, t), reweight=reweight)
    directions = np.linalg.svd(values - values.mean(axis=0))[2][:2]
    assert np.linalg.norm(directions @ np.linalg.qr(fit.components(t)[:, :2])[0], axis=1).min() > 0.98


def test_a_constant_start_alone_finds_none_of_them(rng, monkeypatch):
    monkeypatch.setattr(starts, "_way_off_saddle", lambda *_: None)
    with pytest.warns(brt.FitWarning, match="do not support 1"):
        brt.ReducedRankT(1, knots=8).fit(brt.Curves.from_matrix(*shapes.centred(rng, 60, 24)))


def test_the_steepest_direction_matches_dense_formulas(model, curves):
    fit = model.replace(n_components=1).fit(curves)
    observed = expected = 0
    for B, r, sigma, _, weight in dense.Model.of(fit).each(curves):
        gradient = B.T @ np.linalg.solve(sigma, r)
        observed, expected = (
            observed + weight * np.outer(gradient, gradient),
            expected + B.T @ np.linalg.solve(sigma, B),
        )
    ratio = np.linalg.eigvals(np.linalg.solve(expected, observed)).real.max()
    loading = fit._problem.space.scale * _steepest_loading(*fit._estimate.maximum(fit._problem), 0.0)
    assert_allclose(observed @ loading, ratio * expected @ loading, rtol=1e-6)
    assert loading @ expected @ loading == pytest.approx((ratio - 1) * len(curves))


def test_the_normal_mean_of_skewed_curves_is_their_average_as_long_as_its_smoothing_is_bounded(rng, monkeypatch):
    values, t = shapes.skewed(rng, 60, 30)
    fit = NORMAL.fit(brt.Curves.from_matrix(values, t))
    assert (np.abs(fit.mean(t) - values.mean(axis=0)) < 0.5 * values.std(axis=0) / math.sqrt(60)).all()
    monkeypatch.setattr(smoothing, "_stiffest_mean", lambda *_: math.inf)
    with warnings.catch_warnings(action="ignore"):
        assert (NORMAL.fit(fit.curves).mean(t) < 0.5 * values.mean(axis=0)).all()


@pytest.mark.parametrize("reweight", [False, True])
@pytest.mark.filterwarnings("ignore:reweight=True reached its limit")
def test_a_robust_mean_of_skewed_curves_is_among_them_or_warns(rng, reweight):
    values, t = shapes.skewed(rng, 60, 30)
    curves = brt.Curves.from_matrix(values, t)
    if reweight:
        fit = DEFAULT.fit(curves, reweight=True)
        assert 0.25 < np.mean(values < fit.mean(t)) < 0.75
    else:
        with pytest.warns(brt.FitWarning, match="Normal estimate from the typical curves.*reweight=True"):
            fit = DEFAULT.fit(curves)
    assert "noise-free curves" not in fit.diagnostics().table.index
    cured = DEFAULT.fit(brt.Curves.from_matrix(np.log(values), t), reweight=reweight)
    assert 0.35 < np.mean(np.log(values) < cured.mean(t)) < 0.65


@pytest.mark.filterwarnings("ignore::bayes_rrt.FitWarning")
def test_curves_that_the_functions_bend_to_are_not_left_out():
    days = np.array([14, 20, 27, 34, 41, 55, 69, 84])
    for seed in range(3):
        rng = np.random.default_rng(seed)
        plants = 20 / (1 + np.exp((55 - days) / 8)) * np.exp(rng.normal(0, 0.3, (32, 1)) + rng.normal(0, 0.15, (32, 8)))
        fit = DEFAULT.replace(tails="separate", nu="auto").fit(brt.Curves.from_matrix(plants, days))
        assert "noise-free curves" not in fit.diagnostics().table.index


@has_gap
@pytest.mark.parametrize(("apart", "jitter"), [(40, 0.02), (168, 0.0), (672, 0.02), (24, 0.02)])
@pytest.mark.parametrize("changes", [{}, {"degree": 2}, {"periodic": True, "domain": (0, 700)}], ids=str)
def test_a_gap_between_visits_is_bridged(rng, apart, jitter, changes):
    curves = shapes.two_visits(rng, apart, jitter)
    fit = DEFAULT.replace(**changes).fit(curves)
    assert fit.n_components >= 2
    assert 0 < fit.mean(np.linspace(8, apart, 50)).min() <= fit.mean(np.linspace(8, apart, 50)).max() < 1
    before, within, after = fit.mean_band([4, (8 + apart) / 2, apart + 4]).eval("upper - lower")
    assert 3 * max(before, after) < within < 2 * np.ptp(curves.values)


@has_gap
@pytest.mark.slow
def test_a_bridged_fit_is_saved_and_sampled(rng, tmp_path):
    curves = shapes.two_visits(rng)
    fit = DEFAULT.fit(curves)
    fit.save(tmp_path / "fit.nc")
    assert brt.load(tmp_path / "fit.nc").mean_band(fit.grid()).equals(fit.mean_band(fit.grid()))
    bands = [
        result.mean_band([4, 24]) for result in (fit, DEFAULT.sample(curves, seed=0, start=fit, progressbar=False))
    ]
    assert_allclose(bands[1]["estimate"], bands[0]["estimate"], atol=0.05)
    assert_allclose(*(band.eval("upper - lower")[24] for band in bands), rtol=0.2)
    assert_allclose(*(band.eval("upper - lower") for band in bands), rtol=0.35)


@has_gap
def test_a_smooth_mean_still_bends_across_a_gap():
    frame = brt.simulate(seed=2).curves.to_frame().query("not 0.35 < time < 0.65")
    frame["value"] += 10 * np.sin(np.pi * frame["time"])
    band = DEFAULT.fit(brt.Curves.from_frame(frame)).mean_band([0.5]).iloc[0]
    assert 9 < band["lower"] < 10 < band["upper"] < 11


@pytest.mark.parametrize("share", [0.05, 0.3, 1.0])
def test_repeated_rows_are_named_and_the_cure_works(rng, share):
    frame = shapes.weights(rng)
    repeats = frame.sample(frac=share, random_state=0)
    curves, (first, *_) = brt.Curves.from_frame(pd.concat([frame, repeats])), repeats.sort_index().itertuples()
    with pytest.warns(brt.BayesRRTWarning) as caught:
        report = DEFAULT.fit(curves).diagnostics()
    message = str(caught[0].message)
    assert f"{len(repeats)} rows in" in message and f"at time {first.time:g} in curve {first.id}." in message
    assert report.table.loc["repeated rows", "serious"]
    assert "components miss structure" not in report.table.index
    cured = DEFAULT.fit(curves.drop_duplicates())
    assert cured.log_likelihood == DEFAULT.fit(brt.Curves.from_frame(frame)).log_likelihood
    assert cured.variances().loc["noise", "variance"] == pytest.approx(1, rel=0.25)


def test_repeated_rows_in_unsorted_lists_and_in_the_command(rng, tmp_path, capsys):
    lists = brt.Curves.from_lists([[1, 0, 1], [1, 2]], [[5.0, 4.0, 5.0], [5.0, 5.0]]).drop_duplicates()
    assert (lists.times.tolist(), lists.n_obs.tolist()) == ([1, 0, 1, 2], [2, 2])
    pd.concat([shapes.weights(rng)] * 2).to_csv(tmp_path / "twice.csv")
    columns = ["--id", "id", "--time", "time", "--value", "value"]
    assert main(["fit", str(tmp_path / "twice.csv"), *columns, "--drop-duplicates"]) == 0
    assert "60 curves, 300 observations" in capsys.readouterr().out


@pytest.mark.parametrize("decimals", [0, 1, 6])
def test_true_replicates_are_kept_even_if_rounding_makes_some_equal(rng, decimals):
    frame = pd.concat([shapes.weights(rng)] * 2)
    frame["value"] = (frame["value"] + rng.normal(0, 0.7, len(frame))).round(decimals)
    assert "repeated rows" not in DEFAULT.fit(brt.Curves.from_frame(frame)).diagnostics().table.index


@pytest.mark.parametrize("stray", [2019, -999, 60])
def test_a_stray_time_is_named(rng, stray):
    frame = shapes.weights(rng)
    frame.loc[12, "time"] = stray
    curves, named = brt.Curves.from_frame(frame), f"Curve 2 has the time {stray}, while the others lie between 0"
    with pytest.warns(brt.DataWarning, match=named):
        fit = DEFAULT.fit(curves)
    assert fit.n_components == 2 and len(fit.knots) >= 10
    assert fit.diagnostics().table.loc["stray time", "serious"]
    with pytest.warns(brt.DataWarning, match=named), pytest.raises(brt.DataError, match="no data"):
        brt.ReducedRankT(2, knots=8).fit(curves)


def test_a_domain_that_is_all_but_empty_is_refused(rng):
    frame = shapes.weights(rng)
    frame.loc[12, "time"] = 20190101
    with pytest.warns(brt.DataWarning), pytest.raises(brt.DataError, match="Curve 2 has the time 20190101"):
        DEFAULT.fit(brt.Curves.from_frame(frame))
    with pytest.raises(brt.DataError, match="between times 8 and 100000.*Shift the later times"):
        DEFAULT.fit(shapes.two_visits(rng, 1e5, 0.0))


@pytest.mark.parametrize("wild", [1e20, -1e90])
@pytest.mark.parametrize(
    ("changes", "reweight"),
    [({"nu": "auto"}, False), ({}, True), ({"nu": math.inf}, True), ({"n_components": 2, "knots": 1}, True)],
    ids=str,
)
def test_a_wild_value_costs_only_its_own_curve(rng, wild, changes, reweight):
    frame, model = shapes.weights(rng), DEFAULT.replace(domain=(0, 6), **changes)
    frame.loc[12, "value"] = wild
    fit, rest = (model.fit(brt.Curves.from_frame(rows), reweight=reweight) for rows in (frame, frame.query("id != 2")))
    assert fit.n_components == rest.n_components == 2
    assert 1 / fit.nu == pytest.approx(1 / rest.nu, abs=0.02)
    assert_allclose(fit.mean_band(6 * GRID), rest.mean_band(6 * GRID), atol=0.1)
    table = fit.outliers()
    assert table.index[0] == 2 and table["outlier"][2]
    # One more discovery relaxes the threshold of the flags, so the others are compared by their p-values.
    assert_allclose(
        table["p_value"].drop(2).sort_index(), rest.outliers()["p_value"].sort_index(), rtol=0.5, atol=0.005
    )
    assert np.isfinite(fit.influence([3.0]).to_numpy()).all()
    if "knots" not in changes:
        assert f"{wild:g} at time" in fit.diagnostics().table.loc["wild values", "evidence"]


def test_components_that_only_the_likelihood_wants_are_reported(rng):
    t = np.arange(6.0)
    values = rng.normal(size=(200, 6)) * [0.2, 0.2, 0.2, 0.2, 0.2, 5]
    with pytest.warns(brt.FitWarning, match="has 0 components. BIC prefers 1.*n_components=1"):
        NORMAL.fit(brt.Curves.from_matrix(values, t))


def test_leverage_gives_the_error_of_a_refit_without_the_curve(rng):
    curves, model = brt.Curves.from_matrix(*shapes.centred(rng, 12, 9)), brt.ReducedRankT(0, knots=5, nu=math.inf)
    fit = model.fit(curves)
    problem = fit._problem
    errors = Errors.of(problem.row_sample, problem.statistics, fit._parameters, df=9).by_curve * problem.space.scale
    refits = (model.fit(curves.select(curves.ids != i)).residuals(curves.select([i])) for i in range(12))
    assert_allclose(errors, [refit["residual"].abs().mean() for refit in refits], rtol=1e-6)
    assert errors.mean() > problem.space.scale * np.abs(residuals(problem.row_sample, fit._parameters).held_out).mean()


def test_the_reported_loadings_give_scores_of_unit_variance(rng):
    curves = brt.Curves.from_matrix(*shapes.centred(rng, 30, 24))
    fit = NORMAL.fit(curves)
    scores = fit.scores().to_numpy() / np.sqrt(fit.eigenvalues)
    assert_allclose(np.mean(scores**2, axis=0), 1, atol=0.01)
    assert fit.log_likelihood == pytest.approx(dense.Model.of(fit).log_densities(curves).sum())
    objective, maximum = fit._estimate.maximum(fit._problem)
    assert_allclose(objective.value_and_gradient(maximum)[1], 0, atol=1e-2)


def test_no_cure_is_a_setting_in_use(rng):
    frame = shapes.weights(rng).query("not 1.5 < time < 4.5")
    with pytest.raises(brt.DataError, match="or set degree=3 and smoothing='auto'.$"):
        prepare(brt.ReducedRankT(knots=9, degree=1), brt.Curves.from_frame(frame))
    curves = brt.simulate(seed=0).curves
    with pytest.raises(brt.DataError, match="or use fewer knots.$"):
        brt.ReducedRankT(1, knots=1, nu=math.inf).fit(replace(curves, values=np.repeat(np.arange(100.0), 20)))
    wavy = replace(curves, values=curves.values + np.sin(20 * curves.times))
    cure = brt.ReducedRankT(2, knots=1).fit(wavy).diagnostics().table.loc["mean misses structure", "cure"]
    assert cure == "Use more knots, or leave knots and smoothing automatic."
