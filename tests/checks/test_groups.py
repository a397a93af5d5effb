import numpy as np
import pytest

import bayes_rrt as brt

AGES = np.arange(8, 19.1, 0.5)


def heights(rng, timing_sd):
    spurt = rng.normal(13.5, timing_sd, (60, 1))
    typical = 128 + 3 * (AGES - 8) + 16 / (1 + np.exp(-1.2 * (AGES - spurt)))
    values = typical * rng.normal(1, 0.04, (60, 1)) + rng.normal(0, 2, (60, 1)) + rng.normal(0, 0.15, (60, len(AGES)))
    return brt.Curves.from_matrix(values, AGES)


@pytest.mark.parametrize("reweight", [False, True])
def test_curves_that_differ_in_timing_get_a_finding_and_not_flags(rng, reweight):
    fit = brt.ReducedRankT().fit(heights(rng, 1.0), reweight=reweight)
    assert "curves differ in timing" in fit.diagnostics().table.index
    assert fit.outliers()["outlier"].sum() <= 2
    assert "the score distance is not tested" in fit.summary()


def test_curves_that_differ_only_in_size_do_not(rng):
    assert "curves differ in timing" not in brt.ReducedRankT().fit(heights(rng, 0.0)).diagnostics().table.index


def test_a_third_of_the_curves_are_a_group_and_not_outliers(model):
    sample = brt.simulate(150, contamination="endogenous", fraction=1 / 3, K=8, seed=0)
    plain, robust = model.fit(sample.curves), model.fit(sample.curves, reweight=True)
    assert plain.outliers()["outlier"].mean() < 0.05
    assert robust.outliers().sort_index()["set_aside"][sample.outlier].all()
    for fit in (plain, robust):
        share = fit.diagnostics().table.loc["second group", "evidence"].split("%")[0]
        assert 33 <= int(share) <= 35


def test_a_group_too_large_to_flag_is_still_set_aside(model):
    sample = brt.simulate(150, contamination="endogenous", fraction=0.37, K=8, seed=0)
    table = model.fit(sample.curves, reweight=True).outliers().sort_index()
    assert table["set_aside"][sample.outlier].all() and table["outlier"].mean() < 0.05


@pytest.mark.parametrize("how", [{}, {"nu": 3}, {"contamination": "exogenous"}], ids=str)
def test_tails_and_a_few_outliers_are_no_group(model, how):
    for seed in range(5):
        assert "second group" not in model.fit(brt.simulate(150, seed=seed, **how).curves).diagnostics().table.index
