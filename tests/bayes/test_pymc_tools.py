"""PyMC's own calls on a built graph, and the way back from their draws."""

import datetime
import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.bayes.draws import groups_of
from tests.bayes.test_graph import INTERPRETED, evaluate, moved
from tests.helpers import GRID, differences, rms, with_values

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning", "ignore::bayes_rrt.TiedEigenvaluesWarning"),
]
CURVES = brt.simulate(24, design="sparse", points=10, nu=4, seed=2).curves
MODEL = brt.ReducedRankT(2, nu=4, knots=1, domain=(0, 1))
FORMS = ["none", "weights", "all"]
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True, scope="module")
def _interpreted():
    with pytensor.config.change_flags(**INTERPRETED):
        yield


def few_draws(graph):
    with graph:
        step = pm.NUTS(max_treedepth=3, early_max_treedepth=3)
        return pm.sample(12, tune=10, chains=2, cores=1, step=step, compute_convergence_checks=False, **QUIET)


@pytest.fixture(scope="module")
def runs():
    graphs = {latent: MODEL.build(CURVES, latent) for latent in FORMS}
    return {latent: (graph, few_draws(graph)) for latent, graph in graphs.items()}


@pytest.mark.parametrize("latent", FORMS)
def test_the_way_back_from_every_form(runs, latent, tmp_path):
    _, idata = runs[latent]
    posterior = MODEL.posterior(CURVES, idata)
    for name in {"mean", "eigenvalues", "noise_variance", "weight"} & set(idata.posterior):
        assert_allclose(posterior.idata.posterior[name], idata.posterior[name], atol=1e-9)
    assert posterior.outliers()["outlier_probability"].between(0, 1).all()
    idata.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    posterior.save(tmp_path / "saved.nc")
    for again in (MODEL.posterior(CURVES, tmp_path / "draws.nc"), brt.load(tmp_path / "saved.nc")):
        pd.testing.assert_frame_equal(again.mean_band(GRID), posterior.mean_band(GRID))


def test_draws_of_other_data_or_settings_are_refused(runs):
    _, idata = runs["weights"]
    nudged = with_values(CURVES, CURVES.values + 1e-3 * (np.arange(len(CURVES.values)) == 5))
    for model, curves, cause in [
        (MODEL, nudged, "other curves"),
        (MODEL.replace(nu=5), CURVES, "other settings"),
        (MODEL.replace(priors=brt.Priors(mean_sd=2)), CURVES, "other priors"),
    ]:
        with pytest.raises(brt.DataError, match=cause):
            model.posterior(curves, idata)
    bare = groups_of(idata)["posterior"]
    for model, curves, draws, cause in [
        (MODEL, with_values(CURVES, CURVES.values + 1), bare, "other curves"),
        (MODEL.replace(n_components=1), CURVES, bare, "shape"),
        (MODEL, CURVES, bare.drop_vars("loadings"), "no 'loadings'"),
    ]:
        with pytest.warns(brt.DataWarning, match="constant_data"), pytest.raises(brt.DataError, match=cause):
            model.posterior(curves, draws)
    with pytest.raises(brt.DataError, match="approximation.sample"):
        MODEL.posterior(CURVES, [1, 2])


def test_an_edited_graph_comes_back():
    graph = pm.do(MODEL.build(CURVES), {"noise_sd": 0.4})
    with graph:
        pm.Potential("pinned_start", -0.5 * (graph["mean"][0] / 0.2) ** 2)
    posterior = MODEL.posterior(CURVES, few_draws(graph))
    assert posterior.noise_variance == pytest.approx((0.4 * MODEL.design(CURVES).scale) ** 2)


def test_variational_draws_come_back_with_a_warning():
    with MODEL.build(CURVES, "none"):
        idata = pm.fit(100, **QUIET).sample(50, random_seed=1)
    with pytest.warns(brt.SamplingWarning, match="pm.fit"):
        posterior = MODEL.posterior(CURVES, idata)
    assert rms(posterior.mean(GRID) - MODEL.fit(CURVES).mean(GRID)) < 0.1
    assert "1 x 50 draws" in str(posterior) and "BFMI" not in str(posterior.diagnostics())


@pytest.mark.parametrize("latent", FORMS)
def test_pymc_simulates_curves_and_draws_the_graph(runs, latent):
    graph, idata = runs[latent]
    prior = pm.sample_prior_predictive(5, model=graph, random_seed=1)
    simulated = pm.sample_posterior_predictive(idata, model=graph, **QUIET).posterior_predictive["observed"].values
    for values in (prior.prior_predictive["observed"].values, simulated, idata.observed_data["observed"].values):
        assert np.isfinite(values).sum() % len(CURVES.values) == 0 < np.nanstd(values)
    assert 0.5 < np.nanmedian(np.abs(simulated)) / np.median(np.abs(CURVES.values)) < 2
    assert "observed" in pm.model_to_graphviz(graph).source


