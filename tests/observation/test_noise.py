import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.studies.runner import covered
from tests import dense
from tests.helpers import GRID, differences, with_values

MODEL = brt.ReducedRankT(2, knots=2, domain=(0, 1))


def true_sd(t):
    return 0.1 * np.exp(2.5 * t)


def noisy(n, points, seed, varying=False, errors=False):
    sample, rng = brt.simulate(n, points=points, seed=seed), np.random.default_rng([seed, 1])
    curves, curve = sample.curves, np.repeat(np.arange(n), points)
    values = np.sum(sample.components(curves.times) * (sample.scores * np.sqrt(sample.eigenvalues))[curve], axis=1)
    known = rng.uniform(0.1, 1.0, len(values)) if errors else None
    sd = np.hypot(true_sd(curves.times) if varying else 0.3, known if errors else 0.0)
    return replace(curves, values=values + rng.normal(0, sd, len(values)), errors=known)


def dense_log_likelihood(reference, curves, variances):
    return replace(reference, sigma2=variances).log_densities(curves).sum()


@pytest.mark.parametrize("nu", [1, math.inf])
def test_known_errors_reach_the_dense_maximum(nu):
    curves = noisy(40, 10, 1, errors=True)
    fit = MODEL.replace(nu=nu).fit(curves)
    reference = dense.Model.of(fit)

    def at(x):
        moved = replace(reference, theta=reference.theta + x[2], xi=reference.xi * math.exp(x[1]))
        return dense_log_likelihood(moved, curves, fit.noise_variance * math.exp(x[0]) + curves.errors**2)

    assert at(np.zeros(3)) == pytest.approx(fit.log_likelihood)
    assert_allclose(differences(at, np.zeros(3)), 0, atol=0.03)


def test_sigma_is_the_scatter_beyond_the_errors():
    fit = MODEL.replace(nu=math.inf).fit(noisy(400, 12, 2, errors=True))
    assert_allclose(fit.noise_sd(GRID), 0.3, rtol=0.1)
    lower, upper = fit.variances().loc["noise", ["variance_lower", "variance_upper"]]
    assert lower < 0.09 < upper


@pytest.mark.parametrize("errors", [False, True])
def test_varying_noise_is_recovered_and_has_the_dense_likelihood(errors):
    curves = noisy(200, 15, 3, varying=True, errors=errors)
    fit = MODEL.replace(noise="varying", nu=math.inf).fit(curves)
    variances = fit.noise_sd(curves.times) ** 2 + (curves.errors**2 if errors else 0)
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(dense.Model.of(fit), curves, variances))
    inner = GRID[8 if errors else 2 : -2]  # small noise is hidden by the errors
    assert_allclose(fit.noise_sd(inner), true_sd(inner), rtol=0.25)


def test_constant_noise_stays_constant_and_units_change_nothing():
    curves, model = noisy(100, 15, 4), brt.ReducedRankT(noise="varying")
    fit, scaled = model.fit(curves), model.fit(with_values(curves, 1024 * curves.values))
    assert_allclose(fit.noise_sd(fit.grid()), 0.3, rtol=0.15)
    assert_allclose(scaled.noise_sd(fit.grid()), 1024 * fit.noise_sd(fit.grid()), rtol=1e-3)


def test_diagnostics_recommend_the_options():
    curves = noisy(100, 15, 5, varying=True)
    assert "noise='varying'" in MODEL.fit(curves).diagnostics().table.loc["noise changes with time", "cure"]
    assert MODEL.replace(noise="varying").fit(curves).diagnostics().ok
    errors = np.repeat(np.geomspace(0.2, 2, 100), 15)
    heteroscedastic = with_values(curves, noisy(100, 15, 5).values + np.random.default_rng(0).normal(0, errors))
    assert "error=" in MODEL.fit(heteroscedastic).diagnostics().table.loc["noise differs by curve", "cure"]
    assert not MODEL.fit(replace(heteroscedastic, errors=errors)).outliers()["outlier"].any()


@pytest.mark.parametrize("points", [1, 6])
def test_intervals_cover_new_observations_at_every_time(points):
    fit = MODEL.replace(noise="varying").fit(noisy(300, 10, 6, varying=True))
    sample, rng = brt.simulate(1500, points=points, seed=7), np.random.default_rng(7)
    band = fit.predict(noisy(1500, points, 7, varying=True), [0.1, 0.9], noise=True)
    truth = sample.trajectories([0.1, 0.9]) + rng.normal(0, true_sd(np.array([0.1, 0.9])), (1500, 2))
    assert_allclose(np.reshape(covered(band, truth.ravel()), (-1, 2)).mean(axis=0), 0.95, atol=0.025)


def test_a_new_observation_has_a_wider_interval_than_the_trajectory(result):
    plain, new = (result.predict(times=[0.5], noise=noise) for noise in (False, True))
    assert_allclose(new["estimate"], plain["estimate"])
    assert ((new["lower"] < plain["lower"]) & (new["upper"] > plain["upper"])).all()
    assert np.median(new["upper"] - new["lower"]) == pytest.approx(2.4, rel=0.2)
    with pytest.raises(brt.DataError, match="no derivative"):
        result.predict(noise=True, derivative=1)


@pytest.mark.parametrize(("error", "kind"), [(0, "zero"), (-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")])
def test_unusable_errors_are_named(error, kind):
    frame = pd.DataFrame({"id": ["a", "b", "b"], "time": [0, 1, 2], "value": [1, 2, 3], "sd": [1, 1, error]})
    with pytest.raises(brt.DataError, match=f"'b' has an? {kind} error at time 2"):
        brt.Curves.from_frame(frame, error="sd")
    with pytest.warns(brt.DataWarning, match="Dropped 1"):
        assert len(brt.Curves.from_frame(frame.assign(value=[1, 2, np.nan]), error="sd").errors) == 2


def test_errors_travel_through_frames_files_and_the_command(tmp_path, fit):
    frame = noisy(40, 10, 8, errors=True).to_frame().rename(columns={"error": "sd"})
    frame.sample(frac=1, random_state=0).to_csv(tmp_path / "rows.csv", index=False)
    curves = brt.read_curves(tmp_path / "rows.csv", "id", "time", "value", error="sd")
    pd.testing.assert_frame_equal(curves.to_frame(), frame)
    assert_allclose(curves.select([3]).errors, frame["sd"][30:40])
    names = ["--id", "id", "--time", "time", "--value", "value", "--error", "sd", "--noise", "varying"]
    assert main(["fit", str(tmp_path / "rows.csv"), *names, "--robust-points", "--out", str(tmp_path / "a")]) == 0
    assert main(["score", str(tmp_path / "a"), str(tmp_path / "rows.csv"), "--out", str(tmp_path / "b")]) == 0
    pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / folder / "points.csv") for folder in "ab"))
    with pytest.raises(brt.DataError, match="these curves have none"):
        brt.load(tmp_path / "a/fit.nc").outliers(replace(curves, errors=None))
    with pytest.raises(brt.DataError, match="the fit had none"):
        fit.outliers(curves)
