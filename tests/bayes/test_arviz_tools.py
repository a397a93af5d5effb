"""ArviZ's own calls on a posterior, under either generation."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_stats import psense, psense_summary
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.bayes.draws import groups_of, read_sample
from bayes_rrt.bayes.prior import log_priors, scaled_prior
from bayes_rrt.bayes.stacks import arviz
from tests.bayes.test_graph import INTERPRETED
from tests.helpers import as_lists, drawn_axes

az = arviz()
OLD = az.__version__.startswith("0.")
QUICK = {"seed": 1, "tune": 100, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning", "ignore::bayes_rrt.TiedEigenvaluesWarning")


def sensitivity(idata, group):
    if OLD:
        return az.psens(idata, component=group, var_names=["noise_variance", "mean"])["noise_variance"].item()
    return psense(idata, group=group, var_names=["noise_variance"])["noise_variance"].item()


@pytest.fixture(scope="module")
def right():
    """The model is the one that made the data."""
    return brt.ReducedRankT(2, nu=4, knots=3).sample(brt.simulate(80, points=8, nu=4, seed=1).curves, 250, **QUICK)


def test_loo_pit_is_uniform_under_the_right_model(right):
    idata = right.to_arviz()
    pit = az.loo_pit(idata, y="observed") if OLD else az.loo_pit(idata)["observed"]
    assert stats.kstest(np.asarray(pit), "uniform").pvalue > 0.01
    az.plot_loo_pit(idata, **({"y": "observed"} if OLD else {}))
    (ax,) = drawn_axes()
    assert ax.get_xlim() == pytest.approx((0, 1), abs=0.1)


@pytest.mark.parametrize("by", ["curve", "observation"])
def test_predictive_plots(right, by):
    idata = right.to_arviz(by=by, weights="fitted")
    observed, simulated = idata.observed_data["observed"], idata.posterior_predictive["observed"]
    assert simulated.dims[2:] == observed.dims == (by,)
    assert simulated.std() == pytest.approx(observed.std(), rel=0.25)
    assert idata.prior["eigenvalues"].median() > idata.posterior["eigenvalues"].median()
    if OLD:
        az.plot_ppc(idata, num_pp_samples=5)
        az.plot_ppc(idata, num_pp_samples=5, group="prior")
        az.plot_dist_comparison(idata, var_names=["noise_variance"])
    else:
        az.plot_ppc_dist(idata, num_samples=5)
        az.plot_ppc_dist(idata, num_samples=5, group="prior_predictive")
        az.plot_prior_posterior(idata, var_names=["noise_variance"])
    observed_against_posterior, observed_against_prior, *densities = drawn_axes()
    assert len(observed_against_posterior.lines) > 5 and len(observed_against_prior.lines) >= 5 and densities


def test_sensitivity_sees_a_tight_prior(right):
    model = brt.ReducedRankT(2, nu=4, knots=3, priors=brt.Priors(noise_sd=0.21))
    tight = model.sample(right.curves, 250, **QUICK)
    assert sensitivity(right.idata, "prior") < 0.05 < sensitivity(tight.idata, "prior")
    table = psense_summary(right.to_arviz(prior=False, posterior_predictive=False), var_names=["eigenvalues"])
    assert (table["prior"] < table["likelihood"]).all()


@pytest.mark.filterwarnings("ignore:The mean at time")
@pytest.mark.parametrize("smoothing", [None, "auto"])
def test_a_learned_penalty_is_no_conflict(right, smoothing):
    idata = brt.ReducedRankT(2, nu=4, smoothing=smoothing).sample(right.curves, 250, **QUICK).to_arviz(prior=False)
    assert (psense_summary(idata, var_names=["eigenvalues"])["prior"] < 0.05).all()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_has_arviz_own_pareto_k(right):
    assert_allclose(right.loo()["pareto_k"].sort_index(), az.loo(right.idata, pointwise=True).pareto_k)


@pytest.mark.parametrize("changes", [{"knots": "auto"}, {"nu": "auto", "smoothing": "auto"}], ids=str)
def test_log_prior_is_the_graphs(model, curves, changes):
    model = model.replace(**changes, tails="separate")  # under which the loadings' unit does not move with σ
    graph, fit = model.build(curves, "none"), model.fit(curves)
    groups = groups_of(pm.sample_prior_predictive(8, model=graph, random_seed=1, compile_kwargs={**INTERPRETED}))
    theirs = pm.stats.compute_log_prior(
        brt.bayes.stacks.as_idata({"posterior": groups["prior"]}), model=graph, extend_inferencedata=False
    )
    sample = read_sample(fit._problem, fit._parameters, {"posterior": groups["prior"]})
    ours = log_priors(fit._problem, scaled_prior(fit._problem, fit._parameters, fit._estimate.smoothing), sample)
    total = sum(variable.values.reshape(8, -1).sum(axis=1) for variable in theirs.data_vars.values())
    assert np.ptp(total - sum(ours.values())) < 1e-6


def test_thinned_draws_give_no_silent_nan(right):
    thinned = brt.ReducedRankT(2, nu=4, knots=3).sample(right.curves, 250, **QUICK, curve_draws=100)
    assert 0 < sensitivity(thinned.to_arviz(prior=False), "likelihood") < 1
    with pytest.raises((ValueError, IndexError)):
        sensitivity(thinned.idata, "likelihood")
    scarce = brt.ReducedRankT(2, nu=4, knots=3).sample(right.curves, 250, **QUICK, curve_draws=1)
    shared = replace(right, _tree=right._tree.copy())  # ArviZ takes its relative ESS from whatever variables there are
    shared._tree["posterior"] = scarce._tree["posterior"]
    pd.testing.assert_frame_equal(scarce.loo(), shared.loo())


def test_loo_is_on_the_log_scale_whatever_arviz_prefers(right):
    expected = right.loo()
    with az.rc_context({"stats.ic_scale": "deviance"} if "stats.ic_scale" in az.rcParams else {}):
        pd.testing.assert_frame_equal(right.loo(), expected)
    result = az.loo(right.idata)
    assert expected["elpd"].sum() == pytest.approx(result.elpd_loo if OLD else result.elpd, abs=0.1)


IDS = {
    "Int64": pd.Index(range(24), dtype="Int64"),
    "Arrow": pd.Index(list("abcdefghijklmnopqrstuvwx"), dtype="string[pyarrow]"),
    "Arrow integers": pd.Index(range(24), dtype="int64[pyarrow]"),
    "zoned": pd.date_range("2024-03-20", periods=24, tz="Europe/Berlin"),
    "dates": pd.Index(pd.date_range("2024-03-20", periods=24).date),
    "periods": pd.period_range("2020-01", periods=24, freq="M"),
    "tuples": [("site", i) for i in range(24)],
}


@pytest.mark.parametrize("kind", IDS)
def test_any_ids_suit_arviz_and_netcdf(kind, tmp_path):
    curves = brt.Curves.from_lists(*as_lists(brt.simulate(24, nu=4, seed=0).curves), ids=IDS[kind])
    posterior = brt.ReducedRankT(1, nu=4, knots=1).sample(curves, 20, 2, **QUICK)
    assert len(az.summary(posterior.idata, var_names=["weight"], kind="stats")) == 24
    if kind not in ("dates", "periods", "tuples"):  # idata keeps these as they are
        posterior.idata.to_netcdf(tmp_path / "idata.nc", engine="h5netcdf")
    posterior.to_arviz(by="observation", prior=False).to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    assert az.from_netcdf(tmp_path / "draws.nc", engine="h5netcdf").posterior.sizes["curve"] == 24
    assert set(posterior.loo().index) == set(IDS[kind])


def test_two_posteriors_compare(right):
    normal = brt.ReducedRankT(2, nu=math.inf, knots=3).sample(right.curves, 250, **QUICK)
    comparison = brt.compare(right, normal)
    assert_allclose(
        comparison.table.loc["noise variance", ["first", "second"]], [r.noise_variance for r in (right, normal)]
    )
    assert "Two posteriors" in str(comparison)
    assert [text.get_text().strip() for text in comparison.plot().axes[0].get_legend().texts] == ["first", "second"]
    assert "tails contradict nu" not in right.diagnostics().findings.table.index


def test_heavy_tails_contradict_the_normal_model():
    posterior = brt.ReducedRankT(2, nu=math.inf, knots=3).sample(brt.simulate(400, nu=4, seed=1).curves, 50, 2, **QUICK)
    assert "heavier" in posterior.diagnostics().findings.table.loc["tails contradict nu", "evidence"]


def test_short_normal_curves_contradict_cauchy_tails():
    curves, model = brt.simulate(200, design="sparse", points=3, seed=1).curves, brt.ReducedRankT(2, knots=3)
    with pytest.warns(brt.FitWarning, match="contradict nu = 1.*nu='auto'"):
        model.sample(curves, 100, 2, **QUICK)
    assert model.replace(nu="auto").sample(curves, 100, 2, **QUICK).nu > 8
