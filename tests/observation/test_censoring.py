import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import optimize, stats

import bayes_rrt as brt
from bayes_rrt.core.latents import latents
from bayes_rrt.core.settings import tails_of
from bayes_rrt.kernels.propagation import ROUGH
from bayes_rrt.observation.family import Family
from bayes_rrt.sklearn import RobustFPCA
from bayes_rrt.studies.runner import covered
from tests import dense
from tests.bayes.test_graph import INTERPRETED, evaluate
from tests.helpers import GRID, rms, with_values

MODEL = brt.ReducedRankT(2, knots=3, domain=(0, 1))
LINES = brt.ReducedRankT(1, knots=0, degree=1, domain=(0, 1))
WHOLE = brt.simulate(100, points=10, seed=0).curves


def limited(curves, low=-0.6, high=None, **options):
    return brt.Curves.from_frame(curves.to_frame(), limits=(low, high), **options)


def intercepts(n=25):
    """Censored on both sides, and some curves throughout."""
    rng = np.random.default_rng(1)
    values = rng.normal(size=(n, 1)) + np.linspace(0, 1, 5) + rng.normal(0, 0.5, (n, 5))
    return brt.Curves.from_matrix(values, np.linspace(0, 1, 5), limits=(0, 2))


CENSORED = limited(WHOLE)


@pytest.fixture(scope="module")
def fitted():
    return MODEL.fit(CENSORED)


@pytest.mark.parametrize(("nu", "tails"), [(math.inf, "joint"), (1, "joint"), (4, "joint"), (4, "separate")])
def test_each_curves_likelihood_matches_quadrature(nu, tails):
    curves = intercepts()
    assert np.add.reduceat(curves.censored, curves.offsets[:-1]).max() == 5
    fit = LINES.replace(nu=nu, tails=tails).fit(curves)
    expected = dense.censored_log_densities(dense.Model.of(fit, 1), curves, tails == "separate")
    # Of two weights, only their common scale is integrated over, which shows in curves that are censored throughout.
    assert_allclose(fit._problem.log_densities(fit._parameters), expected, atol=0.06 if tails == "joint" else 0.2)
    assert fit.log_likelihood == pytest.approx(expected.sum(), abs=0.3)
    moved, tails = fit._parameters.rescaled(1.5, 0.8), tails_of(fit._problem.settings)
    rough = fit._problem.at(moved, rule=ROUGH)
    found = latents(rough.statistics, moved, tails).log_density + rough.log_jacobians
    assert_allclose(found, fit._problem.log_densities(moved), atol=0.003)


def test_so_it_does_with_two_components(fitted):
    some = CENSORED.select(range(8))
    expected = dense.censored_log_densities(dense.Model.of(fitted), some)
    assert_allclose(fitted._on(some).log_densities(fitted._parameters), expected, atol=0.06)


@pytest.mark.parametrize("nu", [math.inf, 4])
def test_the_fit_is_close_to_the_exact_maximum(nu):
    curves = intercepts()
    start = dense.Model.of(LINES.replace(nu=nu).fit(curves), 1)

    def loss(x):
        moved = replace(
            start, theta=start.theta + x[0], xi=start.xi * math.exp(x[1]), sigma2=start.sigma2 * math.exp(x[2])
        )
        return -dense.censored_log_densities(moved, curves).sum()

    assert_allclose(optimize.minimize(loss, np.zeros(3), tol=1e-2).x, 0, atol=0.03)


def test_it_recovers_what_the_limit_hides(fitted):
    whole = MODEL.fit(WHOLE)
    assert fitted.converged and rms(fitted.mean(GRID) - whole.mean(GRID)) < 0.06
    assert_allclose(fitted.variances()["variance"], whole.variances()["variance"], rtol=0.15)
    assert "below a limit" in fitted.summary() and fitted.diagnostics().ok


def test_an_upper_limit_is_the_mirror_image(fitted):
    mirrored = MODEL.fit(limited(with_values(WHOLE, -WHOLE.values), None, 0.6))
    assert_allclose(mirrored.mean(GRID), -fitted.mean(GRID), atol=1e-5)
    assert_allclose(mirrored.outliers()["p_value"], fitted.outliers()["p_value"], rtol=1e-3)


