"""Binary values and counts, against SciPy's distributions on a grid, and against a fit by quadrature."""

import math

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.kernels.families import COUNT, tilted
from bayes_rrt.sklearn import RobustFPCA
from tests import dense
from tests.helpers import copies_that_predict_alike, counts_frame, counts_from, differences

FAMILIES = ("binomial", "poisson", "negative_binomial")
SIMPLE = {"knots": 0, "degree": 1, "domain": (0, 1)}


@numba.njit
def _tilted(mean):
    return tilted(COUNT, 2.0, 1.0, math.inf, mean, 100.0, mean)


def beside_normal_values(frame):
    noise = np.random.default_rng(1).normal(0, 2, len(frame))
    second = frame[["id", "time", "arm"]].assign(outcome="b", value=50 - 4 * frame["eta"] + noise)
    return counts_from(pd.concat([frame.assign(outcome="a"), second]), outcome="outcome")


@pytest.fixture(
    scope="module", params=[(f, *rest) for f in FAMILIES for rest in ((4, 1), (math.inf, 1), (4, 2))], ids=str
)
def case(request):
    family, nu, n_outcomes = request.param
    frame = counts_frame(family, 24, 5)
    curves = counts_from(frame) if n_outcomes == 1 else beside_normal_values(frame)
    fit = brt.ReducedRankT(1, nu=nu, family=family if n_outcomes == 1 else {"a": family}, **SIMPLE).fit(curves)
    reference = dense.Measured.of(fit, curves)
    reference.table.loc[reference.table["y"].notna(), "sd"] = math.sqrt(np.atleast_1d(fit.noise_variance)[-1])
    return fit, reference


def test_the_likelihood_is_the_dense_one(case):
    fit, reference = case
    assert fit.log_likelihood == pytest.approx(reference.integrals()[0].sum(), rel=1e-3)


def test_the_fit_is_a_maximum_of_the_dense_likelihood(case):
    """Each move is about one standard error. Holding a weight at its mode leaves the loadings a little too large."""
    fit, reference = case
    shift = 0.15 * reference.table["loading"]
    slopes = differences(lambda x: reference.moved(shift * x[0], 0.15 * x[1]).integrals()[0].sum(), np.zeros(2), 1e-3)
    assert abs(slopes[0]) < 0.1 and -0.1 - 1 / fit.nu < slopes[1] < 0.1


@pytest.mark.filterwarnings("ignore:.*reach below zero")
def test_new_saved_and_pickled_curves_get_the_same_answers(case, tmp_path):
    fit = case[0]
    for other in copies_that_predict_alike(fit, tmp_path):
        pd.testing.assert_frame_equal(other.outliers(), fit.outliers())


def test_hepatomegaly_is_fitted_as_by_quadrature():
    """The exact maximum of a random intercept and slope."""
    fit = brt.ReducedRankT(2, knots=0, degree=1, nu=math.inf, family="binomial").fit(brt.datasets.pbc_panel("hepato"))
    assert fit.log_likelihood == pytest.approx(-986.93, rel=0.01)
    assert fit.mean([0], scale="model").item() == pytest.approx(0.124, abs=0.15)
    assert fit.covariance([0], [0]).item() == pytest.approx(12.17, rel=0.2)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_forecast_is_the_conditional_mean_and_the_average_is_over_the_scores(family):
    frame = counts_frame(family)
    fit = brt.ReducedRankT(1, nu=math.inf, family=family, **SIMPLE).fit(curves := counts_from(frame))
    reference, z = dense.Measured.of(fit, curves), np.linspace(-6, 6, 601)
    rates = fit.transform.inverse(fit.mean([0.5], scale="model") + z * np.sqrt(fit.covariance([0.5], [0.5])).item())
    expected = []
    for _, rows in reference.table.groupby("id"):
        trajectory = rows["mean"].to_numpy() + z[:, None] * rows["loading"].to_numpy()
        expected.append(
            special.softmax(reference.row_log_densities(rows, trajectory, 1.0).sum(axis=1) - z**2 / 2) @ rates
        )
    assert_allclose(fit.predict(times=[0.5])["estimate"], expected, rtol=0.02)
    assert fit.mean([0.5], scale="average").item() == pytest.approx(special.softmax(-(z**2) / 2) @ rates, rel=0.01)
    band, draws = fit.mean_band([0.5], scale="average"), fit.mean_draws([0.5], scale="average")
    assert_allclose(draws.quantile([0.025, 0.975]), band[["lower", "upper"]].iloc[0], rtol=0.03)


