import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.em import leverage
from bayes_rrt.studies.runner import covered
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")


def follow_up(rng, n=150):
    """Two visits each, at log-normal times. The mean is 90, and subjects differ with an sd of 13."""
    values = 90 + 13 * rng.normal(size=(n, 1)) + 6 * rng.normal(size=(n, 2))
    return brt.Curves.from_lists(list(rng.lognormal(5, 1.2, (n, 2))), list(values))


def test_the_correction_matches_dense_matrices():
    curves = brt.simulate(15, points=6, seed=0).curves
    fit = brt.ReducedRankT(0, knots=2, nu=math.inf).fit(curves)
    terms = [
        (B.T @ np.linalg.solve(S, B), B.T @ np.linalg.solve(S, r), s)
        for B, r, S, s, _ in dense.Model.of(fit).each(curves)
    ]
    inverse, meat = np.linalg.inv(sum(information for information, *_ in terms)), 0.0
    nu, scale = leverage.tails_on_a_grid(np.array([s for *_, s in terms]), np.full(15, 6.0))
    for information, gradient, s in terms:
        L = information @ inverse
        inflated = gradient + L @ gradient / 2
        meat += np.outer(inflated, inflated) + (nu * scale + s) / (nu + 6) * (3 * L @ L + L @ L @ L) @ information / 4
    found = fit._problem.space.scale**2 * fit._sandwich.covariance[:-1, :-1]
    assert_allclose(found, inverse @ meat @ inverse, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("nu", [1, math.inf])
def test_the_band_holds_where_one_subject_is_seen(rng, nu):
    samples = [follow_up(rng) for _ in range(40)]
    bands = [brt.ReducedRankT(nu=nu).fit(curves).mean_band(np.sort(curves.times)[-2:]) for curves in samples]
    assert covered(pd.concat(bands), 90).mean() > 0.88


@pytest.mark.parametrize("n", [100, 2000])
def test_a_lone_visit_is_as_uncertain_as_a_subject(rng, n):
    times, values = list(rng.uniform(0, 1, (n, 3))), list(90 + 13 * rng.normal(size=(n, 1)) + rng.normal(size=(n, 3)))
    fit = brt.ReducedRankT(1, knots=[1.0], degree=1).fit(brt.Curves.from_lists([*times, [5.0]], [*values, [110.0]]))
    estimate, lower, upper = fit.mean_band([5]).iloc[0]
    assert estimate == pytest.approx(110, abs=0.1) and lower < 90 and upper - lower > 40


def test_leaving_out_the_curves_of_least_leverage_changes_little(monkeypatch):
    curves = brt.simulate(700, points=5, seed=0).curves.with_covariates({"arm": np.arange(700) < 12})
    model, t = brt.ReducedRankT(2, knots=3, mean="arm"), [0.05, 0.5]
    usual = model.fit(curves).effect_band("arm", t)
    monkeypatch.setattr(leverage, "_MOST_CURVES", 700)
    assert_allclose(model.fit(curves).effect_band("arm", t), usual, rtol=1e-3, atol=1e-3)
