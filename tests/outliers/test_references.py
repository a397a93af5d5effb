import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.studies.detection import MODELS, contaminated, measures
from tests.helpers import as_lists, with_values

EL_NINO = [1982, 1983, 1997, 1998]
at_cap = pytest.mark.filterwarnings("ignore:The search for n_components ended at its cap")


@pytest.fixture(scope="module")
def heavy():
    return brt.simulate(300, points=15, nu=3, seed=0).curves


@at_cap
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ("shift", "magnitude"),
        ("spike", "shape"),
        ("mirrored", "magnitude"),
        ("rough", "noise"),
        ("bump", "shape"),
        ("wave", "shape"),
    ],
)
def test_the_standard_benchmark(model, reason):
    curves, planted = contaminated(model, [0])
    table = brt.ReducedRankT().fit(curves, reweight=MODELS.index(model) % 2).outliers().sort_index()
    found = measures(table["outlier"].to_numpy(), planted)
    assert found["% of planted found"] == 100 and found["% of clean flagged"] < 3
    assert table["reason"][planted].mode()[0] == reason


@at_cap
def test_the_amplitude_model_is_ranked_well_and_flagged_in_part():
    """Its planted curves have the others' shape, and the nearest lie just beyond them, so not all can be flagged."""
    tables = []
    for seed in range(4):
        curves, planted = contaminated("amplitude", [seed])
        table = brt.ReducedRankT().fit(curves, reweight=seed % 2).outliers()
        tables.append(table.assign(planted=planted[table.index], leading=np.arange(len(table)) < planted.sum()))
    planted, clean = (pd.concat(tables).query(which) for which in ("planted", "not planted"))
    assert planted["leading"].mean() > 0.75
    assert planted["outlier"].mean() > 0.4 and clean["outlier"].mean() < 0.03
    assert planted.query("outlier")["reason"].mode()[0] == "magnitude"


@pytest.mark.parametrize("how", [{}, {"nu": 3}, {"noise_nu": 5}], ids=str)
@pytest.mark.parametrize("reference", ["auto", "fitted"])
def test_p_values_hold_their_size_for_training_and_new_curves(model, how, reference):
    own, new = [], []
    for seed in range(10):
        fit = model.replace(knots=5).fit(brt.simulate(300, design="sparse", seed=seed, **how).curves)
        own.append(fit.outliers(reference=reference))
        new.append(fit.outliers(brt.simulate(300, design="sparse", seed=[seed, 1], **how).curves, reference=reference))
    for tables in (own, new):
        assert 0.03 < (pd.concat(tables)["p_value"] < 0.05).mean() < 0.08


def test_heavy_tails_are_seldom_flagged_or_trimmed(model, heavy):
    plain, robust = model.fit(heavy), model.fit(heavy, reweight=True)
    assert plain.outliers(reference="normal")["outlier"].mean() > 0.15
    assert plain.outliers()["outlier"].mean() < 0.04  # the far tail of t₃ is heavier than log-normal weights give
    assert robust.outliers().eval("set_aside and q_value > 0.1").mean() < 0.01  # those under it must be
    assert robust.outliers()["set_aside"].mean() < 0.04
    assert "learned from the distances of 300 curves" in plain.summary()
    same = ["n_obs", "weight", "distance", "score_distance", "residual_distance"]
    pd.testing.assert_frame_equal(*(plain.outliers(reference=name)[same].sort_index() for name in ("auto", "normal")))


def test_a_fit_without_reweighting_finds_outliers_that_hide_in_its_components(model):
    sample = brt.simulate(contamination="endogenous", K=6, seed=0)
    table = model.fit(sample.curves).outliers().sort_index()
    assert (table["reason"][sample.outlier] == "magnitude").all()
    assert (table["reason"][~table["outlier"]] == "").all()


@pytest.mark.parametrize(
    ("settings", "reweight"), [({}, False), ({}, True), ({"n_components": 4, "knots": 4}, True)], ids=str
)
def test_the_el_nino_years(settings, reweight):
    table = brt.ReducedRankT(**settings).fit(brt.datasets.elnino(), reweight=reweight).outliers()
    assert sorted(table.index[table["outlier"]]) == EL_NINO


@pytest.mark.parametrize("reweight", [False, True])
def test_p_values_survive_saving_and_any_company(model, heavy, tmp_path, reweight):
    fit = model.fit(heavy, reweight=reweight)
    fit.save(tmp_path / "fit.nc")
    table = fit.outliers()
    pd.testing.assert_frame_equal(brt.load(tmp_path / "fit.nc").outliers(), table, check_exact=True)
    times, values = as_lists(heavy)
    again = brt.Curves.from_lists([t[::-1] for t in times[:9]], [x[::-1] for x in values[:9]])
    assert_allclose(fit.outliers(again)["p_value"].sort_index(), table["p_value"].sort_index()[:9])


