import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.core.formula import parse
from bayes_rrt.studies.runner import covered
from tests import dense
from tests.bayes.test_graph import INTERPRETED, evaluate
from tests.helpers import GRID, differences, rms, with_values

MODEL = brt.ReducedRankT(2, knots=2, domain=(0, 1), mean="sex + diet * dose + constant(weeks)")


def grouped(n=80, seed=0, points=10):
    """Males gain 2t and diet c loses 1; each week adds 0.2. The dose does nothing."""
    curves, rng = brt.simulate(n, points=points, seed=seed).curves, np.random.default_rng([seed, 2])
    table = {"sex": np.resize(["f", "m"], n), "diet": np.resize(["a", "b", "c"], n)}
    curves = curves.with_covariates(table | {"dose": rng.uniform(1, 3, n), "weeks": rng.normal(40, 2, n)})
    rows = curves.to_frame()
    return with_values(curves, rows.eval("value + 2 * time * (sex == 'm') - (diet == 'c') + 0.2 * (weeks - 40)"))


CURVES = grouped()


@pytest.fixture(scope="module")
def fitted():
    return MODEL.fit(CURVES)


def assert_finds_the_sex_effect(fit, most_error=0.4):
    band = fit.effect_band("sex", GRID, 0.99, simultaneous=True)
    assert covered(band, 2 * GRID).all() and band["lower"].max() > 0.5
    # The two groups' own scores differ by chance, by about 0.3, and no estimate can tell that from the effect.
    by_chance = np.resize([-1 / 40, 1 / 40], 80) @ brt.simulate(80, points=10, seed=0).trajectories(GRID)
    assert rms(band["estimate"] - 2 * GRID - by_chance) < most_error


def less_effects(result, curves):
    """The curves as if each had the average covariates, by the public functions."""
    parts = np.split(curves.times, curves.offsets[1:-1])
    own = [result.mean(t, covariates=row) for t, row in zip(parts, curves.covariates.to_dict("records"), strict=True)]
    return with_values(curves, curves.values - np.concatenate(own) + result.mean(curves.times))


@pytest.mark.parametrize("nu", [1, math.inf])
def test_the_fit_is_a_maximum_of_the_dense_likelihood(nu):
    fit, rows = MODEL.replace(nu=nu).fit(CURVES), CURVES.to_frame()
    reference, plain = dense.Model.of(fit), less_effects(fit, CURVES)
    moves = np.array(
        [(rows["sex"] == "m") * rows["time"] ** 2, (rows["diet"] == "b") * rows["dose"], rows["weeks"] - 40]
    )

    def at(x):
        return reference.log_densities(with_values(plain, plain.values + x @ moves)).sum()

    assert at(np.zeros(3)) == pytest.approx(fit.log_likelihood)
    assert_allclose(differences(at, np.zeros(3)), 0, atol=0.03)
    assert (np.diff(fit.trace) > -1e-8).all()
    assert fit.selection["df"].iloc[-1] == 6 * 7 + 1 + 11 + 1


def test_effects_contrasts_and_means_agree(fitted):
    assert_finds_the_sex_effect(fitted, 0.3)
    assert np.ptp(fitted.effect("weeks", GRID)) < 1e-12
    assert fitted.effect("constant(weeks)", [0.5])[0] == pytest.approx(0.2, abs=0.05)
    means = {diet: fitted.mean(GRID, covariates={"diet": diet, "dose": 0}) for diet in "abc"}
    assert_allclose(fitted.effect("diet[c]", GRID), means["c"] - means["a"])
    assert_allclose(fitted.effect("diet", GRID, contrast=("c", "b"), covariates={"dose": 0}), means["c"] - means["b"])
    assert covered(fitted.effect_band("diet", GRID, 0.99, True, contrast=("c", "b")), -1).all()
    assert_allclose(
        fitted.mean_band(GRID, covariates={"sex": "m"})["estimate"], fitted.mean(GRID, covariates={"sex": "m"})
    )
    widths = [
        fitted.effect_band("sex", GRID, method=m, n_bootstrap=100).eval("upper - lower")
        for m in ("sandwich", "bootstrap")
    ]
    assert_allclose(widths[0].mean(), widths[1].mean(), rtol=0.3)


