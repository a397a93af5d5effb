import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.core.likelihood import expectation
from bayes_rrt.kernels.mixture import JOINT
from tests.em.test_effects import CURVES, MODEL
from tests.helpers import with_values
from tests.outcomes.panels import GIVEN, as_curves, visits

ARMS = brt.ReducedRankT(mean="arm")
T = np.linspace(0, 1, 100)


def in_arms(values, t, treated):
    return brt.Curves.from_matrix(values, t).with_covariates({"arm": treated})


def waves(rng, gap, treated):
    """Dense curves that differ in amplitude, with an sd of 0.3."""
    sizes = 1 + 0.3 * rng.normal(size=(len(treated), 1))
    values = sizes * np.sin(2 * np.pi * T) + 0.1 * rng.normal(size=(len(treated), len(T)))
    return in_arms(values + treated[:, None] * gap, T, treated)


@pytest.mark.parametrize("gap", [1.5 * np.exp(-(((T - 0.3) / 0.15) ** 2)), 1.5 * np.sin(2 * np.pi * T), 30 * T])
@pytest.mark.parametrize("n_treated", [20, 8])
@pytest.mark.parametrize("model", [ARMS, ARMS.replace(nu=math.inf), ARMS.replace(n_components=1, knots=8)])
def test_a_large_effect_on_dense_curves_is_found(rng, gap, n_treated, model):
    fit = model.fit(waves(rng, gap, np.arange(40) < n_treated))
    assert fit.test()["p_value"].item() < 1e-4 and fit.test("permutation")["p_value"].item() < 0.01
    assert fit.test(null="constant")["p_value"].item() < 1e-4


def test_a_narrow_peak_is_found_as_often_as_by_pointwise_tests(rng):
    found, treated = [], np.arange(40) < 20
    for _ in range(20):
        values = (
            rng.normal(size=(40, 1)) + rng.normal(size=(40, 100)) + treated[:, None] * np.exp(-200 * (T - 0.4) ** 2)
        )
        ours = ARMS.replace(nu=math.inf).fit(in_arms(values, T, treated)).test()["p_value"].item()
        found.append([ours, 100 * stats.ttest_ind(values[treated], values[~treated]).pvalue.min()])
    ours, pointwise = np.mean(np.array(found) < 0.05, axis=0)
    assert ours >= pointwise > 0.1


@pytest.mark.parametrize("reweight", [False, True])
@pytest.mark.parametrize("changes", [{}, {"nu": math.inf}, {"knots": "auto"}, {"tails": "separate"}], ids=str)
def test_a_constant_effect_is_significant_exactly_when_its_interval_excludes_zero(changes, reweight):
    fit = MODEL.replace(mean="diet + constant(dose + weeks)", **changes).fit(CURVES, reweight=reweight)
    statistic, df, p_value = fit.test().loc["constant(dose)"]
    assert stats.chi2.sf(statistic, df) == pytest.approx(p_value)
    assert fit.effect_summary("dose")["p_value"].item() == pytest.approx(p_value, rel=1e-5)
    for simultaneous in (False, True):
        _, lower, upper = fit.effect_band("dose", [0.3], 1 - p_value, simultaneous).iloc[0]
        assert min(abs(lower), abs(upper)) < 1e-5 * (upper - lower)


def test_a_constant_effect_on_complete_curves_has_the_t_test_of_their_averages(rng):
    treated = np.arange(30) < 15
    values = rng.normal(size=(30, 1)) + rng.normal(size=(30, 5)) + treated[:, None]
    model = brt.ReducedRankT(0, knots=0, degree=1, nu=math.inf, mean="constant(arm)")
    expected = stats.ttest_ind(values[treated].mean(axis=1), values[~treated].mean(axis=1))
    summary = model.fit(in_arms(values, np.arange(5), treated)).effect_summary("arm")
    assert_allclose(summary[["lower", "upper"]].iloc[0], expected.confidence_interval(), rtol=0.01)


