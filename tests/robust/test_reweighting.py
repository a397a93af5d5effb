import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.studies.paper import PAPER_MODEL
from bayes_rrt.studies.runner import component_error, mean_error
from tests.helpers import GRID


@pytest.mark.parametrize(("symmetric", "error", "limit"), [(False, mean_error, 0.25), (True, component_error, 0.5)])
def test_outliers_inside_the_component_space_are_resisted(symmetric, error, limit):
    plain, robust, found = [], [], []
    for seed in range(25):
        sample = brt.simulate(contamination="endogenous", fraction=0.2, symmetric=symmetric, seed=seed)
        fit = PAPER_MODEL.fit(sample.curves, reweight=True)
        plain.append(error(PAPER_MODEL.fit(sample.curves)))
        robust.append(error(fit))
        found.append(fit.outliers().sort_index()["p_value"][sample.outlier] < 0.01)
    assert np.mean(robust) ** 0.5 < limit < 0.5 * np.mean(plain) ** 0.5
    assert np.mean(found) > 0.85


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_no_component_is_spent_on_outliers(criterion):
    sample = brt.simulate(60, contamination="exogenous", fraction=0.3, symmetric=True, seed=1)
    model = PAPER_MODEL.replace(n_components=criterion)
    fit = model.fit(sample.curves, reweight=True)
    assert fit.n_components == 2
    table = fit.outliers().sort_index()
    assert len(table) == 60
    assert table["set_aside"][sample.outlier].all()
    assert (table["weight"] == 1 - table["set_aside"]).all()
    assert not fit.influence(GRID)[sample.outlier].to_numpy().any()


@pytest.mark.parametrize("points", [2, 12])
def test_corrections_make_it_consistent(points):
    sample = brt.simulate(20_000, design="sparse", points=points, seed=2)
    fit = PAPER_MODEL.fit(sample.curves, reweight=True)
    assert fit.nu == math.inf
    assert_allclose([*fit.eigenvalues, fit.noise_variance], [1, 0.5, 0.25], rtol=0.05)
    assert 0.007 < (fit.outliers(reference="normal")["p_value"] < 0.01).mean() < 0.013


def test_it_is_deterministic_and_works_with_smoothing_bands_and_prediction():
    sample = brt.simulate(contamination="endogenous", fraction=0.2, seed=3)
    model = brt.ReducedRankT(smoothing="auto", tails="separate", domain=(0, 1))
    fit = model.fit(sample.curves, reweight=True)
    assert np.array_equal(fit.mean(GRID), model.fit(sample.curves, reweight=True).mean(GRID))
    assert mean_error(fit) < 0.3**2
    sandwich, resampled = (fit.mean_band(GRID, method=m).eval("upper - lower") for m in ("sandwich", "bootstrap"))
    assert 0.5 < sandwich.mean() / resampled.mean() < 2
    predicted, truth = fit.predict(times=GRID), sample.trajectories(GRID).ravel()
    assert ((predicted["lower"] < truth) & (truth < predicted["upper"])).mean() > 0.9


def test_separate_tails_tell_the_two_kinds_of_outlier_apart():
    fit = PAPER_MODEL.replace(tails="separate").fit(brt.simulate(seed=4).curves)
    t, noise = np.linspace(0, 1, 20), np.random.default_rng(0).normal(0, 0.5, 20)
    values = [noise + 12 * np.sin(np.pi * t), noise + 3 * np.sin(9 * np.pi * t)]
    table = fit.outliers(brt.Curves.from_lists([t, t], values, ["large", "odd"]))
    assert table["outlier"].all()
    assert table.loc["large", "score_weight"] < 0.1 < 0.5 < table.loc["large", "noise_weight"]
    assert table.loc["odd", "noise_weight"] < 0.1 < 0.5 < table.loc["odd", "score_weight"]


def test_short_curves_do_not_crowd_out_the_long_ones():
    samples = (brt.simulate(300, design="sparse", points=3, seed=[9, i]).curves for i in range(150))
    assert min(PAPER_MODEL.fit(curves, reweight=True).noise_variance for curves in samples) > 0.15


def test_reaching_the_trimming_limit_warns():
    curves = brt.simulate(contamination="burst", fraction=0.6, K=30, points=60, seed=0).curves
    with pytest.warns(brt.FitWarning, match="reached its limit"):
        PAPER_MODEL.fit(curves, reweight=True)


@pytest.mark.parametrize("how", [{}, {"nu": 3}, {"contamination": "endogenous"}, {"n": 30, "nu": 4}], ids=str)
def test_flagged_curves_are_set_aside_and_ranked_as_by_the_default_fit(how):
    for seed in range(5):
        curves = brt.simulate(seed=seed, **how).curves
        plain, robust = (PAPER_MODEL.fit(curves, reweight=reweight).outliers() for reweight in (False, True))
        assert robust.query("outlier")["set_aside"].all()
        assert set(plain.query("q_value < 0.005").index) <= set(robust.query("outlier").index)