def test_units_and_the_reference_level_change_nothing_else():
    model, table = brt.ReducedRankT(mean=MODEL.mean), CURVES.covariates
    diets = pd.Categorical(table["diet"], ["c", "a", "b"])
    other = CURVES.with_covariates(table.assign(dose=1000 * table["dose"] - 7, weeks=7 * table["weeks"], diet=diets))
    first, second = model.fit(CURVES), model.fit(other)
    assert_allclose(second.residuals()["estimate"], first.residuals()["estimate"], atol=1e-3)
    assert_allclose(7 * second.effect("weeks", [0.5]), first.effect("weeks", [0.5]), rtol=1e-3)
    assert_allclose(second.test()["statistic"], first.test()["statistic"], rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("method", ["sandwich", "permutation"])
def test_terms_that_matter_are_found(fitted, method):
    table = fitted.test(method, n_permutations=199)
    assert table.index.tolist() == ["sex", "diet", "dose", "constant(weeks)", "diet:dose"]
    assert table.columns.tolist() == ["statistic", "df", "p_value"]
    assert (table["p_value"] <= 0.01).tolist() == [True, True, False, True, False]


def test_the_test_holds_its_size_with_a_small_group():
    model, arms = MODEL.replace(mean="arm"), {"arm": np.arange(40) < 10}
    fits = (model.fit(brt.simulate(40, seed=seed).curves.with_covariates(arms)) for seed in range(200))
    p_values = np.array([fit.test()["p_value"].item() for fit in fits])
    assert 0.02 <= (p_values < 0.05).mean() <= 0.09 and 0.4 < (p_values < 0.5).mean() < 0.6


def test_curves_are_judged_by_their_own_covariates(fitted):
    new = grouped(200, 1)
    assert fitted.outliers(new)["outlier"].mean() < 0.03
    assert not fitted.point_outliers(new)["outlier"].mean() > 0.003
    assert rms(fitted.residuals(new)["residual"]) < 0.55
    mislabelled = new.with_covariates({"weeks": new.covariates["weeks"].to_numpy() + 30 * (np.arange(200) == 7)})
    assert fitted.outliers(mislabelled).index[0] == 7
    with pytest.raises(brt.DataError, match="'diet' has the level 'z'.*'a', 'b', 'c'"):
        fitted.scores(new.with_covariates({"diet": ["z"] * 200}))
    with pytest.raises(brt.DataError, match="needs the covariate 'sex'"):
        fitted.scores(brt.simulate(5, seed=0).curves)


def test_a_wild_covariate_is_named():
    weeks = np.where(np.arange(80) == 3, 400, CURVES.covariates["weeks"])
    with pytest.warns(brt.FitWarning, match="Curve 3 has so unusual a value of constant.weeks"):
        MODEL.fit(CURVES.with_covariates({"weeks": weeks}))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dose + twice", "twice is collinear with 'dose'"),
        ("dose + constant(dose)", "collinear"),
        ("same", "the same for every curve"),
        ("age", "needs the covariate 'age'"),
        ("log(sex)", "needs numbers"),
        ("early", "cannot be determined near time"),
    ],
)
def test_unusable_terms_are_named(formula, message):
    rows = CURVES.to_frame().eval("twice = 2 * dose + 1").assign(same=0.1, early=lambda rows: rows["id"] < 40)
    rows = rows.query("time < 0.6 or not early")
    with pytest.raises(brt.DataError, match=message):
        MODEL.replace(mean=formula).fit(
            brt.Curves.from_frame(rows, covariates=["sex", "dose", "twice", "same", "early"])
        )


@pytest.mark.parametrize(
    "formula",
    ["print(1)", "__import__('os')", "log(a + b)", "{a}", "a + (1|g)", "a - 1", "a b", "a +", "(a", "I(a)", "2"],
)
def test_a_formula_has_a_fixed_vocabulary(formula):
    with pytest.raises(brt.DataError, match="mean="):
        brt.ReducedRankT(mean=formula)


@pytest.mark.parametrize("formula", ["({})", "constant(x + ({}))", "{}"])
@pytest.mark.parametrize("product", ["*".join("abcdefghijkl"), "*".join(f"({v}1 + {v}2 + {v}3)" for v in "abcdef")])
def test_a_formula_of_thousands_of_terms_is_refused_before_it_is_expanded(formula, product):
    with pytest.raises(brt.DataError, match="crosses too many"):
        brt.ReducedRankT(mean=formula.format(product))