def test_the_average_under_a_log_transform_is_that_of_a_log_normal():
    fit = brt.ReducedRankT(2, nu=math.inf, knots=1, transform="log").fit(brt.datasets.pbc_panel("bili"))
    variance = fit.covariance([1], [1]).item() + fit.noise_variance
    assert_allclose(fit.mean([1], scale="average"), fit.mean([1]) * math.exp(variance / 2), rtol=1e-3)
    with pytest.raises(brt.DataError, match="no derivative"):
        fit.mean([1], 1, scale="average")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_default_fit_has_normal_residuals_and_covers_new_counts(family):
    frame = counts_frame(family, 150, 10)
    held = frame.index % 10 == 0
    fit = brt.ReducedRankT(family=family, domain=(0, 1), mean="arm").fit(counts_from(frame[~held]))
    assert (fit.n_components, fit.diagnostics().ok, fit.outliers()["outlier"].sum() <= 2) == (1, True, True)
    assert stats.kstest(fit.residuals(scale="model")["residual"], "norm").pvalue > 0.001
    new = fit.predict(times=frame[held], level=0.9, noise=True)
    assert (new[["lower", "upper"]] % 1 == 0).all(axis=None)
    assert frame["value"][held].between(new["lower"], new["upper"]).mean() > 0.87
    assert new["estimate"].sum() == pytest.approx(frame["value"][held].sum(), rel=0.15)
    assert fit.test()["p_value"].item() > 0.001


@pytest.mark.parametrize("mean", [-400.0, 3.0, 400.0])
def test_a_count_far_from_its_guess_has_the_integral_of_a_fine_grid(mean):
    eta = np.linspace(-500, 20, 520_001)
    heights = 2 * eta - np.exp(eta) + stats.norm.logpdf(eta, mean, 10)
    log_integral, value, precision, _ = _tilted(mean)
    assert log_integral == pytest.approx(special.logsumexp(heights) + math.log(1e-3), abs=0.01)
    assert np.isfinite([value, precision]).all()


def test_exposure_moves_only_the_level():
    frame, model = counts_frame("poisson"), brt.ReducedRankT(1, family="poisson", **SIMPLE)
    weekly, daily = (model.fit(counts_from(frame.assign(exposure=frame["exposure"] * unit))) for unit in (1, 7))
    assert_allclose(weekly.mean([0, 1]), 7 * daily.mean([0, 1]), rtol=1e-3)
    assert weekly.log_likelihood == pytest.approx(daily.log_likelihood, abs=1e-3)


def test_a_burst_and_an_extreme_curve_are_flagged_and_a_curve_of_zeros_is_not():
    frame = counts_frame("poisson", 100, 10).assign(exposure=1)
    frame["value"] = np.random.default_rng(2).poisson(np.exp(frame["eta"] + 5 * (frame["id"] == 1))) * (
        frame["id"] != 2
    )
    frame.loc[3, "value"] = 60
    fit = brt.ReducedRankT(family="poisson").fit(counts_from(frame), reweight=True)
    assert set(fit.outliers().query("outlier").index) == {0, 1}
    assert fit.point_outliers()["value"].iloc[0] == 60
    assert_allclose(fit.mean([0.5], scale="model"), 0.0, atol=0.25)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(("empty", "place"), [("time > 0.6", "from time 0.6"), ("arm == 1", "where arm is 1")])
def test_no_events_give_finite_estimates_and_a_warning(family, empty, place):
    frame = counts_frame(family)
    frame.loc[frame.eval(empty), "value"] = 0
    with pytest.warns(brt.FitWarning) as caught:
        fit = brt.ReducedRankT(family=family, mean="C(arm)").fit(counts_from(frame))
    assert any("no event" in str(own.message) and place[:12] in str(own.message) for own in caught)
    assert np.isfinite(fit.mean_band(fit.grid(), scale="model")).all(axis=None)
    assert np.isfinite(fit.predict()["estimate"]).all()


@pytest.mark.filterwarnings("ignore::bayes_rrt.FitWarning")
def test_the_cures_for_overdispersion_and_for_counts_as_normal_values_work():
    def kinds(family):
        return set(brt.ReducedRankT(family=family).fit(curves).diagnostics().table.index)

    frame = counts_frame("negative_binomial", 150, 8)
    curves = counts_from(frame)
    assert "overdispersion" in kinds("poisson")
    assert not kinds("negative_binomial")
    curves = counts_from(frame.drop(columns="exposure"))
    assert "counts" in kinds("normal")
    rng = np.random.default_rng(3)
    values = rng.poisson(20 * np.exp(frame["eta"])) * (rng.random(len(frame)) > 0.2)
    curves = counts_from(frame.assign(value=values, exposure=20))
    assert "excess zeros" in kinds("negative_binomial")