def test_limits_that_nothing_reaches_change_nothing():
    assert MODEL.fit(limited(WHOLE, -99)).outliers().equals(MODEL.fit(WHOLE).outliers())
    with pytest.raises(brt.DataError, match="Every value is censored"):
        MODEL.fit(limited(WHOLE, 99))


def test_curves_of_one_point_get_a_mean():
    with pytest.warns(brt.FitWarning, match="every curve has one point"):
        fit = brt.ReducedRankT(nu=math.inf).fit(limited(brt.simulate(400, points=1, seed=0).curves))
    assert covered(fit.mean_band(fit.grid(), simultaneous=True), 0).all()


def test_a_stretch_that_is_all_censored_is_named_and_needs_smoothing():
    falling = limited(with_values(WHOLE, WHOLE.values - 14 * WHOLE.times), -7)
    fit = brt.ReducedRankT().fit(falling)
    evidence = fit.diagnostics().table.loc["thin stretch", "evidence"]
    start, stop = map(float, re.search(r"measured from time (\S+) to (\S+),", evidence).groups())
    assert 0.5 < start <= falling.times[falling.censored == 0].max() and stop > 0.99  # the mean crosses at 0.5
    assert rms(fit.mean(GRID[1:10]) + 14 * GRID[1:10]) < 0.2
    strays = pytest.warns(brt.FitWarning, match="The mean reaches.*smoothing automatic")
    with strays, pytest.warns(brt.ConvergenceWarning, match="only smoothing holds"):
        MODEL.fit(falling, max_iter=200)


def test_the_sandwich_allows_for_what_is_hidden(fitted):
    widths = [
        fitted.mean_band(GRID, method=m, n_bootstrap=100).eval("upper - lower") for m in ("sandwich", "bootstrap")
    ]
    assert widths[0].mean() == pytest.approx(widths[1].mean(), rel=0.15)
    with pytest.raises(brt.DataError, match="exact values"):
        fitted.mean_band(GRID, method="paper")


def test_a_censored_value_is_judged_as_a_range(fitted):
    times = np.linspace(0.05, 0.95, 10)
    high = 2.5 * np.sin(np.pi * times) + 0.3 * np.resize([1, -1], 10)
    frame = pd.DataFrame({"time": times, "value": high, "flag": 0})
    parts = {
        "under a limit of 50": frame.assign(value=50.0, flag=1),
        "under the usual limit": frame.assign(time=0.3 + 0.4 * times, value=-0.6, flag=1),
        "far under": frame.assign(value=-9.0, flag=1),
        "a dip": frame.assign(value=np.where(times == times[5], -3, high), flag=times == times[5]),
        "no dip": frame.assign(value=np.where(times == times[5], 9, high), flag=times == times[5]),
    }
    curves = brt.Curves.from_frame(pd.concat(parts, names=["id"]).reset_index(), censored="flag")
    for reference in ("auto", "normal"):
        table = fitted.outliers(curves, reference=reference)
        assert set(table.index[table["outlier"]]) == {"far under", "a dip"} and (table["n_obs"] == 10).all()
    assert_allclose(fitted.scores(curves).loc["under a limit of 50"], 0, atol=1e-3)
    assert (fitted.predict(curves.select("under the usual limit"))["estimate"] < -0.3).all()
    points, residuals = fitted.point_outliers(curves), fitted.residuals(curves).query("censored == 1")
    assert points.query("id == 'a dip'").iloc[0][["value", "outlier", "censored"]].tolist() == [-3, True, 1]
    assert (points.query("id == 'no dip' and censored == 1")["z"] == 0).all()
    assert (residuals["residual"] <= 0).all() and (residuals.eval("estimate + residual < value")).all()


