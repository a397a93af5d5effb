"""Each cause is named once, and its cure works."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.checks.tails import NormalStep
from tests import dense

DEFAULT = brt.ReducedRankT()
pytestmark = pytest.mark.filterwarnings("ignore:The mean at time")


def off_centre(fit):
    return "mean off centre" in fit.diagnostics().table.index


def test_the_normal_step_is_generalised_least_squares(fit, curves):
    kept, reference = np.arange(60) >= 6, dense.Model.of(fit)
    terms = [(B.T @ np.linalg.solve(S, B), B.T @ np.linalg.solve(S, r)) for B, r, S, *_ in reference.each(curves)][6:]
    expected = np.linalg.solve(*(sum(column) for column in zip(*terms, strict=True)))
    found = NormalStep.of(*fit._estimate.maximum(fit._problem), fit._problem.statistics, kept)
    assert_allclose(fit._problem.space.scale * found.step, expected, atol=1e-6)


@pytest.mark.parametrize(("how", "expected"), [({}, False), ({"contamination": "endogenous"}, True)], ids=str)
def test_a_subsample_of_many_curves_gives_the_same_verdict(model, how, expected):
    assert bool(model.fit(brt.simulate(40_000, points=8, seed=0, **how).curves)._inspection._off_centre) == expected


def test_dropout_moves_the_mean_and_reweighting_cures_it(rng):
    t = np.arange(9)
    values = rng.normal(size=(2000, 1)) + (0.1 + 0.15 * rng.normal(size=(2000, 1))) * t + rng.normal(0, 0.5, (2000, 9))
    values[:, 1:][np.maximum.accumulate(values > 1.7, axis=1)[:, :-1]] = np.nan
    plain, robust = (DEFAULT.fit(brt.Curves.from_matrix(values, t), reweight=reweight) for reweight in (False, True))
    assert "reweight=True" in plain.diagnostics().table.loc["mean off centre", "cure"] and not off_centre(robust)
    assert abs(robust.mean([0]) - values[:, 0].mean()) < 0.02 < abs(plain.mean([0]) - values[:, 0].mean())


@pytest.mark.filterwarnings("ignore:reweight=True reached its limit")
def test_a_quiet_minority_gets_a_warning(rng):
    t = np.arange(0, 30, 0.5)
    growth = (
        rng.normal(3.7, 0.3, (30, 1)) / (1 + np.exp(rng.normal(8, 1, (30, 1)) - t)) * (np.arange(30) >= 13)[:, None]
    )
    growth[13:15] *= [[0.02], [0.1]]  # with no such curves between, the fit would leave the flat ones out
    curves = brt.Curves.from_matrix((0.055 + growth) * np.exp(0.03 * rng.normal(size=growth.shape)), t)
    with pytest.warns(brt.FitWarning, match="Normal estimate from the typical curves.*Use reweight=True"):
        DEFAULT.fit(curves)
    assert DEFAULT.fit(curves, reweight=True).mean([15]) == pytest.approx(0.055 + growth[:, 30].mean(), rel=0.1)


def test_an_effect_that_the_weights_bend_gets_a_warning(rng):
    treated = np.arange(600) % 2
    gains = treated * rng.exponential(1, 600)
    values = gains[:, None] + rng.normal(0, 0.3, (600, 1)) + rng.normal(size=(600, 3)) * (0.2 + 0.2 * gains[:, None])
    curves = brt.Curves.from_matrix(values, range(3)).with_covariates({"treated": treated})
    with pytest.warns(brt.FitWarning, match="The effect of treated at time"):
        DEFAULT.replace(mean="treated").fit(curves)


@pytest.mark.parametrize(
    ("how", "least", "most"),
    [
        ({"contamination": "endogenous"}, 8, 10),
        ({"contamination": "exogenous", "fraction": 0.3}, 8, 10),
        ({"nu": 3}, 0, 1),
    ],
    ids=str,
)
def test_outliers_that_move_the_mean_are_told_from_heavy_tails(how, least, most):
    assert least <= sum(off_centre(DEFAULT.fit(brt.simulate(seed=seed, **how).curves)) for seed in range(10)) <= most


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
def test_given_settings_wait_for_diagnostics_and_a_posterior_has_the_check(model):
    curves = brt.simulate(contamination="endogenous", fraction=0.2, seed=0).curves
    fit = model.fit(curves)
    assert "_kept" not in vars(fit._inspection) and off_centre(fit)
    posterior = model.sample(curves, 100, 2, 0, tune=100, progressbar=False)
    assert "mean off centre" in posterior.diagnostics().findings.table.index


def test_growth_at_different_rates_is_cured_by_logarithms(rng):
    t = np.arange(0, 120, 10)
    curves = brt.Curves.from_matrix(
        20 * np.exp(rng.normal(0.009, 0.002, (30, 1)) * t + rng.normal(0, 0.002, (30, 12))), t
    )
    fit = DEFAULT.fit(curves)
    assert fit.outliers()["outlier"].sum() > 1 and "transform='log'" in fit.diagnostics().table.loc["skew", "cure"]
    assert DEFAULT.replace(transform="log").fit(curves).outliers()["outlier"].sum() <= 1


def test_skewed_values_have_one_finding_that_advises_a_transform():
    table = DEFAULT.fit(brt.Curves.from_frame(brt.datasets.pbc_frame(), "id", "years", "bili")).diagnostics().table
    assert table["cure"].str.contains("transform").sum() == 1 and len(table) <= 4
    assert table["serious"].is_monotonic_decreasing


@pytest.mark.parametrize("visits", [3, 4, 5, 20])
def test_one_mistyped_value_is_a_spike_however_short_the_curve(rng, visits):
    t = np.linspace(0, 5, visits)
    values = rng.normal(50, 8, (150, 1)) + rng.normal(0, 2, (150, 1)) * t + rng.normal(size=(150, visits))
    values[[0, 1, 2], [0, 1, -1]] *= 10
    values[3] += 70
    reasons = brt.ReducedRankT(2, knots=0, degree=1).fit(brt.Curves.from_matrix(values, t)).outliers()["reason"]
    assert reasons[[0, 1, 2, 3]].tolist() == ["spike", "spike", "spike", "magnitude"]


def test_curves_that_end_at_a_threshold_are_named_as_the_cause(rng):
    t = np.arange(8.0, 340, 8)
    values = 50 + rng.normal(0, 3, (60, 1)) + 30 * (t / rng.uniform(130, 340, (60, 1))) ** 2 + rng.normal(size=(60, 42))
    values[:, 1:][np.maximum.accumulate(values > 78, axis=1)[:, :-1]] = np.nan
    rows = brt.Curves.from_matrix(values, t).to_frame()
    with pytest.warns(brt.FitWarning, match="Most curves end as they near that edge.*Count time back.*n_components=0"):
        DEFAULT.fit(brt.Curves.from_frame(rows))
    backward = rows.assign(time=rows["time"] - rows.groupby("id")["time"].transform("max"))
    for model, table in ((DEFAULT.replace(n_components=0), rows), (DEFAULT, backward)):
        assert "stray mean" not in model.fit(brt.Curves.from_frame(table)).diagnostics().table.index


def test_the_long_steps_of_a_schedule_are_not_thin(rng):
    t = [0, 15, 30, 45, 60, 90, 120, 150]
    table = pd.DataFrame(rng.normal(size=(40, 1)) + rng.normal(size=(40, 8)), columns=t)
    model = DEFAULT.replace(nu=math.inf)
    assert "thin stretch" not in model.fit(brt.Curves.from_matrix(table)).diagnostics().table.index
    table.iloc[3:, -1] = np.nan
    assert "thin stretch" in model.fit(brt.Curves.from_matrix(table)).diagnostics().table.index
