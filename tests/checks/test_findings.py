import numpy as np
import pytest

import bayes_rrt as brt
from bayes_rrt.cli import main
from tests.helpers import with_values

SAMPLE = brt.simulate(150, points=12, seed=0)
CURVES = SAMPLE.curves
T, X = CURVES.times, CURVES.values
SIGNAL = (SAMPLE.components(T) * np.repeat(SAMPLE.scores * np.sqrt(SAMPLE.eigenvalues), 12, axis=0)).sum(axis=1)
NOISE = X - SIGNAL


@pytest.mark.parametrize(
    ("values", "settings", "finding", "cure"),
    [
        (X + np.sin(20 * T), {"knots": 1}, "mean misses structure", "more knots"),
        (X, {"n_components": 1}, "components miss structure", "more components"),
        (SIGNAL + NOISE * (0.3 + 2 * T), {}, "noise changes with time", "noise='varying'. Transform"),
        (10 + SIGNAL + NOISE * np.exp(SIGNAL / 2), {"n_components": 2}, "noise changes with level", "logarithm"),
        (np.exp(X / 2), {}, "skew", "logarithm"),
        (X.round().clip(-2, 2), {}, "ordinal values", "family='binomial'"),
        (X.clip(None, 1.7), {}, "piled values", "censored"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:The mean at time")
def test_each_finding_names_its_cure(values, settings, finding, cure):
    fit = brt.ReducedRankT(**settings).fit(with_values(CURVES, values))
    report = fit.diagnostics()
    assert not report.ok
    assert cure in report.table.loc[finding, "cure"]
    assert report.table.loc[finding, "evidence"] in fit.summary()


@pytest.mark.parametrize(
    ("values", "message"),
    [(X.clip(None, 0.25), r"4\d% of the values are exactly 0.25"), (1.0 * (X > 0), "binary")],
    ids=["piled", "binary"],
)
def test_what_makes_the_answer_wrong_is_a_warning(values, message):
    with pytest.warns(brt.FitWarning, match=message):
        fit = brt.ReducedRankT(1, knots=3, nu=30).fit(with_values(CURVES, values))
    assert fit.diagnostics().table["serious"].sum() == 1


def test_a_mean_that_runs_away_is_a_warning():
    frame = CURVES.to_frame().query("time < 0.1 or time > 0.9")
    frame["value"] += 100 * np.minimum(frame["time"], 1 - frame["time"])  # steep on both sides of the gap
    with pytest.warns(brt.FitWarning, match=r"mean reaches 2\d"):
        brt.ReducedRankT(1, knots=0, degree=2).fit(brt.Curves.from_frame(frame))


def test_a_common_baseline_is_no_pile():
    values = np.random.default_rng(0).normal(size=(60, 4)).cumsum(axis=1) * [0, 1, 1, 1]
    fit = brt.ReducedRankT(1, knots=0).fit(brt.Curves.from_matrix(values, range(4)))
    assert "piled values" not in fit.diagnostics().table.index


def test_thin_stretches_are_named_and_shaded(fit):
    late = brt.Curves.from_frame(CURVES.to_frame().query("time < 0.7 or id < 3"))
    thin = brt.ReducedRankT(2).fit(late)
    assert "from time 0.7" in thin.diagnostics().table.loc["thin stretch", "evidence"]
    assert [text.get_text() for text in thin.plot.mean().texts] == ["few curves"]
    assert not fit.plot.mean().patches


@pytest.mark.parametrize(
    "design",
    [{"n": 25}, {"design": "fixed", "points": 8}, {"design": "sparse", "points": 3, "n": 200}, {"nu": 4}],
    ids=str,
)
def test_clean_data_seldom_get_a_finding(design):
    samples = (brt.simulate(seed=seed, **design).curves for seed in range(40))
    fits = (brt.ReducedRankT(2).fit(with_values(curves, curves.values + 30)) for curves in samples)
    assert np.mean([not fit.diagnostics().ok for fit in fits]) <= 0.05


def test_the_figure_and_the_posteriors_findings(result):
    assert all(ax.has_data() for ax in result.plot.diagnostics().axes)
    report = result.diagnostics()
    assert getattr(report, "findings", report).table.columns.tolist() == ["evidence", "cure", "serious"]


def test_the_command_shows_findings(tmp_path, capsys):
    with_values(CURVES, np.exp(X / 2)).to_frame().to_csv(tmp_path / "skewed.csv")
    columns = ["--id", "id", "--time", "time", "--value", "value"]
    assert main(["fit", str(tmp_path / "skewed.csv"), *columns, "--components", "0.95"]) == 0
    assert "Fit the logarithm" in capsys.readouterr().out