@pytest.mark.filterwarnings("ignore:.*reach below zero")  # the limit is positive
def test_with_most_values_censored_p_values_intervals_and_variances_hold():
    samples = [brt.simulate(1000, points=10, seed=seed) for seed in (1, 2)]
    curves = [limited(sample.curves, 0.3) for sample in samples]
    fit = MODEL.fit(curves[0])
    for table in (fit.outliers(), fit.outliers(curves[1])):
        assert 0.03 < (table["p_value"] < 0.05).mean() < 0.07
    assert 0.92 < covered(fit.predict(curves[1], GRID[2:-2]), samples[1].trajectories(GRID[2:-2]).ravel()).mean() < 0.98
    assert_allclose(fit.variances()["variance"], [1, 0.5, 0.25], rtol=0.2)


@pytest.mark.parametrize(
    ("changes", "reweight"),
    [
        ({"n_components": "auto", "knots": "auto"}, False),
        ({"n_components": "auto", "knots": "auto"}, True),
        ({"n_components": "bic", "nu": "auto"}, False),
        ({"tails": "separate", "smoothing": 1e-3}, True),
        ({"smoothing": (1e-3, 1e-4, 1e-3)}, False),
        ({"noise": "varying", "robust_points": True}, False),
        ({"mean": "arm", "transform": "log"}, False),
    ],
    ids=str,
)
def test_it_combines_with_other_settings_and_is_saved(changes, reweight, tmp_path):
    model, curves = MODEL.replace(**changes), CENSORED.with_covariates({"arm": np.arange(100) % 2})
    curves = with_values(curves, np.exp(curves.values)) if model.transform else curves
    fit = model.fit(curves, reweight=reweight)
    assert fit.n_components == 2 and covered(fit.mean_band(GRID, 0.99, True, scale="model"), 0).all()
    assert_allclose(fit.noise_sd([0.3, 0.7]), 0.5, rtol=0.15)
    assert model.mean is None or fit.test()["p_value"].item() > 0.01
    fit.save(tmp_path / "fit.nc")
    for call in (brt.Fit.outliers, brt.Fit.point_outliers, brt.Fit.residuals):
        pd.testing.assert_frame_equal(call(brt.load(tmp_path / "fit.nc")), call(fit), check_exact=True)


def test_cross_validation_sees_both_components():
    scores = MODEL.replace(n_components="cv").fit(CENSORED).selection["cv"]
    assert scores[2] > scores[1] + 20 and scores.max() < scores[2] + 5


def test_plots_mark_censored_values(fitted):
    for ax in (fitted.plot.curves(), fitted.plot.residuals()):
        (marks,) = (dots for dots in ax.collections if dots.get_label() == "below a limit")
        assert_allclose(marks.get_offsets()[:, 0], CENSORED.times[CENSORED.censored == 1])
    first = CENSORED.to_frame().query("censored == 1")["id"].iloc[0]
    assert "below a limit" in fitted.plot.curve(first).get_legend_handles_labels()[1]


def test_the_transformer_takes_limits():
    whole = brt.simulate(60, design="fixed", seed=0).curves.values.reshape(60, 20)
    truth, clipped = RobustFPCA(2).fit_transform(whole), whole.clip(-1.8, 1.8)
    censored, substituted = (RobustFPCA(2, limits=limits).fit_transform(clipped) for limits in ((-1.8, 1.8), None))
    assert rms(censored - truth) < 0.5 * rms(substituted - truth)


@pytest.mark.parametrize("latent", ["none", "all"])
def test_the_graph_has_the_censored_likelihood(latent):
    curves, model = intercepts(), LINES.replace(nu=math.inf)
    graph, reference = model.build(curves, latent), dense.Model.of(model.fit(curves), 1)
    names = [variable.name for variable in graph.free_RVs]
    point = dict(zip(names, evaluate(graph, names, graph.initial_point()), strict=True))
    point["noise_sd"], natural = model.design(curves).start["noise_sd"], remove_value_transforms(graph)
    found = natural.compile_logp(natural.observed_RVs, **INTERPRETED)(point)
    censored, scale = curves.censored != 0, model.design(curves).scale
    if latent == "none":
        values = curves.values.copy()
        values[censored] -= curves.censored[censored] * scale * point["beyond_limit"]
        expected = reference.log_densities(with_values(curves, values)).sum() + censored.sum() * math.log(scale)
    else:
        means, sd = reference.splines.b(curves.times) @ reference.theta, math.sqrt(reference.sigma2)
        tails = stats.norm.logcdf(curves.censored * (curves.values - means) / sd)
        expected = np.where(censored, tails, stats.norm.logpdf(curves.values, means, sd)).sum()
    assert found == pytest.approx(expected)
    simulated = pm.draw(graph["observed"], 3, random_seed=1, **INTERPRETED)
    assert simulated.min() >= 0 and simulated.max() <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning")
