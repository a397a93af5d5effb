import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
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


def test_too_few_curves_to_trim():
    with pytest.raises(brt.DataError, match="at least 10 curves"):
        PAPER_MODEL.fit(brt.simulate(6, seed=0).curves, reweight=True)
