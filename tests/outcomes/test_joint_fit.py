import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.core.latents import latents
from bayes_rrt.core.likelihood import missing_information, score_slopes
from bayes_rrt.kernels.mixture import JOINT
from bayes_rrt.limits import MAX_OUTCOMES
from tests.helpers import differences, rms
from tests.outcomes.panels import GIVEN, NOISE, TIMES, UNITS, Dense, as_curves, true_mean, visits


def test_the_fit_is_a_maximum_of_the_dense_likelihood(given):
    reference = Dense.of(given)
    assert reference.log_densities(reference.point).sum() == pytest.approx(given.log_likelihood)
    assert_allclose(given.scores(), reference.scores() * np.sqrt(given.eigenvalues), atol=1e-8)
    units = np.append(np.repeat([1.0, 50.0], [20, 24]), [1, 1])
    slopes = differences(lambda x: reference.log_densities(reference.point + units * x).sum(), 0 * units)
    assert_allclose(slopes, 0, atol=0.03)


def test_the_gradient_is_the_dense_one_away_from_the_maximum(given, rng):
    (objective, point), reference = given._estimate.maximum(given._problem), Dense.of(given)
    shift = rng.normal(0, 0.1, point.flat().shape)
    units = np.repeat(given.outcome_scales, [20, 24])

    def at(x):
        return reference.log_densities(reference.point + np.append(units * x[:-1], [x[-1]] * 2)).sum()

    assert_allclose(objective.value_and_gradient(point.at(point.flat() + shift))[1], differences(at, shift), atol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"nu": np.inf}, {"mean": "arm"}])
def test_second_derivatives_match_finite_differences(panel, settings):
    fit = GIVEN.replace(**settings).fit(panel)
    objective, point = fit._estimate.maximum(fit._problem)
    statistics = objective.statistics
    hessian = differences(lambda x: objective.value_and_gradient(point.at(x))[1], point.flat())[:-1, :-1]
    assert_allclose(missing_information(statistics, point) - objective.information(point), hessian, atol=1e-3)
    slopes = differences(lambda x: latents(statistics, point.at(x), JOINT).scores, point.flat())
    assert_allclose(score_slopes(statistics, point), np.moveaxis(slopes, 0, -1), atol=1e-6)


def test_the_default_finds_each_outcome_and_their_correlation(joint):
    assert joint.n_components == 3
    for name in "ab":
        assert rms(joint.mean(TIMES, outcome=name) - true_mean(name, TIMES)) < 0.25 * UNITS[name]
        assert joint.noise_sd([0.5], outcome=name) == pytest.approx(UNITS[name] * NOISE[name], rel=0.12)
    assert joint.correlation([0.5], [1.0], outcomes=("a", "b")) == pytest.approx(0.9, abs=0.08)
    assert_allclose(np.diag(joint.correlation(TIMES, TIMES, outcome="b")), 1)
    assert_allclose(joint.outcome_shares.sum(), 1)


def test_units_and_order_change_nothing(frame, joint):
    moved = frame.assign(value=np.where(frame["outcome"] == "a", 32 + 1e4 * frame["value"], frame["value"]))
    other = brt.ReducedRankT().fit(as_curves(moved).select_outcomes(["b", "a"]))
    assert_allclose(other.mean(TIMES, outcome="a"), 32 + 1e4 * joint.mean(TIMES, outcome="a"), rtol=1e-4)
    assert_allclose(
        other.predict(times=TIMES, outcome="b")["upper"], joint.predict(times=TIMES, outcome="b")["upper"], 1e-4
    )
    assert_allclose(other.eigenvalues, joint.eigenvalues, rtol=1e-3)
    assert_allclose(other.scores(), joint.scores(), atol=2e-3)
    assert_allclose(other.outliers()["p_value"].sort_index(), joint.outliers()["p_value"].sort_index(), atol=2e-3)


def test_a_single_named_outcome_is_the_ordinary_fit(frame):
    own = frame[frame["outcome"] == "a"]
    named, plain = brt.ReducedRankT().fit(as_curves(own)), brt.ReducedRankT().fit(brt.Curves.from_frame(own))
    assert named.log_likelihood == plain.log_likelihood
    pd.testing.assert_frame_equal(named.predict(outcome="a"), plain.predict())


def test_a_missing_outcome_is_predicted_from_the_other(frame):
    gone = (frame["outcome"] == "a") & (frame["id"] < 20)
    fit = brt.ReducedRankT().fit(as_curves(frame[~gone]))
    found = fit.predict(times=[0.5], outcome="a").set_index("id")
    levels = (frame["value"] - true_mean("a", frame["time"]))[gone].groupby(frame["id"]).mean()
    assert rms(found["estimate"][:20] - true_mean("a", 0.5) - levels) < 0.7 * rms(levels)
    widths = found["upper"] - found["lower"]
    assert widths[:20].min() > 2 * widths[20:].median()