def test_nuts_agrees_with_em(tmp_path):
    curves, model = with_values(intercepts(40), np.exp(intercepts(40).values)), LINES.replace(nu=4, transform="log")
    posterior, fit = model.sample(curves, 300, 2, 1, tune=200, progressbar=False), model.fit(curves)
    ours, theirs = (result.mean_band(GRID, scale="model") for result in (fit, posterior))
    assert_allclose(theirs, ours, atol=0.2 * ours.eval("upper - lower").mean())
    assert posterior.noise_variance == pytest.approx(fit.noise_variance, rel=0.15)
    assert posterior.loo()["elpd"].sum() == pytest.approx(-fit.aic / 2, abs=3)
    replicates = pd.concat(one.to_frame() for one in posterior.predictive(20))
    assert replicates["censored"].abs().mean() == pytest.approx(np.abs(curves.censored).mean(), abs=0.07)
    posterior.save(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(brt.load(tmp_path / "saved.nc").predict(), posterior.predict())


@pytest.mark.parametrize("share", [0.45, 0.499, 0.5, 0.501, 0.7, 0.89])
def test_a_pile_at_the_limit_does_not_shrink_the_prior(share):
    whole = Family().spread(WHOLE.values)
    assert 0.25 * whole < Family().spread(WHOLE.values.clip(np.quantile(WHOLE.values, share))) < whole


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning")
def test_a_posterior_with_half_the_values_censored_agrees_with_em_in_any_number_of_threads():
    curves, model = limited(WHOLE, np.median(WHOLE.values)), MODEL.replace(nu=math.inf)
    fits = [model.fit(curves, threads=threads) for threads in (1, 2)]
    one, two = (model.sample(curves, 150, 2, 1, tune=150, start=fit, progressbar=False) for fit in fits)
    assert [own._problem.statistics.threads for own in (one, two)] == [1, 2]
    assert_allclose(one.eigenvalues, fits[0].eigenvalues, rtol=0.3)
    assert one.idata["log_likelihood"].equals(two.idata["log_likelihood"])
    assert one.idata["posterior"].equals(two.idata["posterior"])


@pytest.mark.parametrize("reweight", [False, True])
def test_many_curves_that_are_censored_throughout_bias_nothing(reweight):
    times, model = np.linspace(0, 1, 4), brt.ReducedRankT()
    for seed in (0, 9, 10, 11):
        rng = np.random.default_rng(seed)
        values = (
            rng.normal(size=(200, 1)) + (0.7 * rng.normal(size=(200, 1)) - 1) * times + rng.normal(0, 0.5, (200, 4))
        )
        curves = brt.Curves.from_matrix(values, times, limits=(-0.175, None))
        assert curves.censored.reshape(200, 4).all(axis=1).mean() > 0.3
        fit = model.fit(curves, reweight=reweight)
        assert fit.n_components >= 1 and (fit.outliers()["weight"] == 0).mean() < 0.05
        assert_allclose(fit.mean(times), -times, atol=0.4)  # three standard errors


def test_a_robust_fit_warns_if_most_curves_are_censored_throughout_and_its_cure_works():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 4)
    values = rng.normal(size=(400, 1)) - times + rng.normal(0, 0.5, (400, 4))
    curves = brt.Curves.from_matrix(values, times, limits=(0.6, None))
    with pytest.warns(brt.FitWarning, match="censored throughout.*nu=math.inf"):
        brt.ReducedRankT(1, knots=0, degree=1).fit(curves)
    fit = brt.ReducedRankT(1, knots=0, degree=1, nu=math.inf).fit(curves)
    assert covered(fit.mean_band(times), -times).all() and fit.eigenvalues == pytest.approx([1], rel=0.25)
