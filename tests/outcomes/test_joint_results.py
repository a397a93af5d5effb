"""Every result and every option, with two outcomes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.em.sandwich import symmetric_root
from bayes_rrt.results.prediction import differenced_variance
from tests.helpers import drawn_axes, rms
from tests.outcomes.panels import GIVEN, TIMES, UNITS, as_curves, true_mean

VARIANTS = {  # settings, arguments of from_frame, and of fit
    "default": ({}, {}, {}),
    "reweighted": ({}, {}, {"reweight": True}),
    "covariates": ({"mean": "arm"}, {}, {}),
    "constant effect": ({"mean": "constant(arm)", "knots": 1, "n_components": 3}, {}, {}),
    "transform": ({"transform": {"a": "log", "b": "auto"}}, {}, {}),
    "limits": ({}, {"limits": {"b": (290, None)}}, {}),
    "known errors": ({}, {"error": "error"}, {}),
    "varying noise": ({"noise": {"a": "varying"}}, {}, {}),
    "gross errors": ({"robust_points": True}, {}, {}),
    "separate tails": ({"tails": "separate"}, {}, {}),
    "estimated nu": ({"nu": "auto", "n_components": 2}, {}, {}),
    "BIC": ({"n_components": "bic", "knots": 1, "smoothing": {"a": 0.01}}, {}, {}),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_options_combine_and_are_saved(frame, variant, tmp_path):
    settings, reading, options = VARIANTS[variant]
    curves = as_curves(frame.assign(error=np.where(frame["outcome"] == "a", 0.1, np.nan)), **reading)
    fit = brt.ReducedRankT(**settings).fit(curves, **options)
    for name in "ab":
        band = fit.mean_band(TIMES, 0.99, simultaneous=True, outcome=name)
        assert ((band["lower"] < true_mean(name, TIMES)) & (true_mean(name, TIMES) < band["upper"])).all()
        assert (band["upper"] - band["lower"] < 1.3 * UNITS[name]).all()
    found = fit.predict(noise=True)
    assert ((found["lower"] < curves.values) & (curves.values < found["upper"])).mean() > 0.93
    assert fit.outliers()["outlier"].sum() <= 2 and fit.point_outliers()["outlier"].sum() <= 2
    assert (fit.variances().loc[["noise of a", "noise of b"]] > 0).all(axis=None)
    fit.save(tmp_path / "fit.nc")
    loaded = brt.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.predict(noise=True), found)
    pd.testing.assert_frame_equal(loaded.curves.to_frame(), curves.to_frame())


def test_tables_gain_the_outcome(joint, panel):
    for table in (joint.predict(), joint.residuals(), joint.point_outliers().sort_index()):
        assert table["outcome"].tolist() == panel.to_frame()["outcome"].tolist()
    assert joint.predict(times=TIMES).groupby("outcome").size().to_dict() == {"a": 400, "b": 400}
    assert len(joint.outliers()) == len(panel)
    assert joint.domain["b"][1] > 1.9 > 1 > joint.grid()[-1]


def test_functions_of_time_need_the_outcome(joint):
    for function in (joint.mean, joint.mean_band, joint.components, joint.noise_sd, joint.influence):
        with pytest.raises(brt.DataError, match="outcome=: 'a', 'b'"):
            function(TIMES)
    with pytest.raises(brt.DataError, match="Outcome 'a'.*outside the domain"):
        joint.mean([1.5], outcome="a")


def test_trajectories_are_the_mean_plus_scores_times_components(joint):
    expected = joint.mean(TIMES, outcome="b") + joint.scores().to_numpy() @ joint.components(TIMES, outcome="b").T
    assert_allclose(joint.predict(times=TIMES, outcome="b")["estimate"], expected.ravel())


def test_components_are_orthonormal_on_the_standardised_scales(joint):
    parts = [joint.components(joint.grid(2001, outcome=k), outcome=k) / joint.outcome_scales[k] for k in "ab"]
    assert_allclose(sum(part.T @ part for part in parts) / 2001, np.eye(3), atol=3e-3)


def test_exact_prediction_intervals_match_finite_differences(panel):
    fit = GIVEN.replace(mean="arm").fit(panel)
    by_differences = replace(fit)
    slowly = partial(differenced_variance, fit._parameters, fit._tails, symmetric_root(fit._sandwich.covariance))
    vars(by_differences)["_predictive"] = (*fit._predictive[:3], slowly)
    for options in ({}, {"times": TIMES, "derivative": 1}):
        exact, slow = (result.predict(**options).eval("upper - lower") for result in (fit, by_differences))
        assert_allclose(exact, slow, rtol=2e-4)
        assert not exact.equals(slow)


def test_the_bootstrap_agrees_with_the_sandwich(joint):
    bands = [
        joint.mean_band(TIMES, method=method, n_bootstrap=150, outcome="b") for method in ("sandwich", "bootstrap")
    ]
    assert_allclose(*(band["upper"] - band["lower"] for band in bands), rtol=0.25)


def test_an_effect_on_one_outcome_is_found_there(frame):
    shift = 60.0 * ((frame["outcome"] == "b") & (frame["arm"] == "placebo"))
    plain, moved = (
        brt.ReducedRankT(mean="arm").fit(as_curves(frame.assign(value=frame["value"] + size))) for size in (0, shift)
    )
    assert moved.test().loc["arm", "p_value"] < 1e-6 < 0.01 < plain.test().loc["arm", "p_value"]
    assert moved.test("permutation", n_permutations=99).loc["arm", "p_value"] == 0.01
    for name, size in (("a", 0), ("b", 60)):
        change = moved.effect("arm", TIMES, outcome=name) - plain.effect("arm", TIMES, outcome=name)
        assert rms(change - size) < 0.05 * UNITS[name]


def test_diagnostics_name_the_outcome(frame):
    skewed = frame.assign(value=np.where(frame["outcome"] == "a", np.exp(frame["value"]), frame["value"]))
    with pytest.warns(brt.FitWarning, match="Outcome '.': The mean at"):
        found = brt.ReducedRankT().fit(as_curves(skewed)).diagnostics()
    assert found.table.loc[["skew"], "outcome"].tolist() == ["a"]
    assert "Outcome 'a'" in str(found)


def test_new_curves_may_have_fewer_outcomes_but_no_others(joint, panel, frame):
    assert_allclose(joint.scores(panel.select_outcomes(["b", "a"])), joint.scores())
    assert_allclose(joint.scores(panel.select_outcomes("b")), joint.scores(panel.select_outcomes(["b"])))
    with pytest.raises(brt.DataError, match="the outcome 'c'"):
        joint.scores(as_curves(frame.replace({"outcome": {"b": "c"}})))


@pytest.mark.parametrize("name", ["curves", "mean", "components", "modes", "residuals", "design"])
def test_plots_have_a_panel_for_each_outcome(joint, name):
    getattr(joint.plot, name)()
    panels = drawn_axes()
    assert [round(ax.get_xlim()[1]) for ax in panels] == [1, 2]
    assert all(k in f"{ax.get_ylabel()} {ax.get_title('left')}".split() for k, ax in zip("ab", panels, strict=True))


def test_whole_figures_have_a_row_for_each_outcome(joint):
    joint.plot.overview()
    assert len(drawn_axes()) == 9
    joint.plot.diagnostics()
    assert len(drawn_axes()) == 8
    assert [len(ax.containers[0].lines[0].get_xdata()) for ax in joint.plot.curve(3)] == [6, 6]


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_the_command_fits_and_scores(frame, layout, tmp_path, capsys):
    path, flags = tmp_path / "visits.csv", ["--value", "value", "--outcome", "outcome"]
    if layout == "columns":
        frame, flags = frame.pivot(index=["id", "time"], columns="outcome", values="value"), ["--value=a", "--value=b"]
    frame.to_csv(path, index=layout == "columns")
    flags += ["--transform", "a=log", "--limits-of", "b", "200", "none", "--out", str(tmp_path / "fit")]
    assert main(["fit", str(path), "--id", "id", "--time", "time", *flags]) == 0
    assert main(["score", str(tmp_path / "fit"), str(path), "--out", str(tmp_path / "new")]) == 0
    assert "Fit of a, b against time" in capsys.readouterr().out
    means = pd.read_csv(tmp_path / "fit/mean.csv")
    assert means.groupby("outcome")["time"].max().round().to_dict() == {"a": 1, "b": 2}
    pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / name / "scores.csv") for name in ("fit", "new")))


@pytest.mark.slow
def test_nuts_agrees_with_em(given, panel, tmp_path):
    posterior = GIVEN.sample(panel, draws=500, seed=1, start=given, progressbar=False)
    assert posterior.diagnostics().table["r_hat"].max() < 1.03
    for name in "ab":
        ours, theirs = given.mean_band(TIMES, outcome=name), posterior.mean_band(TIMES, outcome=name)
        width = theirs["upper"] - theirs["lower"]
        assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.1 * width).all()
        assert_allclose(ours["upper"] - ours["lower"], width, rtol=0.25)
    assert_allclose(posterior.noise_variance, given.noise_variance, rtol=0.15)
    assert_allclose(*(result.correlation(TIMES, TIMES, ("a", "b")) for result in (given, posterior)), atol=0.06)
    drawn = posterior.idata.posterior
    assert drawn["mean"].dims == ("chain", "draw", "outcome", "time")
    assert drawn["noise_variance"].coords["outcome"].values.tolist() == ["a", "b"]
    posterior.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(
        brt.load(tmp_path / "posterior.nc").predict(noise=True), posterior.predict(noise=True)
    )
    assert posterior.predictive(2)[0].outcomes == ("a", "b")