def test_skewed_curves_are_seldom_flagged(rng):
    values = np.exp(0.6 * rng.normal(size=(300, 1)) + 0.2 * rng.normal(size=(300, 5)))
    assert (
        PAPER_MODEL.replace(knots=0)
        .fit(brt.Curves.from_matrix(values, GRID[::5]), reweight=True)
        .outliers()["outlier"]
        .mean()
        < 0.1
    )


def test_one_curve_more_changes_little():
    curves = brt.simulate(40, contamination="endogenous", K=6, seed=0).curves
    tables = [PAPER_MODEL.fit(curves.select(range(n)), reweight=True).outliers() for n in range(33, 41)]
    assert all(set(table.query("set_aside").index) >= {0, 1, 2, 3} and table["set_aside"].sum() < 7 for table in tables)


def test_a_shock_on_a_trend_is_flagged(rng):
    """Rates fall over the years, and their noise with them. In one year they double over a range of ages."""
    years, ages = np.linspace(1, -1, 64)[:, None], np.linspace(0, 1, 42)
    rates = years * (1 - ages / 2) + 0.05 * np.exp(years / 2) * rng.normal(size=(64, 42))
    rates[4] += np.log(2) * np.exp(-(((ages - 0.35) / 0.12) ** 2))
    flagged = brt.ReducedRankT().fit(brt.Curves.from_matrix(rates, ages), reweight=True).outliers().query("outlier")
    assert 4 in flagged.index and len(flagged) <= 2


@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning", "ignore::bayes_rrt.TiedEigenvaluesWarning")
@pytest.mark.parametrize(
    "changes", [{}, {"tails": "separate", "nu": "auto"}, {"noise": "varying", "mean": "arm"}], ids=str
)
def test_the_reweighted_posterior_goes_with_the_reweighted_fit(changes, tmp_path):
    sample = brt.simulate(contamination="endogenous", fraction=0.2, seed=0)
    model, curves = PAPER_MODEL.replace(**changes), sample.curves.with_covariates({"arm": np.arange(100) % 2})
    fit = model.fit(curves, reweight=True)
    posterior = model.sample(curves, 400, 2, 0, tune=200, reweight=True, progressbar=False)
    ours, theirs = posterior.mean_band(GRID), fit.mean_band(GRID)
    assert ((ours - theirs).abs().max(axis=1) < 0.2 * theirs.eval("upper - lower")).all()
    variances = fit.variances()["scatter"]
    assert variances.between(*posterior.variances()[["scatter_lower", "scatter_upper"]].T.values).all()
    posterior.save(tmp_path / "posterior.nc")
    for result in (posterior, brt.load(tmp_path / "posterior.nc")):
        table, kept = result.outliers().sort_index(), ~fit.outliers().sort_index()["set_aside"]
        assert result.nu == math.inf and (table["weight"] == kept).all() and table["outlier"][sample.outlier].all()
        assert len(result.scores()) == 100 and len(result.loo()) == kept.sum() and "set aside" in str(result)
        for groups in (result.idata, result.to_arviz(prior=False)):
            assert groups["log_likelihood"].sizes["curve"] == groups["observed_data"].sizes["curve"] == kept.sum()
    assert posterior.outliers(brt.simulate(20, seed=1).curves.with_covariates({"arm": [0] * 20}))["set_aside"].sum() < 3
    assert all(ax.has_data() for ax in brt.compare(fit, posterior).plot().axes)
    assert posterior.plot.overview().axes and posterior.plot.weights().has_data()


def test_a_reweighted_posterior_needs_a_reweighted_start(model, curves, fit):
    with pytest.raises(brt.DataError, match="start must be a reweighted fit"):
        model.sample(curves, start=fit, reweight=True)


@pytest.mark.parametrize(("flags", "nu"), [(["--bayes-reweighted"], math.inf), (["--bayes", "--reweight"], 1)])
def test_the_command_samples_either_posterior(flags, nu, tmp_path):
    run = ["--components", "1", "--knots", "2", "--draws", "50", "--tune", "50", "--chains", "2"]
    assert main(["fit", "--example", "elnino", *flags, *run, "--out", str(tmp_path / "a")]) == 0
    assert brt.load(tmp_path / "a/fit.nc").nu == nu


def test_too_few_curves_to_trim():
    with pytest.raises(brt.DataError, match="at least 10 curves"):
        PAPER_MODEL.fit(brt.simulate(6, seed=0).curves, reweight=True)
