import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_rrt as brt
from bayes_rrt.checks.functions import negative_range
from bayes_rrt.cli import main
from bayes_rrt.em.sandwich import theorem_2_covariance
from bayes_rrt.sklearn import RobustFPCA
from tests.bayes.test_graph import INTERPRETED, evaluate
from tests.helpers import GRID, differences, with_values

MODEL = brt.ReducedRankT(2, knots=3, domain=(0, 1))
AUTO = brt.ReducedRankT(transform="auto")
BASE = brt.simulate(80, points=10, seed=0).curves
POSITIVE = with_values(BASE, np.exp(BASE.values / 2 + BASE.times))
BY_HAND = {
    "log": ({"transform": "log"}, np.log),
    "sqrt": ({"transform": "sqrt"}, np.sqrt),
    "power": ({"transform": -0.2}, lambda x: special.boxcox(x, -0.2)),
    "logit": ({"transform": "logit", "bounds": (0, 100)}, lambda x: special.logit(x / 100)),
}


@pytest.fixture(scope="module", params=BY_HAND)
def pair(request):
    settings, forward = BY_HAND[request.param]
    return MODEL.replace(**settings).fit(POSITIVE), MODEL.fit(with_values(POSITIVE, forward(POSITIVE.values))), forward


@pytest.mark.filterwarnings("ignore:.*reach below zero")
def test_a_fixed_transform_is_the_fit_to_values_transformed_by_hand(pair):
    fit, by_hand, forward = pair
    x = POSITIVE.values
    assert_allclose([fit.transform.forward(x), forward(fit.transform.inverse(forward(x)))], [forward(x)] * 2, atol=1e-9)
    jacobian = np.log((forward(x * (1 + 1e-6)) - forward(x * (1 - 1e-6))) / (2e-6 * x)).sum()
    assert (fit.log_likelihood, fit.bic) == pytest.approx(
        (by_hand.log_likelihood + jacobian, by_hand.bic - 2 * jacobian)
    )
    for call in (brt.Fit.outliers, brt.Fit.scores, brt.Fit.variances):
        pd.testing.assert_frame_equal(call(fit), call(by_hand), rtol=1e-4, atol=1e-6)
    columns = ["estimate", "lower", "upper"]
    for call in (lambda f, **k: f.mean_band(GRID, **k), lambda f, **k: f.predict(noise=True, **k)[columns]):
        assert_allclose(call(fit, scale="model"), call(by_hand), atol=1e-5)
        assert_allclose(call(fit), fit.transform.inverse(call(by_hand)), rtol=1e-4, atol=1e-6)
    assert_allclose(forward(fit.mean(GRID)), by_hand.mean(GRID), atol=1e-5)
    assert_allclose(fit.residuals().eval("estimate + residual"), x)
    assert_allclose(*(f.point_outliers().sort_index()["z"] for f in (fit, by_hand)), atol=1e-4)
    assert_allclose(
        fit.point_outliers()["expected"], fit.transform.inverse(by_hand.point_outliers()["expected"]), rtol=1e-4
    )


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_are_in_the_datas_units(pair, order):
    fit, t, step, one = pair[0], np.array([0.1, 0.4, 0.9]), 1e-5, POSITIVE.select([3])
    for call in (lambda t, k: fit.mean(t, k), lambda t, k: fit.predict(one, t, derivative=k)["estimate"]):
        assert_allclose(call(t, order), (call(t + step, order - 1) - call(t - step, order - 1)) / (2 * step), rtol=1e-5)

    def mean_at(flat):
        return replace(fit, _estimate=replace(fit._estimate, parameters=fit._parameters.at(flat))).mean(t, order)

    slopes = differences(mean_at, fit._parameters.flat())
    covariance = theorem_2_covariance(*fit._estimate.maximum(fit._problem))
    reach = stats.t.ppf(0.975, 79) * np.sqrt(np.diag(slopes.T @ covariance @ slopes))
    assert_allclose(fit.mean_band(t, derivative=order, method="paper").eval("upper - estimate"), reach, rtol=1e-5)
    with pytest.raises(brt.DataError, match="scale='model'"):
        fit.mean(t, 3)


def test_it_is_described_plotted_and_saved(pair, tmp_path):
    fit, scale = pair[0], str(pair[0].transform).replace("x", "value")
    assert scale in fit.summary() and "in the data's units" in fit.summary()
    assert scale in fit.plot.components().get_ylabel() and fit.plot.mean().get_ylabel() == "value"
    above, mean, below = (line.get_ydata() for line in fit.plot.modes().lines)
    assert_allclose(mean, fit.mean(fit.grid(201)))
    assert_allclose(
        fit.transform.forward(above) + fit.transform.forward(below), 2 * fit.transform.forward(mean), atol=1e-9
    )
    assert min(line.get_ydata().min() for line in fit.plot.curve(3).lines) >= 0
    fit.save(tmp_path / "fit.nc")
    loaded = brt.load(tmp_path / "fit.nc")
    assert loaded.transform == fit.transform and loaded.predict().equals(fit.predict())


def test_influence_and_known_errors_follow_the_slope():
    model = MODEL.replace(transform="log")
    fit = model.fit(replace(POSITIVE, errors=0.1 * POSITIVE.values))
    by_hand = MODEL.fit(replace(POSITIVE, values=np.log(POSITIVE.values), errors=np.full(800, 0.1)))
    assert fit.noise_variance == pytest.approx(by_hand.noise_variance)
    assert_allclose(fit.influence(GRID), by_hand.influence(GRID) * fit.mean(GRID), atol=1e-4)


