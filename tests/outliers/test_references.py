import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.studies.detection import MODELS, contaminated, measures
from tests.helpers import GRID, as_lists, with_values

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


def test_heavy_tails_are_neither_flagged_nor_trimmed(model, heavy):
    plain, robust = model.fit(heavy), model.fit(heavy, reweight=True)
    assert plain.outliers(reference="normal")["outlier"].mean() > 0.15
    assert plain.outliers()["outlier"].mean() < 0.02
    assert robust.outliers()["set_aside"].mean() < 0.03
    assert "wider than χ² for the residuals" in plain.summary()
    same = ["n_obs", "weight", "distance", "score_distance", "residual_distance"]
    pd.testing.assert_frame_equal(*(plain.outliers(reference=name)[same].sort_index() for name in ("auto", "normal")))


def test_normal_data_keep_the_normal_reference(model):
    fit = model.replace(knots=5).fit(brt.simulate(seed=0).curves, reweight=True)
    assert "Normal, which the data do not reject" in fit.summary()
    assert_allclose(fit.outliers()["p_value"], fit.outliers(reference="normal")["p_value"])


def test_a_plain_fit_finds_outliers_that_hide_in_its_components(model):
    sample = brt.simulate(contamination="endogenous", K=6, seed=0)
    table = model.fit(sample.curves).outliers().sort_index()
    assert (table["reason"][sample.outlier] == "magnitude").all()
    assert (table["reason"][~table["outlier"]] == "").all()


@pytest.mark.parametrize("reweight", [False, True])
@pytest.mark.parametrize("settings", [{}, {"n_components": 4, "knots": 4}], ids=str)
def test_the_el_nino_years(settings, reweight):
    table = brt.ReducedRankT(**settings).fit(brt.datasets.elnino(), reweight=reweight).outliers()
    assert sorted(table.index[table["outlier"]]) == EL_NINO


@pytest.mark.parametrize("reweight", [False, True])
def test_learned_laws_survive_saving_and_any_company(model, heavy, tmp_path, reweight):
    fit = model.fit(heavy, reweight=reweight)
    fit.save(tmp_path / "fit.nc")
    table = fit.outliers()
    pd.testing.assert_frame_equal(brt.load(tmp_path / "fit.nc").outliers(), table, check_exact=True)
    times, values = as_lists(heavy)
    again = brt.Curves.from_lists([t[::-1] for t in times[:9]], [x[::-1] for x in values[:9]])
    assert_allclose(fit.outliers(again)["p_value"].sort_index(), table["p_value"].sort_index()[:9])


def test_noise_that_follows_the_level_hides_no_quiet_curve():
    rng = np.random.default_rng(0)
    level = rng.normal(size=(300, 1))
    values = 5 * level + np.exp(0.8 * level) * rng.normal(0, 0.3, (300, len(GRID)))
    quiet = int(np.argsort(level[:, 0])[15])
    values[quiet] += 0.6 * np.sin(20 * GRID)
    with pytest.warns(brt.FitWarning, match="not among the typical curves"):
        fit = brt.ReducedRankT(1, knots=1).fit(brt.Curves.from_matrix(values, GRID))
    flagged = fit.outliers().query("outlier").index
    assert flagged[0] == quiet and len(flagged) <= 3
    assert fit.outliers(reference="normal")["outlier"].sum() > 50
    assert "noise follows each curve's level" in fit.summary()


def test_a_posteriors_probabilities_follow_its_reference(model, heavy):
    posterior = model.sample(heavy, 500, seed=0, progressbar=False)
    assert posterior.outliers(reference="normal")["outlier_probability"].mean() > 0.15
    table = posterior.outliers(brt.simulate(2000, points=15, nu=3, seed=1).curves)
    assert 0.003 < table["outlier_probability"].mean() < 0.025
    assert (table["outlier_probability"][table["p_value"] < 0.002] > 0.5).all()


def test_the_plot_rings_the_point_that_departs(model):
    curves = brt.simulate(seed=0).curves
    fit = model.fit(with_values(curves, curves.values + 6 * (np.arange(2000) == 47)))
    assert fit.outliers()["reason"][2] == "spike"
    ax = fit.plot.curve(2)
    assert_allclose(ax.collections[-1].get_offsets(), [[curves.times[47], curves.values[47] + 6]])
    assert not any("departs" in text.get_text() for text in fit.plot.curve(fit.outliers().index[50]).get_legend().texts)


def test_too_few_curves_to_learn_from(model):
    fit = model.replace(n_components=1).fit(brt.simulate(6, seed=0).curves)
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