@pytest.mark.filterwarnings("ignore::bayes_rrt.FitWarning")
def test_the_size_holds_with_few_short_curves():
    arms = {"arm": np.arange(20) < 10}
    fits = [ARMS.fit(brt.simulate(20, points=4, seed=seed).curves.with_covariates(arms)) for seed in range(60)]
    assert np.mean([fit.noise_variance < 0.02 for fit in fits]) < 0.12  # the truth is 0.25
    assert np.mean([fit.test()["p_value"].item() < 0.05 for fit in fits]) < 0.12


@pytest.mark.parametrize("method", ["sandwich", "permutation"])
def test_a_level_effect_does_not_change_with_time(method):
    table = MODEL.replace(mean="sex + diet + constant(weeks)").fit(CURVES).test(method, null="constant")
    assert table.index.tolist() == ["sex", "diet"]
    assert table.loc["sex", "p_value"] < 0.01 and table.loc["diet", "p_value"] > 0.05


def test_a_large_level_effect_leaves_the_test_of_change_as_it_was():
    model, shift = MODEL.replace(mean="dose"), 40 * CURVES.to_frame()["dose"]
    tests = [model.fit(with_values(CURVES, CURVES.values + k * shift)).test(null="constant") for k in (0, 1)]
    assert_allclose(*tests, rtol=0.02)


@pytest.mark.parametrize("method", ["sandwich", "permutation"])
def test_an_effect_on_one_outcome_leaves_the_test_of_another_as_it_was(method):
    frame, model = visits(80, seed=2), GIVEN.replace(mean="arm")
    moved = frame.assign(value=frame.eval("value + 300 * time * (outcome == 'b') * (arm == 'drug')"))
    before, after = (model.fit(as_curves(rows)) for rows in (frame, moved))
    assert_allclose(after.test(method, outcome="a"), before.test(method, outcome="a"), rtol=0.05)
    assert after.test(method, outcome="b")["p_value"].item() < 0.01


@pytest.mark.parametrize("periodic", [False, True])
def test_taking_effects_off_the_statistics_keeps_the_likelihood(periodic):
    fit = MODEL.replace(periodic=periodic, knots=4).fit(CURVES)
    statistics, whole, dropped = fit._problem.statistics, fit._parameters, np.arange(7) % 2 == 0
    rest = statistics.less_effects(dropped, whole.effects[:, dropped])
    without = expectation(rest, whole._replace(effects=whole.effects[:, ~dropped]), JOINT)
    assert without.log_likelihood == pytest.approx(expectation(statistics, whole, JOINT).log_likelihood)


def rounded_arms(seed, step):
    rng, treated = np.random.default_rng(seed), np.arange(30) % 2
    values = 0.4 * rng.normal(size=(30, 1)) + 0.25 * rng.normal(size=(30, 5)) + 0.5 * treated[:, None]
    return in_arms(np.round(values / step), np.arange(5), treated)


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
@pytest.mark.parametrize("seed", [33, 70])  # the fit succeeds on these, but one without the term collapses
def test_heavily_rounded_values_can_be_tested(seed):
    fit = ARMS.fit(rounded_arms(seed, 1))
    assert 0 <= fit.test()["p_value"].item() <= 1 and 0 < fit.test("permutation")["p_value"].item() <= 1


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
@pytest.mark.parametrize("step", [1, 2])
def test_mostly_equal_values_are_refused_unless_their_noise_is_more_than_rounding_error(step):
    refused = 0
    for seed in range(45):
        try:
            assert ARMS.fit(rounded_arms(seed, step)).noise_variance > 1e-10
        except brt.DataError:
            refused += 1
    assert refused > 0


def test_bad_questions():
    fit = MODEL.replace(mean="constant(sex)").fit(CURVES)
    for options, message in (({"null": "constant"}, "none can change"), ({"null": "flat"}, "'zero'")):
        with pytest.raises(brt.DataError, match=message):
            fit.test(**options)
