import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.bayes.stacks import arviz
from bayes_rrt.studies.runner import covered
from tests.helpers import GRID, drawn_axes, rms, with_values

az = arviz()
QUIET = {"seed": 1, "progressbar": False}
short_runs = pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pbc", "elnino"])
@pytest.mark.filterwarnings("ignore:The mean at time")  # of PBC, whose sicker patients drop out
def test_default_sampling_is_clean_on_real_data(name):
    curves, model = getattr(brt.datasets, name)(), brt.ReducedRankT()
    posterior, fit = model.sample(curves, **QUIET), model.fit(curves)
    report = posterior.diagnostics()
    assert report.ok and report.divergences == 0
    assert set(report.table.index) == {"mean", "components", "eigenvalues", "noise_variance", "weight", "scores"}
    assert report.table["r_hat"].max() < 1.01 and report.table["ess_bulk"].min() > 400
    assert covered(posterior.mean_band(fit.grid()), fit.mean(fit.grid())).all()
    assert posterior.noise_variance == pytest.approx(fit.noise_variance, rel=0.15)


def test_arviz_takes_idata_as_it_is(posterior):
    idata = posterior.idata
    dims = {name: variable.dims[2:] for name, variable in idata.posterior.data_vars.items()}
    assert dims == {
        "mean": ("time",),
        "components": ("time", "component"),
        "eigenvalues": ("component",),
        "noise_variance": (),
        "weight": ("curve",),
        "scores": ("curve", "component"),
    }
    summary = az.summary(idata, var_names=["eigenvalues"], round_to=8)
    ours = posterior.diagnostics().table.loc["eigenvalues"]
    assert_allclose([ours["r_hat"], ours["ess_bulk"]], [summary["r_hat"].max(), summary["ess_bulk"].min()], rtol=1e-6)
    az.plot_trace(idata, var_names=["noise_variance"])
    assert_allclose(drawn_axes()[-1].lines[0].get_ydata(), idata.posterior["noise_variance"][0])
    assert_allclose(idata.posterior["eigenvalues"].median(("chain", "draw")), posterior.eigenvalues)
    assert_allclose(idata.posterior["mean"].mean(("chain", "draw")), posterior.mean(idata.posterior["time"].values))


@short_runs
def test_loo_is_by_curve_and_prefers_two_components():
    curves = brt.simulate(seed=1).curves
    runs = {f"d={d}": brt.ReducedRankT(d, knots=5).sample(curves, 400, 2, **QUIET, tune=200) for d in (1, 2)}
    assert az.compare({name: run.idata for name, run in runs.items()}).index[0] == "d=2"
    table, fit = runs["d=2"].loo(), brt.ReducedRankT(2, knots=5).fit(curves)
    assert sorted(table.index) == list(range(100))
    assert table["pareto_k"].is_monotonic_decreasing
    assert table["elpd"].sum() == pytest.approx(-fit.aic / 2, abs=10)


def test_weights_and_outlier_probabilities(posterior, sample):
    table, drawn = posterior.outliers().sort_index(), posterior.idata.posterior["weight"].values.reshape(-1, 60)
    assert_allclose(table["weight"], drawn.mean(axis=0), rtol=0.08)
    inside = (table["weight_lower"].values < drawn) & (drawn < table["weight_upper"].values)
    assert_allclose(inside.mean(axis=0), 0.95, atol=0.025)
    assert table["outlier_probability"][sample.outlier].min() > 0.9


@short_runs
def test_outlier_probability_is_comparable_between_lengths():
    model = brt.ReducedRankT(2, knots=5, domain=(0, 1))
    posterior = model.sample(brt.simulate(400, seed=2).curves, 100, 2, **QUIET, tune=100, curve_draws=0)
    for points in (1, 4, 40):
        new = brt.simulate(2500, points=points, seed=points).curves
        assert 0.003 < posterior.outliers(new, reference="normal")["outlier_probability"].mean() < 0.03
        assert 0.02 < (posterior.outliers(new)["p_value"] < 0.05).mean() < 0.08


def test_trajectory_bands_match_the_stored_draws(posterior):
    draws = posterior.idata.posterior
    paths = draws["mean"] + (draws["components"] * draws["scores"].sel(curve=20)).sum("component")
    band = posterior.predict(posterior.curves.select([20]), draws["time"].values)
    assert_allclose(
        ((paths > band["lower"].values) & (paths < band["upper"].values)).mean(("chain", "draw")), 0.95, atol=0.025
    )
    joint = posterior.mean_band(draws["time"].values, simultaneous=True)
    inside = ((draws["mean"] > joint["lower"].values) & (draws["mean"] < joint["upper"].values)).all("time")
    assert 0.94 < inside.mean() < 0.97


@short_runs
def test_a_seed_reproduces_the_draws_and_units_change_nothing(model, curves):
    first, again, other = (model.sample(curves, 50, 2, seed, tune=50, progressbar=False) for seed in (5, 5, 6))
    assert_array_equal(first.idata.posterior["weight"], again.idata.posterior["weight"])
    assert not np.array_equal(first.idata.posterior["weight"], other.idata.posterior["weight"])
    scaled = model.sample(with_values(curves, 1024 * curves.values), 50, 2, 5, tune=50, progressbar=False)
    assert_allclose(scaled.mean(GRID), 1024 * first.mean(GRID))