@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning")
def test_a_posterior_is_that_of_the_transformed_values():
    model, logged = MODEL.replace(transform="log"), with_values(POSITIVE, np.log(POSITIVE.values))
    ours, by_hand = (m.sample(c, 50, 2, 1, tune=50, progressbar=False) for m, c in ((model, POSITIVE), (MODEL, logged)))
    assert_allclose(ours.mean_band(GRID), np.exp(by_hand.mean_band(GRID)))
    assert_allclose(ours.idata.posterior["mean"], np.exp(by_hand.idata.posterior["mean"]))
    assert ours.loo()["elpd"].sum() == pytest.approx(by_hand.loo()["elpd"].sum() - logged.values.sum())
    assert_allclose(ours.predictive(1)[0].values, np.exp(by_hand.predictive(1)[0].values))
    graphs = model.build(POSITIVE, "none"), MODEL.build(logged, "none")
    found = [graph.compile_logp(**INTERPRETED)(graph.initial_point()) for graph in graphs]
    assert found[0] == pytest.approx(found[1] - logged.values.sum())
    assert_allclose(
        *(f(evaluate(g, ["mean"], g.initial_point())) for f, g in zip((np.log, np.array), graphs, strict=True))
    )
    with pytest.raises(brt.DataError, match="this model's transform"):
        MODEL.sample(POSITIVE, start=model.fit(POSITIVE))


@pytest.mark.parametrize(
    ("values", "chosen"),
    [
        (np.exp(BASE.values), "log(x)"),
        ((BASE.values + 3).clip(0) ** 2, "sqrt(x)"),
        (BASE.values + 30, "none"),
        (BASE.values, "none"),
    ],
    ids=["log-normal", "squares with zeros", "Normal", "of either sign"],
)
@pytest.mark.parametrize("spoiled", [False, True])
def test_auto_finds_the_scale_whatever_a_few_outliers_do(values, chosen, spoiled):
    fit = AUTO.fit(with_values(BASE, values * np.where(spoiled & (np.arange(800) % 200 == 7), 20, 1)))
    assert str(fit.transform) == chosen and math.isfinite(fit.log_likelihood)
    assert chosen.replace("(x)", "(value)") + ", " in fit.summary()


def test_auto_takes_a_shifted_logarithm_of_values_with_zeros():
    fit = AUTO.fit(with_values(BASE, np.exp(1.5 * BASE.values + 3).round()), reweight=True)
    assert str(fit.transform) == "log(x + 0.5)" and fit.predict(noise=True)["lower"].min() == 0


def test_impossible_forecasts_are_a_warning_and_a_finding():
    fit = MODEL.fit(POSITIVE)
    with pytest.warns(brt.FitWarning, match=r"\d+ of the 800 intervals reach below zero.*transform="):
        fit.predict(noise=True)
    cures = fit.diagnostics().table["cure"]
    assert cures[cures.str.contains("transform=")].index.tolist() == ["skew"]  # which explains the impossible values
    assert "transform='log'" in next(negative_range(fit._problem, fit._parameters)).cure


@pytest.mark.parametrize(
    ("settings", "value", "message"),
    [
        ({"transform": "log"}, 0, "Curve 1 has the value 0 at time.*transform='sqrt'"),
        ({"transform": "sqrt"}, -2, "Curve 1 has the value -2.*Add a constant"),
        ({"transform": "logit", "bounds": (0, 100)}, 100, "Curve 1 has the value 100.*bounds="),
        ({"transform": "exp"}, 1, "'log', 'sqrt', 'logit', 'auto'"),
        ({"transform": "log", "bounds": (0, 1)}, 1, "goes with transform='logit'"),
        ({"transform": "logit", "bounds": (1, 0)}, 1, "rising pair"),
    ],
    ids=str,
)
def test_what_cannot_be_transformed_is_named(settings, value, message):
    with pytest.raises(brt.DataError, match=message):
        MODEL.replace(**settings).fit(with_values(POSITIVE, np.where(np.arange(800) == 12, value, POSITIVE.values)))


def test_the_transformer_and_the_command(tmp_path):
    matrix = np.exp(brt.simulate(50, design="fixed", seed=0).curves.values.reshape(50, 20))
    ours, by_hand = RobustFPCA(2, value_transform="log").fit(matrix), RobustFPCA(2).fit(np.log(matrix))
    assert_allclose(ours.inverse_transform([[1, 2]]), np.exp(by_hand.inverse_transform([[1, 2]])))
    assert ours.score(matrix) == pytest.approx(by_hand.score(np.log(matrix)) - np.log(matrix).sum() / 50)

    POSITIVE.to_frame().to_csv(path := tmp_path / "rows.csv")
    flags = ["--id", "id", "--time", "time", "--value", "value", "--transform", "logit", "--bounds", "0", "100"]
    assert main(["fit", str(path), *flags, "--limits", "0.7", "none", "--out", str(tmp_path / "a")]) == 0
    assert main(["score", str(tmp_path / "a"), str(path), "--out", str(tmp_path / "b")]) == 0
    points = [pd.read_csv(tmp_path / folder / "points.csv").sort_values(["id", "time"]) for folder in "ab"]
    assert points[0]["censored"].sum() == (POSITIVE.values <= 0.7).sum()
    assert_allclose(points[1]["expected"], points[0]["expected"])
    assert_allclose(pd.read_csv(tmp_path / "a/mean.csv")["estimate"][[0, 100]], [1, math.e], rtol=0.15)
