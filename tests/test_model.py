"""Awkward data get a finite fit, or a message that names the cause."""

import dataclasses
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from tests.helpers import GRID, as_lists, rms, with_values

BASE = brt.simulate(60, points=12, seed=7).curves


def assert_finite(fit):
    grid = fit.grid(9)
    for table in (fit.outliers(), fit.scores(), fit.predict(times=grid), fit.mean_band(grid), fit.variances()):
        assert np.isfinite(table.drop(columns="reason", errors="ignore").to_numpy(dtype=float)).all()
    assert np.isfinite(fit.components(grid)).all()


def test_curves_of_one_point():
    curves = brt.simulate(200, points=1, seed=0).curves
    with pytest.warns(brt.FitWarning, match="no components: every curve has one point"):
        fit = brt.ReducedRankT().fit(curves)
    assert fit.n_components == 0
    assert_finite(fit)
    with pytest.raises(brt.DataError, match="every curve has one point"):
        brt.ReducedRankT(1).fit(curves)
    assert_finite(brt.ReducedRankT(2).fit(brt.simulate(300, design="sparse", points=2, seed=0).curves))


def test_a_stretch_with_no_data():
    frame = BASE.to_frame()
    curves = brt.Curves.from_frame(frame[~frame["time"].between(0.3, 0.7)])
    with pytest.raises(brt.DataError, match=r"between times 0\.\d+ and 0\.\d+ has no data.*smoothing"):
        brt.ReducedRankT(2, knots=15).fit(curves)
    assert_finite(brt.ReducedRankT(2, knots=15, smoothing="auto").fit(curves))
    with pytest.warns(brt.DataWarning, match="no data between times 0.3"):
        assert_finite(brt.ReducedRankT(2).fit(curves))


@pytest.mark.parametrize("points", [2, 4])
def test_fewer_distinct_times_than_basis_functions(points):
    rng = np.random.default_rng(0)
    curves = brt.Curves.from_matrix(rng.normal(size=(80, points)) + 2 * rng.normal(size=(80, 1)), range(points))
    with pytest.raises(brt.DataError, match=f"{points} distinct times, fewer than the 9"):
        brt.ReducedRankT(1, knots=5).fit(curves)
    assert_finite(brt.ReducedRankT(1, knots=5, smoothing=1.0).fit(curves))
    assert_finite(brt.ReducedRankT(1, degree=min(3, points - 1)).fit(curves))


def test_few_long_curves():
    fit = brt.ReducedRankT().fit(brt.simulate(20, points=3000, seed=0).curves)
    assert fit.n_components == 2
    assert fit.variances().loc["noise", "variance"] == pytest.approx(0.25, rel=0.03)


@pytest.mark.parametrize(("changes", "reweight"), [({}, False), ({"tails": "separate"}, False), ({}, True)])
def test_one_huge_value(model, changes, reweight):
    model = model.replace(**changes)
    fit = model.fit(with_values(BASE, [1e12, *BASE.values[1:]]), reweight=reweight)
    assert_finite(fit)
    assert fit.outliers().index[0] == 0
    assert rms(fit.mean(GRID) - model.fit(BASE.select(range(1, 60)), reweight=reweight).mean(GRID)) < 0.03


def test_one_huge_value_in_a_normal_fit_warns(model):
    with pytest.warns(brt.FitWarning, match="1e\\+12 in curve 0"):
        model.replace(nu=math.inf, n_components=0).fit(with_values(BASE, [1e12, *BASE.values[1:]]))
    with pytest.raises(brt.DataError, match="too large to square"):
        model.fit(with_values(BASE, [1e300, *BASE.values[1:]]))


def test_more_components_than_the_data_support(model):
    with pytest.warns(brt.FitWarning) as caught:
        assert_finite(model.replace(n_components=7).fit(BASE))
    assert any("do not support 7" in str(warning.message) for warning in caught)
    with pytest.raises(brt.DataError, match="7 basis functions"):
        model.replace(n_components=8).fit(BASE)
    with pytest.raises(brt.DataError, match="there are 2 curves"):
        brt.ReducedRankT(2, knots=0).fit(BASE.select([0, 1]))


def test_constant_copied_and_single_curves(model):
    with pytest.raises(brt.DataError, match="constant"):
        model.fit(with_values(BASE, np.full(720, 3.0)))
    with pytest.raises(brt.DataError, match="collapses.*constant, copied"):
        model.fit(with_values(BASE, np.repeat(np.arange(60.0), 12)))
    with pytest.raises(brt.DataError, match="collapses"), pytest.warns(brt.DataWarning, match="copies"):
        model.fit(brt.Curves.from_matrix([GRID**2] * 20, GRID))
    with pytest.warns(brt.DataWarning, match="copies"):
        times, values = as_lists(BASE)
        model.replace(n_components=0).fit(brt.Curves.from_lists([times[0]] * 20, [values[0]] * 20))
    with pytest.raises(brt.DataError, match="single curve"):
        model.fit(BASE.select([0]))


def test_times_outside_the_domain(model, result):
    with pytest.raises(brt.DataError, match=r"1.5, outside the domain \[0, 1\]"):
        result.predict(times=[0.5, 1.5])
    with pytest.raises(brt.DataError, match="Curve 'late' has time 2"):
        result.outliers(brt.Curves.from_lists([[0.5, 2]], [[0, 0]], ["late"]))
    with pytest.raises(brt.DataError, match="outside the domain"):
        model.replace(domain=(0, 0.5)).fit(BASE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"knots": 10**9}, "limit of 500"),
        ({"knots": range(10**9)}, "limit of 500"),
        ({"n_components": 10**6}, "limit of 30"),
        ({"n_components": 2.5}, "whole number"),
        ({"n_components": "BIC"}, "'bic', 'aic', 'cv'"),
        ({"n_components": 30, "knots": 500}, "Spline coefficients"),
        ({"nu": 0}, "positive"),
        ({"nu": math.nan}, "positive"),
        ({"degree": 0}, "from 1"),
        ({"knots": [0.5, 0.5]}, "distinct"),
        ({"knots": [0.5, 7]}, "strictly between"),
        ({"domain": (1, 0)}, "start before"),
        ({"smoothing": -1}, "from 0 up"),
        ({"n_components": 2, "smoothing": [1, 1]}, "needs 3"),
        ({"degree": 1, "smoothing": 1}, "degree=2"),
        ({"tails": "both"}, "'joint', 'separate'"),
    ],
    ids=str,
)
def test_bad_settings(settings, message):
    with pytest.raises(brt.DataError, match=message):
        brt.ReducedRankT(**settings).fit(BASE)


def test_large_requests_are_refused_before_allocating(model, fit):
    for request in (
        lambda: fit.mean(range(10**10)),
        lambda: fit.grid(10**10),
        lambda: fit.covariance(*[np.linspace(0, 1, 10**5)] * 2),
        lambda: model.sample(BASE, draws=10**6, chains=200),
    ):
        with pytest.raises(brt.DataError, match="limit"):
            request()


def test_specifications_and_results_are_immutable(model, fit):
    for target, name in ((model, "nu"), (fit, "run_time")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(target, name, 3)
    table = fit.selection
    table.loc[:, "bic"] = 0.0
    assert fit.bic > 0
    assert_allclose(model.replace(nu=1).fit(fit.curves).eigenvalues, fit.eigenvalues)
    assert model.replace(nu=1) == model


def test_a_warning_of_a_fit_points_at_the_callers_line():
    with pytest.warns(brt.FitWarning) as caught:
        brt.ReducedRankT().fit(brt.datasets.pbc())
    assert {warning.filename for warning in caught} == {__file__}
