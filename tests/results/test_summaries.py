"""The numbers for a report: summaries of effects, and draws of the mean."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_rrt as brt
from bayes_rrt.cli import main
from tests.em.test_effects import CURVES, MODEL
from tests.helpers import GRID, with_values

POSITIVE = with_values(CURVES, np.exp(CURVES.values / 4))
LOGGED = MODEL.replace(mean="sex + diet + constant(weeks)", transform="log")
FINE = np.linspace(0.2, 0.7, 501)


@pytest.fixture(scope="module", params=["EM", "NUTS"])
def logged(request):
    if request.param == "EM":
        return LOGGED.fit(POSITIVE)
    return LOGGED.replace(nu=20).sample(POSITIVE, 1000, 2, 1, tune=300, progressbar=False)


def test_summaries_are_those_of_the_effect(logged):
    effect = logged.effect("sex", FINE)
    area = integrate.simpson(effect, x=FINE)
    for kind, expected in {"area": area, "average": area / 0.5, "change": effect[-1] - effect[0]}.items():
        row = logged.effect_summary("sex", kind, (0.2, 0.7))
        assert row.columns.tolist() == ["estimate", "lower", "upper", "p_value"] and len(row) == 1
        assert row["estimate"].item() == pytest.approx(expected)
    assert logged.effect_summary("sex", over=(0.2, 0.2))["estimate"].item() == pytest.approx(effect[0])
    assert logged.effect_summary("sex").equals(logged.effect_summary("sex", over=logged.domain))
    assert logged.effect_summary("weeks", "change").iloc[0].round(12).tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("scale", ["model", "data"])
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(logged, scale):
    p_value = logged.effect_summary("diet[b]", scale=scale)["p_value"].item()
    _, lower, upper, _ = logged.effect_summary("diet[b]", level=1 - p_value, scale=scale).iloc[0]
    assert min(abs(lower), abs(upper)) < 0.01 * (upper - lower)


def test_in_the_datas_units_it_is_the_difference_of_two_typical_curves(logged):
    def gap(call, name, high, low):
        return call(FINE, covariates={name: high}) - call(FINE, covariates={name: low})

    row = logged.effect_summary("diet[c]", over=(0.2, 0.7), scale="data").iloc[0]
    assert row["estimate"] == pytest.approx(2 * integrate.simpson(gap(logged.mean, "diet", "c", "a"), x=FINE))
    assert_allclose(logged.effect_summary("diet", over=(0.2, 0.7), contrast=("c", "a"), scale="data").iloc[0], row)
    drawn = 2 * gap(logged.mean_draws, "diet", "c", "a").integrate("time")
    assert_allclose(drawn.quantile([0.025, 0.975]), row[["lower", "upper"]], atol=0.05 * (row["upper"] - row["lower"]))
    slope = logged.effect_summary("weeks", over=(0.2, 0.7), scale="data")["estimate"].item()
    assert slope == pytest.approx(gap(logged.mean, "weeks", 40.5, 39.5).mean(), rel=0.03)


@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_draws_are_the_same_in_every_call_and_agree_with_the_band(logged, derivative):
    t, step = GRID[2:-2], 1e-4
    draws = logged.mean_draws(t, {"sex": "m"}, derivative=derivative)
    assert draws.dims == ("chain", "draw", "time") and draws.sizes["chain"] == 1 + isinstance(logged, brt.Posterior)
    band = logged.mean_band(t, covariates={"sex": "m"}, derivative=derivative)
    gaps = draws.quantile([0.025, 0.975], ["chain", "draw"]).T.values - band[["lower", "upper"]].to_numpy()
    assert (np.abs(gaps).max(axis=1) < 0.15 * band.eval("upper - lower")).all()
    if derivative:
        ahead, behind = (logged.mean_draws(t + h, {"sex": "m"}, derivative=derivative - 1) for h in (step, -step))
        assert_allclose(draws, (ahead.values - behind.values) / (2 * step), atol=0.01 * np.abs(draws).max().item())


def test_a_posterior_gives_the_draws_of_its_idata(posterior):
    stored = posterior.idata.posterior["mean"]
    assert_allclose(posterior.mean_draws(stored["time"].values), stored, atol=1e-10)


@pytest.mark.filterwarnings("ignore:There are no data between")
@pytest.mark.parametrize("jitter", [0, 0.01])
def test_a_trial_with_two_visits_agrees_with_ancova(rng, jitter):
    baseline, arm = rng.normal(size=300), np.arange(300) % 2
    values = (0.7 * baseline - 0.4 * arm + 0.5 * rng.normal(size=300))[:, None] + 0.3 * rng.normal(size=(300, 2))
    times = [3, 5] + jitter * rng.normal(size=(300, 2))
    curves = brt.Curves.from_lists(list(times), list(values)).with_covariates({"arm": arm, "baseline": baseline})
    ours = brt.ReducedRankT(mean="arm + baseline", nu=math.inf).fit(curves).effect_summary("arm").iloc[0]
    design = np.column_stack([arm, baseline, np.ones(300)])
    slopes, (squares,), *_ = np.linalg.lstsq(design, values.mean(axis=1))
    limits = stats.t.interval(0.95, 297, slopes[0], math.sqrt(squares / 297 * np.linalg.inv(design.T @ design)[0, 0]))
    if jitter:  # the visits then hint at a bend between them, which the interval allows for
        assert ours["lower"] < slopes[0] < ours["upper"] < 0
    else:
        assert_allclose(ours[["lower", "upper"]], limits, atol=0.01)


def test_a_cycle_may_be_summarised_across_its_seam():
    fit = MODEL.replace(mean="sex", periodic=True, knots=4).fit(CURVES)
    areas = [fit.effect_summary("sex", "area", over)["estimate"].item() for over in ((0.7, 1.1), (0.1, 0.7), None)]
    assert areas[0] + areas[1] == pytest.approx(areas[2])


def test_dates_give_an_area_in_days():
    start = pd.Timestamp("2024-01-01")
    rows = CURVES.to_frame().assign(time=lambda rows: start + pd.to_timedelta(100 * rows["time"], unit="D"))
    fit = brt.ReducedRankT(2, knots=2, mean="sex").fit(brt.Curves.from_frame(rows, covariates="sex"))
    average, area = (fit.effect_summary("sex", kind, ("2024-02-01", "2024-02-11")) for kind in ("average", "area"))
    assert area["estimate"].item() == pytest.approx(10 * average["estimate"].item())
    assert fit.mean_draws(fit.grid(2))["time"].dtype.kind == "M"


def test_bad_questions():
    fit = MODEL.replace(transform="log").fit(POSITIVE)
    for options, message in (
        ({"kind": "peak"}, "'average'"),
        ({"over": (0.7, 0.2)}, "the earlier first"),
        ({"over": 0.5}, "pair of times"),
        ({"over": (0, 2)}, "outside the domain"),
        ({"scale": "data"}, "give contrast="),
    ):
        with pytest.raises(brt.DataError, match=message):
            fit.effect_summary("dose", **options)
    assert fit.effect_summary("dose", contrast=(3, 1), scale="data").notna().all(axis=None)


def test_the_command_writes_summaries_and_tests_of_change(tmp_path):
    POSITIVE.to_frame().to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--id", "id", "--time", "time", "--value", "value", "--knots", "2", "--components", "2"]
    flags += ["--transform", "log", "--mean", LOGGED.mean, "--over", "0.2", "0.7"]
    assert main(["fit", str(path), *flags, "--out", str(tmp_path / "a")]) == 0
    table = pd.read_csv(tmp_path / "a/summaries.csv").query("effect == 'sex[m]' and kind == 'area' and scale == 'data'")
    expected = brt.load(tmp_path / "a/fit.nc").effect_summary("sex", "area", (0.2, 0.7), scale="data")
    assert_allclose(table[expected.columns], expected, rtol=1e-5)
    changes = pd.read_csv(tmp_path / "a/tests.csv")["p_value_constant"]
    assert changes[0] < 0.01 < changes[1] and np.isnan(changes[2])
    assert main(["fit", str(path), *flags]) == 1
