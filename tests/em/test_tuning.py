import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from tests import dense
from tests.helpers import GRID, differences, rms, with_values


@pytest.mark.parametrize("criterion", ["bic", "aic", "cv"])
def test_each_criterion_finds_two_components(criterion):
    fit = brt.ReducedRankT(criterion, knots=5).fit(brt.simulate(seed=1).curves)
    assert fit.n_components == 2
    assert fit.selection.index.tolist() == [0, 1, 2, 3, 4]


def test_leave_one_out_matches_separate_fits(model):
    curves = brt.simulate(15, seed=2).curves
    fit = model.replace(n_components="cv").fit(curves, folds="loo")
    expected = sum(
        dense.Model.of(model.fit(curves.select(np.arange(15) != i))).log_densities(curves.select([i]))[0]
        for i in range(15)
    )
    assert fit.selection.loc[2, "cv"] == pytest.approx(expected, abs=0.01)


def test_folds_and_bootstrap_do_not_depend_on_the_workers(model, curves):
    one, two = (model.replace(n_components="cv").fit(curves, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.selection, two.selection, check_exact=True)
    bands = [f.mean_band(GRID, method="bootstrap", n_bootstrap=60, n_jobs=jobs) for f, jobs in ((one, 1), (two, 2))]
    pd.testing.assert_frame_equal(*bands, check_exact=True)


def test_threads_give_the_same_bits(model):
    curves = brt.simulate(40_000, points=5, seed=0).curves
    one, two = (model.fit(curves, threads=threads, tol=1e-6) for threads in (1, 2))
    assert np.array_equal(one.components(GRID), two.components(GRID))


def test_doubtful_searches_warn(model, curves):
    with pytest.warns(brt.FitWarning, match="ended at its cap"):
        assert model.replace(n_components="bic", max_components=1).fit(curves).n_components == 1
    with pytest.warns(brt.ConvergenceWarning, match="max_iter"):
        assert not model.fit(curves, max_iter=3).converged


def test_nu_is_estimated_by_maximum_likelihood(model):
    curves = brt.simulate(1500, points=10, nu=4, seed=3).curves
    fit = model.replace(nu="auto", knots=5).fit(curves)
    assert 3.4 < fit.nu < 4.7
    assert fit.selection["df"].iloc[-1] == 28
    for factor in (0.97, 1.03):
        assert model.replace(nu=factor * fit.nu, knots=5).fit(curves).log_likelihood < fit.log_likelihood
    assert model.replace(nu="auto", knots=5).fit(brt.simulate(500, seed=3).curves).nu > 50


@pytest.mark.parametrize("smoothing", [(2.0, 0.5, 0.5), (0.0, 4.0, 0.3), (1.0, 0.0, 3.0)])
def test_a_given_penalty_is_maximised_in_the_users_units(smoothing):
    base = brt.simulate(25, points=8, seed=4).curves
    curves = replace(base, times=10 * base.times, values=3 * base.values + np.cos(4 * base.times))
    fit = brt.ReducedRankT(2, knots=2, smoothing=smoothing).fit(curves, tol=1e-13)
    at = dense.Model.of(fit)
    gram, roughness = at.splines.products(), at.splines.products(2)

    def objective(x):
        moved = replace(at, theta=x[:6], xi=x[6:18].reshape(6, 2), sigma2=x[18])
        functions = np.c_[moved.theta, moved.xi @ np.linalg.eigh(moved.xi.T @ gram @ moved.xi)[1][:, ::-1]]
        return moved.log_densities(curves).sum() - smoothing @ np.diag(functions.T @ roughness @ functions)

    point = np.r_[at.theta, at.xi.ravel(), at.sigma2]
    assert objective(point) == pytest.approx(fit.trace[-1], abs=1e-7)
    assert_allclose(differences(objective, point), 0, atol=2e-4)
    assert fit.smoothing == pytest.approx(smoothing)


def test_degrees_of_freedom_fall_from_p_to_a_line(curves):
    fits = [brt.ReducedRankT(1, knots=8, smoothing=a, domain=(0, 1)).fit(curves) for a in (1e-12, 1e-2, 1e5)]
    assert [fit.selection["df"][1] for fit in fits[::2]] == pytest.approx([25, 5], abs=0.01)
    assert 6 < fits[1].selection["df"][1] < 20
    assert_allclose(fits[2].mean(GRID, derivative=2), 0, atol=1e-3)


def test_automatic_smoothing_tames_30_knots_and_ignores_outliers():
    truth, errors = np.sin(2 * np.pi * GRID), []
    smoothed = brt.ReducedRankT(2, knots=30, smoothing="auto", domain=(0, 1))
    for seed in range(12):
        sample = brt.simulate(design="sparse", seed=seed)
        curves = with_values(sample.curves, sample.curves.values + np.sin(2 * np.pi * sample.curves.times))
        fits = [smoothed.fit(curves), smoothed.replace(knots=5, smoothing=0).fit(curves)]
        first = sample.components(GRID)[:, 0]
        errors.append([(rms(f.mean(GRID) - truth), rms(f.components(GRID)[:, 0] - first)) for f in fits])
    auto, plain = np.sqrt(np.mean(np.square(errors), axis=0))
    assert (auto < 1.15 * plain).all()
    wild = curves.values + 1e3 * np.sin(60 * curves.times) * (np.arange(len(curves.times)) < curves.offsets[5])
    assert_allclose(np.log(smoothed.fit(with_values(curves, wild)).smoothing), np.log(fits[0].smoothing), atol=0.4)


@pytest.mark.filterwarnings("ignore:The mean at time")  # the patients who stay are the healthier ones
def test_smoothing_calms_the_late_years_of_pbc():
    rough, calm = (brt.ReducedRankT(2, knots=10, smoothing=s).fit(brt.datasets.pbc()) for s in (0, "auto"))
    late = np.linspace(9, 14, 60)
    slopes = [np.c_[fit.mean(late, derivative=1), fit.components(late, derivative=1)] for fit in (rough, calm)]
    rough_turns, calm_turns = ((np.diff(np.sign(slope), axis=0) != 0).sum(axis=0) for slope in slopes)
    assert rough_turns.min() >= 2 and not calm_turns.any()


def test_automatic_smoothing_settles_with_few_curves_and_many_modes():
    curves = brt.simulate(12, points=200, seed=0).curves
    wavy = np.repeat(np.random.default_rng(0).normal(size=12), 200) * np.sin(25 * curves.times)
    fit = brt.ReducedRankT(3, knots=30, smoothing="auto").fit(with_values(curves, curves.values + wavy))
    assert fit.converged
    assert fit.variance_factor == pytest.approx(1, abs=0.1)


def test_explicit_knots_periodic_splines_and_derivatives(model, fit, curves):
    assert model.replace(knots=[0.75, 0.25, 0.5]).fit(curves).log_likelihood == pytest.approx(fit.log_likelihood)
    hours = replace(curves, times=24 * curves.times)
    cycle = brt.ReducedRankT(2, knots=[3, 7, 12, 20], periodic=True, domain=(0, 24)).fit(hours)
    for function in (cycle.mean, cycle.components):
        assert_allclose(function([1e-9, 5]), function([24 - 1e-9, 29]), atol=1e-7)
        t = np.linspace(0, 24, 9)
        assert_allclose(function(t, derivative=1), (function(t + 1e-5) - function(t - 1e-5)) / 2e-5, atol=1e-7)
    with pytest.warns(brt.DataWarning, match="one full period"):
        brt.ReducedRankT(1, periodic=True).fit(hours)


def test_options_combine(curves):
    fit = brt.ReducedRankT("cv", nu="auto", smoothing="auto", tails="separate", max_components=6).fit(curves, tol=1e-7)
    assert fit.converged
    assert fit.n_components >= 2
    assert fit.nu < math.inf