def test_formulas_expand():
    names = [term.name for term in parse("C(a) * log(`b c`) + constant(d + e:f) + (g + h):i - h:i")]
    assert names == ["C(a)", "log(b c)", "constant(d)", "C(a):log(b c)", "constant(e:f)", "g:i"]


@pytest.mark.parametrize(
    "changes",
    [
        {"tails": "separate"},
        {"knots": "auto", "n_components": "auto"},
        {"n_components": "cv"},
        {"smoothing": (1e-3, 1e-4, 1e-3)},
        {"noise": "varying", "robust_points": True},
        {"n_components": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("reweight", [False, True])
def test_it_combines_with_other_settings_and_is_saved(changes, reweight, tmp_path):
    fit = MODEL.replace(mean="sex + diet + constant(weeks)", **changes).fit(CURVES, reweight=reweight)
    assert_finds_the_sex_effect(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = brt.load(tmp_path / "fit.nc")
    for call in (
        lambda f: f.outliers(),
        lambda f: f.effect_band("sex", GRID),
        lambda f: f.test(),
        lambda f: f.predict(),
    ):
        pd.testing.assert_frame_equal(call(loaded), call(fit))


def test_plots_and_the_command(fitted, tmp_path):
    assert fitted.plot.groups("diet").get_legend_handles_labels()[1] == [" a", " b", " c"]
    assert fitted.plot.effect("diet").get_legend_handles_labels()[1] == [" diet[b]", " diet[c]"]
    assert "constant(weeks)" in fitted.summary() and len(fitted.influence(GRID)) == 80
    mean = next(line for line in fitted.plot.curve(1).lines if line.get_label() == "mean")
    assert rms(mean.get_ydata() - fitted.mean(mean.get_xdata(), covariates=CURVES.covariates.loc[1])) < 0.2
    CURVES.to_frame().to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--id", "id", "--time", "time", "--value", "value", "--knots", "2", "--mean", "sex + constant(weeks)"]
    assert main(["fit", str(path), *flags, "--out", str(tmp_path / "a")]) == 0
    assert pd.read_csv(tmp_path / "a/tests.csv")["p_value"].max() < 0.01
    assert set(pd.read_csv(tmp_path / "a/effects.csv")["effect"]) == {"sex[m]", "weeks"}
    assert main(["score", str(tmp_path / "a"), str(path), "--out", str(tmp_path / "b")]) == 0
    pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / folder / "outliers.csv") for folder in "ab"))


@pytest.mark.parametrize("form", ["compiled", "pytensor", "rows"])
def test_the_graph_has_the_same_likelihood(form):
    curves = replace(CURVES, errors=np.full(800, 0.1)) if form == "rows" else CURVES
    graph = MODEL.build(curves, "none", ops="compiled" if form == "rows" else form)
    names = [variable.name for variable in graph.free_RVs]
    point = dict(zip(names, evaluate(graph, names, graph.initial_point()), strict=True))
    point["noise_sd"] = MODEL.design(curves).start["noise_sd"]
    natural = remove_value_transforms(graph)
    found = natural.compile_logp(natural.observed_RVs, **INTERPRETED)(point)
    assert found == pytest.approx(MODEL.fit(curves).log_likelihood)


@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning", "ignore::bayes_rrt.TiedEigenvaluesWarning")
def test_a_posterior_has_credible_bands_and_loo_prefers_the_term(tmp_path):
    model = MODEL.replace(mean="sex + diet + constant(weeks)", nu=20)
    runs = [m.sample(CURVES, 250, 2, 1, tune=150, progressbar=False) for m in (model, model.replace(mean="diet"))]
    assert runs[0].loo()["elpd"].sum() > runs[1].loo()["elpd"].sum() + 50
    for term in ("sex", "weeks"):
        ours, theirs = runs[0].effect_band(term, GRID), model.fit(CURVES).effect_band(term, GRID)
        width = theirs.eval("upper - lower")
        assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.15 * width).all()
        assert ours.eval("upper - lower").mean() == pytest.approx(width.mean(), rel=0.25)
    drawn = runs[0].idata.posterior["effects"].sel(effect="sex[m]")
    assert_allclose(drawn.mean(("chain", "draw")), runs[0].effect("sex", drawn["time"].values))
    assert runs[0].to_arviz().prior["effects"].std() > drawn.std()
    runs[0].save(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(brt.load(tmp_path / "saved.nc").predict(), runs[0].predict())