def test_simulated_curves_follow_the_t_distribution():
    graph, start = MODEL.build(CURVES, "none"), MODEL.design(CURVES).start
    values = {"mean_coefficients": start["mean"], "loadings": start["loadings"], "noise_sd": start["noise_sd"]}
    tables = pm.draw(pm.do(graph, values)["observed"], 20, random_seed=1, **INTERPRETED)
    fit, ratios = MODEL.fit(CURVES), []
    for table in tables:
        found = fit.outliers(with_values(CURVES, table[np.isfinite(table)]), reference="normal")
        ratios += stats.f.cdf(found["distance"] / found["n_obs"], found["n_obs"], 4).tolist()
    assert stats.kstest(ratios, "uniform").pvalue > 0.01


def test_other_values_cannot_be_slipped_into_a_graph(runs):
    graph, idata = runs["none"]
    with pytest.raises(brt.DataError, match="build it again"):
        pm.observe(graph, {"observed": np.zeros(idata.observed_data["observed"].shape)}).logp()


@pytest.mark.filterwarnings("ignore:hessian will stop negating")
def test_second_derivatives_need_the_plain_form():
    model = MODEL.replace(n_components=0)  # PyTensor is slow to compile a larger Hessian
    compiled, plain = (model.build(CURVES, "none", ops=ops) for ops in ("compiled", "pytensor"))
    point = plain.initial_point()
    with pytest.raises(NotImplementedError, match="ops='pytensor'"):
        pm.find_hessian(point, model=compiled)
    assert "ops='pytensor'" in compiled.logp().dprint(file="str")  # which a backend quotes when it gives up
    slope = compiled.compile_dlogp([compiled["noise_sd"]], **INTERPRETED)
    expected = differences(lambda x: slope(point | {"noise_sd_log__": x[0]}), np.array([point["noise_sd_log__"]]))
    assert_allclose(np.abs(pm.find_hessian(point, [plain["noise_sd"]], model=plain)), np.abs(expected), rtol=1e-5)
    with pytest.raises(brt.DataError, match="latent='weights'"):
        MODEL.replace(tails="separate").build(CURVES, "none", ops="pytensor")


def test_given_priors_are_in_the_unit_of_the_values():
    given = {"mean": pm.StudentT.dist(3, mu=1, sigma=2), "loadings": pm.Uniform.dist(-0.5, 9)}
    given |= {"noise_sd": pm.Exponential.dist(2), "nu": pm.Uniform.dist(30, 40)}
    model = MODEL.replace(nu="auto", priors=brt.Priors(**given))
    graph = model.build(CURVES, "none")
    point = moved(graph)
    theta, xi, sigma, nu, mean, variance = evaluate(
        graph, ["theta", "xi", "sigma", "nu", "mean", "noise_variance"], point
    )
    assert_allclose([theta[0], theta[-1], sigma**2], [mean[0], mean[-1], variance])
    assert xi.min() > -0.5 and 30 < nu < 40
    expected = stats.t.logpdf(theta, 3, 1, 2).sum() - xi.size * math.log(9.5) - math.log(10)
    expected += stats.expon.logpdf(sigma, scale=0.5)
    assert graph.compile_logp(graph.free_RVs, jacobian=False, **INTERPRETED)(point) == pytest.approx(expected)
    assert "Exponential" in str(model.priors)
    assert len(model.prior_predictive(CURVES, 3, seed=1)) == 3


def test_sample_honours_a_given_prior_and_any_ids(tmp_path):
    ids = [datetime.date(2020, 1, 1), ("a", 1), pd.Period("2020-01"), "1", *range(1, 21)]
    curves = brt.Curves.from_frame(CURVES.to_frame().assign(id=lambda rows: [ids[i] for i in rows["id"]]))
    model = MODEL.replace(priors=brt.Priors(noise_sd=pm.LogNormal.dist(math.log(0.7), 0.005)))
    posterior = model.sample(curves, 100, 2, 1, tune=100, latent="weights", progressbar=False)
    assert posterior.noise_variance == pytest.approx(0.49, rel=0.02)
    assert set(posterior.outliers().index) == set(ids)
    draws = posterior.idata
    density = stats.lognorm.logpdf(draws.posterior["noise_variance"] ** 0.5, 0.005, scale=0.7)
    assert_allclose(draws.log_prior["noise_sd"], density, atol=1e-3)
    posterior.save(tmp_path / "saved.nc")
    with pytest.raises(brt.DataError, match="only a description.*Log[Nn]ormal"):
        brt.load(tmp_path / "saved.nc").to_arviz()


@pytest.mark.parametrize(
    ("field", "distribution", "message"),
    [
        ("mean", lambda: 3.0, "PyMC distribution"),
        ("nu", lambda: pm.Gamma.dist(2, 1), "nu='auto'"),
        ("noise_sd", lambda: pm.Normal.dist(1, 1), "negative"),
        ("mean", lambda: pm.Normal.dist(np.zeros(3)), "shape"),
        ("loadings", lambda: pm.Poisson.dist(1), "discrete"),
    ],
)
def test_unusable_priors_are_named(field, distribution, message):
    with pytest.raises(brt.DataError, match=message):
        MODEL.replace(priors=brt.Priors(**{field: distribution()})).build(CURVES)