def test_outcomes_that_share_their_scores_share_components():
    long = visits(150, seed=2, points=18).query("outcome == 'b'")
    long = long.assign(outcome=long.groupby("id").cumcount() % 3)
    assert brt.ReducedRankT().fit(as_curves(long)).n_components == 2


def test_a_dense_noisy_outcome_does_not_crowd_out_another(frame, rng):
    times = np.tile(np.linspace(0, 1, 60), 80)
    waves = np.sin(np.pi * times.reshape(80, 60, 1) * np.arange(1, 5)) @ rng.normal(0, 3, (80, 4, 1))
    loud = {"id": np.repeat(np.arange(80), 60), "time": times, "value": waves.ravel() + rng.normal(0, 2, len(times))}
    own = frame[frame["outcome"] == "b"]
    both = brt.ReducedRankT().fit(as_curves(pd.concat([own, pd.DataFrame(loud).assign(outcome="loud")]).assign(arm=0)))
    alone = brt.ReducedRankT().fit(as_curves(own))
    assert both.n_components == 6
    assert rms(both.predict(outcome="b")["estimate"] - alone.predict()["estimate"]) < 0.15 * UNITS["b"] * NOISE["b"]


@pytest.mark.parametrize("reweight", [False, True])
def test_outcomes_that_contradict_each_other_are_flagged(reweight):
    curves, model = as_curves(visits(150, seed=3, odd=6)), brt.ReducedRankT()
    flags = model.fit(curves, reweight=reweight).outliers()["outlier"].sort_index()
    assert flags[:6].all() and flags[6:].sum() <= 1
    assert not any(
        model.fit(curves.select_outcomes(name)).outliers()["outlier"].sort_index()[:6].any() for name in "ab"
    )


def test_a_correlation_that_outliers_have_moved_gets_a_warning():
    frame = visits(150, seed=3, odd=15)
    wild = frame["value"] + 3 * (frame["id"] < 15) * (
        frame["value"] - np.vectorize(true_mean)(frame["outcome"], frame["time"])
    )
    curves, model = as_curves(frame.assign(value=wild)), brt.ReducedRankT()
    fit = model.fit(curves)
    with pytest.warns(brt.FitWarning, match="moved this correlation.*reweight=True"):
        assert fit.correlation([0.5], [1.0], ("a", "b")) < 0.9 - 0.15
    assert model.fit(curves, reweight=True).correlation([0.5], [1.0], ("a", "b")) == pytest.approx(0.9, abs=0.08)


def test_the_outcome_that_departs_is_named(frame, joint):
    spoiled = frame.copy()
    spoiled.loc[[0, 80 * 6 + 6], "value"] += [5, 400]
    assert joint.outliers(as_curves(spoiled)).head(2)["outcome"].to_dict() == {0: "a", 1: "b"}
    points = joint.point_outliers(as_curves(spoiled)).query("outlier")
    assert set(zip(points["id"], points["outcome"], strict=True)) == {(0, "a"), (1, "b")}


def test_intervals_cover_new_subjects(joint):
    new = visits(60, seed=4).query("0.02 < time < 0.98")
    held = new.groupby(["id", "outcome"]).tail(1)
    known, inside = as_curves(new.drop(held.index)), []
    for row in held[held["id"].isin(known.ids)].itertuples():
        found = joint.predict(known.select([row.id]), [row.time], noise=True, outcome=row.outcome).iloc[0]
        inside.append(found["lower"] < row.value < found["upper"])
    assert 0.9 <= np.mean(inside) <= 0.99


def test_many_outcomes_fit_up_to_a_stated_limit(rng):
    levels = np.repeat(rng.normal(size=40), 4)
    columns = {f"y{k}": levels + rng.normal(0, 0.5, 160) for k in range(MAX_OUTCOMES + 1)}
    wide = pd.DataFrame(columns).assign(id=np.repeat(np.arange(40), 4), time=np.tile(np.arange(4), 40))
    fit = brt.ReducedRankT().fit(brt.Curves.from_frame(wide, value=list(columns)[:-1]))
    assert fit.n_components == 1 and fit.outcome_shares.shape == (MAX_OUTCOMES, 1)
    with pytest.raises(brt.DataError, match=f"Number of outcomes.*{MAX_OUTCOMES}"):
        brt.Curves.from_frame(wide, value=list(columns))


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"transform": {"c": "log"}}, "'c', which is not an outcome"),
        ({"n_components": 2, "smoothing": [1, 2, 3]}, "one smoothing parameter"),
        ({"priors": brt.Priors(scale=3)}, "several units"),
        ({"transform": {"b": "logit"}}, "Outcome 'b'"),
    ],
)
def test_what_cannot_work_is_refused_by_name(panel, settings, message):
    with pytest.raises(brt.DataError, match=message):
        brt.ReducedRankT(**settings).fit(panel)