def test_a_search_that_does_not_settle_gets_a_warning_whose_cure_works():
    rng, times = np.random.default_rng(0), np.arange(12)
    rates = (times > rng.uniform(1, 8.4, (60, 1))) * rng.gamma(4, 12.5, (60, 12))  # each switches on at its own time
    curves = brt.Curves.from_matrix(rng.poisson(rates).astype(float), times)
    for family, settles in (("poisson", False), ("negative_binomial", True)):
        with pytest.warns(brt.FitWarning) as caught:
            brt.ReducedRankT(family=family).fit(curves)
        doubts = [own for own in caught if "not settle" in str(own.message) or "not converge" in str(own.message)]
        assert bool(doubts) is not settles


def test_zeros_given_as_limits_get_a_warning():
    frame = counts_frame("negative_binomial").drop(columns="exposure")
    with pytest.warns(brt.FitWarning) as caught:
        brt.ReducedRankT(1, nu=math.inf, **SIMPLE).fit(counts_from(frame, limits=(0, None)))
    assert any("family=" in str(own.message) for own in caught)


def test_binary_values_under_the_normal_family_are_told_to_use_another():
    with pytest.warns(brt.FitWarning, match="family='binomial'"):
        brt.ReducedRankT(nu=math.inf).fit(brt.datasets.pbc_panel("hepato"))


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("binomial", 9, "9 at.*more than its trials.*trials="),
        ("poisson", 0.5, "0.5.*whole numbers"),
        ("poisson", -1, "-1"),
    ],
)
def test_a_value_outside_its_family_is_named(family, value, message):
    frame = counts_frame(family).astype({"value": float})
    frame.loc[frame["id"].eq(17).idxmax(), "value"] = value
    with pytest.raises(brt.DataError, match=f"17.*{message}"):
        brt.ReducedRankT(family=family).fit(counts_from(frame))


@pytest.mark.parametrize(
    "setting",
    [{"transform": "log"}, {"noise": "varying"}, {"robust_points": True}, {"tails": "separate"}, {"nu": "auto"}],
)
def test_what_does_not_combine_is_refused_by_name(setting):
    with pytest.raises(brt.DataError, match=f"{next(iter(setting))}=.* does not combine"):
        brt.ReducedRankT(family="poisson", **setting).fit(counts_from(counts_frame("poisson")))


def test_sizes_go_with_their_family():
    for family, other in (("binomial", "poisson"), ("poisson", "binomial"), ("poisson", "normal")):
        with pytest.raises(brt.DataError, match="goes with"):
            brt.ReducedRankT(family=other).fit(counts_from(counts_frame(family)))


@pytest.mark.parametrize("words", [(0, 1), (False, True), ("FALSE", "TRUE")])
def test_booleans_in_a_file_are_binary_values(words, tmp_path):
    frame = counts_frame("binomial").eval("value = value > 0")[["id", "time", "value"]]
    frame.assign(value=[words[own] for own in frame["value"]]).to_csv(tmp_path / "signs.csv", index=False)
    expected = brt.Curves.from_frame(frame).values
    assert_allclose(brt.read_curves(tmp_path / "signs.csv", "id", "time", "value").values, expected)


def test_the_command_fits_and_scores_counts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (frame := counts_frame("negative_binomial")).to_csv("counts.csv", index=False)
    flags = "--id id --time time --value value --exposure exposure --family negative_binomial --mean arm --out fit"
    assert not main(["fit", "counts.csv", *flags.split()])
    assert not main(["score", "fit", "counts.csv", "--out", "scored"])
    expected = brt.ReducedRankT(family="negative_binomial", mean="arm").fit(counts_from(frame))
    assert f"dispersion {expected.dispersion:.3g}" in capsys.readouterr().out
    assert_allclose(pd.read_csv("scored/scores.csv", index_col=0), expected.scores(), rtol=1e-3, atol=1e-4)


def test_the_transformer_finds_the_scores_of_binary_values():
    rng = np.random.default_rng(0)
    scores = rng.normal(0, 2, 80)
    X = rng.random((80, 20)) < special.expit(scores[:, None] + np.linspace(-1, 1, 20))
    transformer = RobustFPCA(1, family="binomial").fit(X)
    found = transformer.transform(X)
    assert abs(np.corrcoef(found[:, 0], scores)[0, 1]) > 0.9
    assert np.abs(transformer.inverse_transform(found) - 0.5).max() < 0.5


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_plot_of_the_mean_shows_the_data_in_bins(family):
    import matplotlib.pyplot as plt

    frame = counts_frame(family).assign(time=lambda rows: rows["time"].round())
    fit = brt.ReducedRankT(1, family=family, **SIMPLE).fit(counts_from(frame))
    totals = frame.groupby("time").sum()
    assert_allclose(fit.plot.mean().containers[0][0].get_ydata().astype(float), totals["value"] / totals.iloc[:, -1])
    assert {ax.get_yscale() for ax in (fit.plot.curves(), fit.plot.curve(0), fit.plot.residuals())} == {"linear"}
    assert fit.plot.diagnostics().axes[0].get_ylabel() == "quantile residual of value"
    plt.close("all")