@pytest.mark.parametrize(
    "changes",
    [
        {"nu": math.inf},
        {"nu": "auto"},
        {"n_components": 0},
        {"periodic": True, "knots": 5},
        {"smoothing": 0.01, "knots": 8},
        {"smoothing": (0.01, 0.001, 0.003)},
        {"smoothing": "auto", "knots": 12},
        pytest.param({"tails": "separate"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_option_means_the_same_as_under_fit(model, changes):
    base = brt.simulate(points=12, nu=5, seed=3).curves
    curves, model = with_values(base, base.values + np.cos(2 * np.pi * base.times)), model.replace(**changes)
    posterior, fit = model.sample(curves, 600, **QUIET, tune=300), model.fit(curves)
    assert rms(posterior.mean(GRID) - fit.mean(GRID)) < 0.05
    assert_allclose(posterior.components(GRID), fit.components(GRID), atol=0.2)
    assert posterior.nu == pytest.approx(fit.nu, rel=0.25)
    # On the variance scale: a penalty also shrinks the scale that EM's scatter parameters have in common.
    assert_allclose(posterior.variances()["variance"], fit.variances()["variance"], rtol=0.15)
    assert np.isfinite(posterior.outliers().drop(columns="reason").to_numpy(dtype=float)).all()


@short_runs
def test_sampling_can_start_from_a_reweighted_fit(model):
    sample = brt.simulate(60, contamination="exogenous", fraction=0.2, symmetric=True, seed=4)
    model = model.replace(n_components="bic")
    start = model.fit(sample.curves, reweight=True)
    posterior = model.sample(sample.curves, 200, 2, **QUIET, start=start)
    assert (posterior.n_components, posterior.nu) == (2, 1)
    assert set(posterior.outliers().index[:12]) == set(range(12))
    with pytest.raises(brt.DataError, match="same curves"):
        model.replace(knots=4).sample(sample.curves, start=start)


@short_runs
def test_per_curve_draws_can_be_thinned_or_left_out(model, curves):
    thinned, bare = (model.sample(curves, 100, 2, **QUIET, tune=50, curve_draws=kept) for kept in (25, 0))
    assert (
        thinned.idata.curve_posterior["weight"].shape == thinned.idata.log_likelihood["observed"].shape == (2, 25, 60)
    )
    assert len(thinned.loo()) == 60
    assert "weight" not in bare.idata.posterior
    pd.testing.assert_frame_equal(thinned.outliers(), bare.outliers())
    with pytest.raises(brt.DataError, match="curve_draws"):
        bare.loo()


def test_bad_runs_are_named(model, curves, posterior):
    with pytest.warns(brt.SamplingWarning, match="Raise draws"):
        model.sample(curves, 30, 1, **QUIET, tune=30)
    tree = posterior._tree.copy(deep=True)
    tree["posterior"]["mean"].values[0] += 3
    tree["sample_stats"]["diverging"].values[0, :2] = True
    tree["sample_stats"]["energy"].values[1] = np.arange(1000)
    with pytest.warns(brt.SamplingWarning, match="different modes.*2 draws diverged.*target_accept.*BFMI"):
        replace(posterior, _tree=tree)._warn_of_doubts()


def test_tied_eigenvalues_warn(model):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    values = np.c_[np.cos(angles), np.sin(angles)] @ np.sin(np.pi * np.outer([1, 2], GRID))
    curves = brt.Curves.from_matrix(values + np.random.default_rng(0).normal(0, 0.1, values.shape), GRID)
    with pytest.warns(brt.BayesRRTWarning) as caught:
        model.sample(curves, 300, 2, **QUIET)
    assert brt.TiedEigenvaluesWarning in {warning.category for warning in caught}


@short_runs
def test_priors_can_be_replaced_and_drawn_from(model, curves, fit):
    priors = brt.Priors(mean_sd=1e-3, loading_sd=1e-6, center=7, scale=1, noise_sd=1, noise_scale=2)
    assert "Normal(center, 0.001 × scale)" in str(priors) and "center = 7" in str(priors)
    tight = model.replace(priors=priors, nu=math.inf)
    replicates = tight.prior_predictive(curves, 300, seed=0)
    assert_array_equal(replicates[0].times, curves.times)
    assert stats.kstest([rms(r.values - 7) for r in replicates], stats.halfnorm(scale=2).cdf).pvalue > 0.01
    with pytest.warns(brt.FitWarning, match="prior standard deviations"):
        assert_allclose(tight.replace(n_components=1).sample(curves, 100, 2, **QUIET).mean(GRID), 7, atol=0.01)
    with pytest.raises(brt.DataError, match="positive"):
        brt.Priors(noise_sd=0)


@short_runs
def test_a_nearly_balanced_component_has_the_sign_of_the_em_fit(model):
    """The second component is orthogonal to the sign rule's contrast, which is then decided by noise."""
    shapes = np.stack([0.5 + GRID, np.cos(2 * np.pi * GRID)])
    for seed in range(8):
        rng = np.random.default_rng(seed)
        curves = brt.Curves.from_matrix(rng.normal(0, [3, 1], (60, 2)) @ shapes + rng.normal(0, 0.3, (60, 21)), GRID)
        posterior, fit = model.sample(curves, 50, 2, **QUIET, tune=50), model.fit(curves)
        assert (np.sum(posterior.components(GRID) * fit.components(GRID), axis=0) > 0).all()
