import html
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_rrt as brt
from bayes_rrt.studies.runner import covered
from tests import dense
from tests.helpers import GRID


def test_components_are_orthonormal_ordered_and_signed(result):
    fine = np.linspace(0, 1, 2001)
    values = result.components(fine)
    assert_allclose(integrate.simpson(values[:, :, None] * values[:, None], x=fine, axis=0), np.eye(2), atol=1e-8)
    assert result.eigenvalues[0] > result.eigenvalues[1]
    assert ((0.5 + fine) @ values > 0).all()
    assert result.explained_variance_ratio.sum() == pytest.approx(1)
    reference = dense.Model.of(result)
    B = reference.splines.b(GRID) @ reference.xi
    assert_allclose(result.covariance(GRID, GRID[:3]), B @ B[:3].T, atol=1e-10)


def test_scores_predictions_and_residuals_agree(result, curves):
    predicted = result.predict(times=GRID)
    assert predicted.columns.tolist() == ["id", "time", "estimate", "lower", "upper"]
    expected = result.mean(GRID) + result.scores().to_numpy() @ result.components(GRID).T
    assert_allclose(predicted["estimate"], expected.ravel(), atol=1e-10)
    assert (predicted["lower"] < predicted["estimate"]).all() and (predicted["estimate"] < predicted["upper"]).all()
    reference = dense.Model.of(result)
    expected = [reference.sigma2 * np.linalg.solve(sigma, r) for _, r, sigma, *_ in reference.each(curves)]
    assert_allclose(result.residuals()["residual"], np.concatenate(expected), atol=1e-9)


def test_a_curve_is_scored_alike_in_any_company(result, curves):
    some = curves.select([40, 3])
    pd.testing.assert_frame_equal(
        result.outliers(some).drop(columns=["q_value", "outlier"]).sort_index(),
        result.outliers().loc[[3, 40]].drop(columns=["q_value", "outlier"]),
    )
    assert_allclose(result.predict(some, GRID)[21:], result.predict(times=GRID).query("id == 3"))


def test_outlier_table(result, sample):
    table = result.outliers(reference="normal")
    assert table.columns[:8].tolist() == (
        ["n_obs", "weight", "distance", "score_distance", "residual_distance", "p_value", "q_value", "outlier"]
    )
    assert set(table.index[:6]) == set(np.flatnonzero(sample.outlier))
    assert table["outlier"][:6].all()
    factor = np.median(table["distance"] / stats.chi2.median(table["n_obs"]))
    assert_allclose(table["p_value"], stats.chi2.sf(table["distance"] / factor, table["n_obs"]))
    assert_allclose(table["weight"], (1 + table["n_obs"]) / (1 + table["distance"]), rtol=0.15)


def test_order_survives_underflow(fit):
    curves = brt.Curves.from_matrix(np.outer([1e40, 1e46, 1e43], np.cos(20 * GRID)), GRID)
    for reference in ("auto", "normal"):
        table = fit.outliers(curves, reference=reference)
        assert table["p_value"].tolist() == [0, 0, 0]
        assert table.index.tolist() == [1, 2, 0]
        assert table["log_p_value"].is_unique


def test_p_values_have_their_size_for_curves_of_any_length():
    model = brt.ReducedRankT(2, knots=5)
    tables = [model.fit(brt.simulate(200, points=6, seed=seed).curves).outliers() for seed in range(20)]
    assert 0.035 < (pd.concat(tables)["p_value"] < 0.05).mean() < 0.065
    mixed = model.fit(brt.simulate(20_000, design="sparse", points=5, seed=0).curves).outliers()
    lengths = np.digitize(mixed["n_obs"], [2, 5], right=True)
    assert (mixed["p_value"] < 0.05).groupby(lengths).mean().between(0.035, 0.065).all()


@pytest.mark.parametrize(("points", "nu"), [(2, math.inf), (2, 3), (15, math.inf)])
def test_prediction_intervals_cover(points, nu):
    training, new = (brt.simulate(3000, design="sparse", points=points, nu=nu, seed=seed) for seed in (0, 1))
    fit = brt.ReducedRankT(2, knots=5, domain=(0, 1)).fit(training.curves)
    assert 0.93 < covered(fit.predict(new.curves, GRID[2:-2]), new.trajectories(GRID[2:-2]).ravel()).mean() < 0.97