@at_cap
def test_a_fit_to_few_curves_flags_new_ones_only_if_they_are_far_out():
    curves, planted = contaminated("spike", [1])
    clean = np.flatnonzero(~planted)
    table = brt.ReducedRankT().fit(curves.select(clean[:20])).outliers(curves).sort_index()
    assert table["outlier"][clean[20:]].mean() < 0.02
    assert table["outlier"][planted].all()


@at_cap
def test_flags_stay_when_ordinary_curves_go():
    curves, _ = contaminated("wave", [2])
    table = brt.ReducedRankT().fit(curves).outliers()
    rest = curves.select(table.index.difference(table.index[~table["outlier"]][::20]))
    sure = table.index[table["q_value"] < 0.005]
    assert len(sure) >= 15 and brt.ReducedRankT().fit(rest).outliers()["outlier"][sure].all()


@pytest.fixture(scope="module")
def heavy_posterior(model, heavy):
    return model.sample(heavy, 500, seed=0, progressbar=False)


@pytest.mark.parametrize("fdr", [0.05, 0.3])
def test_a_posteriors_probabilities_agree_with_its_flags(heavy_posterior, fdr):
    for curves in (None, brt.simulate(500, points=15, nu=3, contamination="exogenous", seed=1).curves):
        table = heavy_posterior.outliers(curves, fdr)
        assert table["outlier"].any() and table["outlier"].equals(table["outlier_probability"] > 0.5)
        assert table["outlier_probability"].between(0.01, 0.99).any()
    assert heavy_posterior.outliers(reference="normal")["outlier_probability"].mean() > 0.15


def test_a_posterior_judges_as_the_fit_does(model, heavy, heavy_posterior):
    z = [stats.norm.isf(result.outliers()["p_value"].sort_index()) for result in (model.fit(heavy), heavy_posterior)]
    assert np.median(np.abs(z[0] - z[1])) < 0.1


@pytest.mark.parametrize("fdr", [0.05, 0.5])
def test_the_plots_boundary_parts_the_flagged_curves_from_the_rest(model, heavy_posterior, fdr):
    mixed = brt.simulate(200, design="sparse", points=4, contamination="exogenous", seed=0).curves
    for result in (model.fit(mixed), model.fit(mixed, reweight=True), heavy_posterior):
        ax = result.plot.distances(fdr=fdr, label=0)
        (boundary,) = ax.lines
        typical, flagged = (dots.get_offsets().max(axis=1) for dots in ax.collections if len(dots.get_offsets()))
        assert typical.max() < boundary.get_xydata().max() < flagged.min()
        assert len(flagged) == result.outliers(fdr=fdr)["outlier"].sum()


def test_the_plot_rings_the_point_that_departs(model):
    curves = brt.simulate(seed=0).curves
    fit = model.fit(with_values(curves, curves.values + 6 * (np.arange(2000) == 47)))
    assert fit.outliers()["reason"][2] == "spike"
    ax = fit.plot.curve(2)
    assert_allclose(ax.collections[-1].get_offsets(), [[curves.times[47], curves.values[47] + 6]])
    assert not any("departs" in text.get_text() for text in fit.plot.curve(fit.outliers().index[50]).get_legend().texts)


def test_too_few_curves_to_learn_from(model):
    fit = model.replace(n_components=1).fit(brt.simulate(6, seed=0).curves)
    with pytest.warns(brt.FitWarning, match="flags are unreliable"):
        assert fit.outliers().equals(fit.outliers(reference="normal"))
    with pytest.raises(brt.DataError, match="at least 10"):
        fit.outliers(reference="fitted")
    with pytest.raises(brt.DataError, match="'auto', 'normal', 'fitted'"):
        fit.outliers(reference="t")


def test_the_command_takes_a_reference_and_points_to_reweighting(model, heavy, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heavy.to_frame().to_csv("heavy.csv")
    columns = ["--id", "id", "--time", "time", "--value", "value"]
    assert main(["fit", "heavy.csv", *columns, "--components", "2", "--knots", "3", "--out", "fit"]) == 0
    assert "Add --reweight" in capsys.readouterr().out
    for name in ("auto", "normal"):
        assert main(["score", "fit", "heavy.csv", "--reference", name, "--out", name]) == 0
        expected = brt.load("fit/fit.nc").outliers(reference=name)["p_value"]
        assert_allclose(pd.read_csv(f"{name}/outliers.csv")["p_value"], expected, atol=1e-300)


def test_a_posterior_places_each_curve_alike_under_any_seed(model):
    curves, places = brt.simulate(60, contamination="endogenous", fraction=0.05, seed=0).curves, []
    for seed in (1, 2):
        ax = model.sample(curves, seed=seed, progressbar=False).plot.distances(label=0, fdr=1e-12)  # none flagged
        places.append(np.vstack([dots.get_offsets() for dots in ax.collections]))
    assert_allclose(*places, atol=0.25)