def test_sandwich_and_bootstrap_match_the_spread_over_samples(model):
    fits = [model.fit(brt.simulate(400, points=10, seed=seed).curves) for seed in range(150)]
    t = [0.25, 0.75]
    spread = np.std([[*f.mean(t), *f.components(t)[:, 0], np.log(f.eigenvalues[0])] for f in fits], axis=0)
    for method in ("sandwich", "bootstrap"):
        widths = []
        for fit in fits[:4]:
            bands = (fit.mean_band(t, method=method), fit.component_band(0, t, method=method))
            interval = np.log(fit.variances(method=method).iloc[0])
            widths.append(
                [*pd.concat(bands).eval("upper - lower"), interval["scatter_upper"] - interval["scatter_lower"]]
            )
        assert_allclose(np.mean(widths, axis=0) / 3.92, spread, rtol=0.25)


@pytest.mark.parametrize("derivative", [0, 1])
def test_bands_nest(result, derivative):
    for ask, center in (
        (result.mean_band, result.mean(GRID, derivative)),
        (lambda *a, **k: result.component_band(1, *a, **k), result.components(GRID, derivative)[:, 1]),
    ):
        narrow, usual, joint = (ask(GRID, *how, derivative=derivative) for how in ((0.5,), (0.95,), (0.95, True)))
        assert_allclose(usual["estimate"], center, atol=1e-10)
        assert (joint["lower"] <= usual["lower"]).all() and (usual["lower"] < narrow["lower"]).all()
        assert (joint["upper"] >= usual["upper"]).all() and (usual["upper"] > narrow["upper"]).all()


def test_bad_questions(result):
    for question, message in (
        (lambda: result.component_band(2, GRID), "from 0 to 1"),
        (lambda: result.mean_band(GRID, level=95), "between 0 and 1"),
        (lambda: result.mean(GRID, derivative=4), "degree 3"),
        (lambda: result.mean([np.nan]), "missing"),
        (lambda: result.outliers(pd.DataFrame()), "Expected Curves"),
    ):
        with pytest.raises(brt.DataError, match=message):
            question()


def test_tied_eigenvalues_warn(model):
    t, rng = np.linspace(0, 1, 12), np.random.default_rng(0)
    scores = np.linalg.qr(rng.normal(size=(50, 2)))[0] * 7
    curves = brt.Curves.from_matrix(scores @ np.sin(np.pi * np.outer([1, 2], t)) + rng.normal(0, 0.1, (50, 12)), t)
    with pytest.warns(brt.TiedEigenvaluesWarning):
        model.replace(nu=math.inf).fit(curves).component_band(0, GRID)


def test_user_text_stays_text_when_printed(model, curves):
    name = "<script>\x1b[2J"
    frame = curves.to_frame().assign(id=lambda f: name + f["id"].astype(str))
    marked = brt.Curves.from_frame(frame.rename(columns={"value": name}), value=name)
    fit = model.fit(marked)
    for shown in (marked, fit, fit.summary()):
        assert "<script>" not in shown._repr_html_()
        assert html.escape("<script>") in shown._repr_html_()
        assert "\x1b" not in repr(shown)
    assert "Most outlying curves" in str(fit.summary())
    assert "HalfNormal" in str(model) and "HalfNormal" in model._repr_html_()


def test_results_travel_between_processes(result):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).scores(), result.scores())


def test_compare(model, fit, posterior):
    comparison = brt.compare(fit, posterior)
    assert comparison.table.loc["eigenvalue 1"].tolist()[:2] == [fit.eigenvalues[1], posterior.eigenvalues[1]]
    assert 0.7 < comparison.table.loc["band width, mean", "ratio"] < 1.3
    fine = np.linspace(0, 1, 4001)
    gap = np.sqrt(np.mean((fit.components(fine) - posterior.components(fine))[:, 0] ** 2))
    assert comparison.agreement["component 0: L2 distance"] == pytest.approx(gap, rel=0.02)
    assert comparison.agreement["outliers: rank correlation"] > 0.95
    assert "run time" in repr(comparison)
    assert len(comparison.plot().axes) == 4
    with pytest.raises(brt.DataError, match="differ in their curves"):
        brt.compare(model.fit(fit.curves.select(range(50))), posterior)


def test_a_curves_own_velocity(result, sample):
    t, step = GRID[1:-1], 1e-5
    velocity = result.predict(times=t, derivative=1)
    ahead, behind = (result.predict(times=t + shift)["estimate"] for shift in (step, -step))
    assert_allclose(velocity["estimate"], (ahead - behind) / (2 * step), atol=1e-5)
    truth = (sample.trajectories(t + step) - sample.trajectories(t - step)) / (2 * step)
    assert 0.9 < covered(velocity, truth.ravel()).reshape(60, -1)[~sample.outlier].mean() < 0.995
