"""The default fit: its knots, smoothing, guard and number of components."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt import _display
from bayes_rrt.core.likelihood import Moments, mean_information
from bayes_rrt.em.choices import finish
from bayes_rrt.em.preparation import prepare
from bayes_rrt.em.sequence import Search, search
from bayes_rrt.em.solver import Scaling, solve
from bayes_rrt.em.stage import Options
from bayes_rrt.observation.rows import held_out_errors, residuals
from tests import dense
from tests.helpers import GRID, as_lists, differences, rms, with_values

DEFAULT = brt.ReducedRankT()


def test_given_knots_or_no_smoothing_give_the_papers_estimator(curves):
    for model in (DEFAULT.replace(knots=5), DEFAULT.replace(smoothing=0)):
        fit = model.fit(curves)
        assert not any(fit.smoothing)
        assert fit.n_components == fit.selection["bic"].idxmin()
        for side in dense.Model.of(fit).estimating_equations(curves):
            assert_allclose(side / len(curves), 0, atol=1e-4)
    assert all(DEFAULT.fit(curves).smoothing)


@pytest.mark.parametrize("changes", [{}, {"smoothing": 0}, {"degree": 1}, {"domain": (0, 1.3)}], ids=str)
@pytest.mark.filterwarnings("ignore::bayes_rrt.DataWarning", "ignore:The mean reaches")  # a last straight piece does
def test_one_late_visit_costs_no_knots(changes):
    times, values = as_lists(brt.simulate(150, points=10, seed=0).curves)
    times[0][-1] = 1.17
    values = [x + 4 * np.sin(7 * t) for t, x in zip(times, values, strict=True)]
    fit = DEFAULT.replace(**changes).fit(brt.Curves.from_lists(times, values))
    assert (fit.knots < 1).sum() >= 4
    assert rms(fit.mean(GRID[1:-1]) - 4 * np.sin(7 * GRID[1:-1])) < 0.4


def test_knots_grow_until_narrow_peaks_are_resolved():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 200)
    peaks = np.exp(-0.5 * ((t - np.linspace(0.1, 0.9, 9)[:, None]) / 0.025) ** 2)
    heights = 1 + 0.1 * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 9))
    fit = DEFAULT.fit(brt.Curves.from_matrix(heights @ peaks + rng.normal(0, 0.002, (40, 200)), t))
    assert fit.n_components == 2
    assert math.sqrt(fit.noise_variance) == pytest.approx(0.002, rel=0.1)


def test_pooled_sparse_curves_resolve_a_wave_that_no_one_curve_shows():
    curves = brt.simulate(200, points=6, seed=1).curves
    fit = DEFAULT.fit(with_values(curves, curves.values + 2 * np.sin(15 * np.pi * curves.times)))
    t = np.linspace(0.01, 0.99, 200)
    assert rms(fit.mean(t) - 2 * np.sin(15 * np.pi * t)) < 0.25


@pytest.mark.parametrize("kind", ["flat", "noise-free"])
def test_a_few_exact_curves_cost_the_rest_nothing(kind, tmp_path):
    sample = brt.simulate(seed=2)
    times, values = as_lists(sample.curves)
    for i in range(10):
        values[i] = np.zeros(20) if kind == "flat" else sample.trajectories(times[i])[i]
    curves, model = brt.Curves.from_lists(times, values), DEFAULT.replace(domain=(0, 1))
    fit, rest = model.fit(curves), model.fit(curves.select(range(10, 100)))
    assert fit.n_components == 2
    assert rms(fit.mean(GRID) - rest.mean(GRID)) < 0.01
    assert_allclose(fit.variances()["scatter"], rest.variances()["scatter"], rtol=0.01)
    assert "10 flat or exactly fitted curves" in fit.summary()
    assert len(fit.outliers()) == 100
    assert model.fit(curves, reweight=True).noise_variance == pytest.approx(0.25, rel=0.1)
    fit.save(tmp_path / "fit.nc")
    assert brt.load(tmp_path / "fit.nc").mean_band(GRID).equals(fit.mean_band(GRID))


@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning")
def test_sampling_leaves_out_flat_curves_too():
    curves = brt.simulate(50, seed=2).curves
    curves = with_values(curves, np.where(np.arange(1000) < 100, 0.0, curves.values))
    posterior = DEFAULT.sample(curves, 200, 2, seed=0, tune=200, progressbar=False)
    assert posterior.variances().loc["noise", "variance"] == pytest.approx(0.25, rel=0.15)
    graph = DEFAULT.build(curves, latent="none")
    (densities,) = graph.compile_logp(graph.observed_RVs, sum=False, mode="FAST_COMPILE")(graph.initial_point())
    assert not densities[:5].any() and densities[5:].all()


def test_a_dozen_curves_do_not_collapse():
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 16, 20, 24])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        values = rng.normal(10, 2, (10, 1)) * (np.exp(-t / 10) - np.exp(-2 * t)) + rng.normal(0, 0.5, (10, 13))
        fit = DEFAULT.fit(brt.Curves.from_matrix(values, t))
        assert fit.n_components >= 1
        assert 0.1 < fit.variances().loc["noise", "variance"] < 0.5


def test_noise_that_grows_earns_no_components():
    chosen = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        t = np.sort(rng.uniform(0, 1, (50, 9)))
        size = 20 / (1 + np.exp(7 - 10 * t))
        values = size * (1 + 0.25 * rng.normal(size=(50, 1)) + 0.15 * rng.normal(size=t.shape))
        chosen.append(DEFAULT.fit(brt.Curves.from_lists(list(t), list(values))).n_components)
    assert np.median(chosen) == 1


def test_the_mean_stays_near_values_that_pile_up():
    rng, times, values = np.random.default_rng(0), [], []
    for i in range(30):
        t = np.unique(rng.integers(-40 if i < 6 else 0, 60, 25))
        times.append(t := np.union1d(t, [0, 1, 2]))
        values.append(np.minimum(40, rng.normal(26, 4) + rng.uniform(2, 4) * np.abs(t) + rng.normal(0, 1, len(t))))
    curves = brt.Curves.from_lists(times, values)
    with pytest.warns(brt.FitWarning, match="exactly 40"):
        mean = DEFAULT.fit(curves).mean(np.arange(curves.times.min(), 59))
    assert curves.values.min() < mean.min() and mean.max() < 42


def test_a_share_of_the_variance():
    curves = brt.simulate(400, seed=3).curves  # the shares are 2/3 and 1/3
    assert [DEFAULT.replace(n_components=share).fit(curves).n_components for share in (0.5, 0.95)] == [1, 2]
    fit = brt.ReducedRankT(0.5, knots=4).fit(curves)
    assert fit.log_likelihood == brt.ReducedRankT(1, knots=4).fit(curves).log_likelihood
    assert "50% of the variance" in repr(fit)
    with pytest.raises(brt.DataError, match="share between 0 and 1"):
        brt.ReducedRankT(1.0)


def test_units_and_order_change_nothing(curves):
    times, values = as_lists(curves)
    other = brt.Curves.from_lists([5 + 30 * t for t in times[::-1]], [7 - 100 * x for x in values[::-1]])
    one, two = DEFAULT.fit(curves), DEFAULT.fit(other)
    assert one.n_components == two.n_components
    assert_allclose((7 - two.mean(two.grid())) / 100, one.mean(one.grid()), atol=0.02)


def test_released_programs_find_what_they_expect(curves):
    assert not any(DEFAULT.replace(degree=1).fit(curves).smoothing)
    fit = DEFAULT.fit(curves)
    widths = [fit.mean_band(fit.grid(), method=method).eval("upper - lower").mean() for method in ("paper", "sandwich")]
    assert widths[0] == pytest.approx(widths[1], rel=0.2)
    assert DEFAULT.design(curves).matrix.shape[1] == len(DEFAULT.replace(smoothing=0).fit(curves).knots) + 4


@pytest.mark.parametrize("tails", ["joint", "separate"])
@pytest.mark.parametrize("scaling", [Scaling(False, True), Scaling(True, True)], ids=str)
def test_em_maximises_a_penalty_that_scales_with_the_noise(tails, scaling):
    fit = brt.ReducedRankT(2, knots=3, smoothing="auto", tails=tails).fit(brt.simulate(20, points=8, seed=0).curves)
    objective, start = fit._estimate.maximum(fit._problem)
    objective = replace(objective, scaling=scaling, tol=1e-13)
    away = start.rescaled(1.5, 2.0)
    expected = differences(lambda flat: objective.value_and_gradient(away.at(flat))[0], away.flat())
    assert_allclose(objective.value_and_gradient(away)[1], expected, atol=1e-3)
    solution = solve(objective, away)
    assert np.diff(solution.trace).min() > -1e-8
    assert_allclose(objective.value_and_gradient(solution.parameters)[1], 0, atol=1e-3)


def test_held_out_errors_and_information_match_dense_formulas(fit, curves):
    reference, scale = dense.Model.of(fit), fit._problem.space.scale
    errors, information, moments = [], 0, Moments.of(fit._problem.statistics, fit._parameters)
    for B, r, sigma, _, weight in reference.each(curves):
        information += weight * B.T @ np.linalg.solve(sigma, B)
        for j, rest in enumerate(~np.eye(len(r), dtype=bool)):
            errors.append(r[j] - sigma[j, rest] @ np.linalg.solve(sigma[np.ix_(rest, rest)], r[rest]))
    assert_allclose(scale * residuals(fit._problem.row_sample, fit._parameters).held_out, errors, atol=1e-8)
    assert_allclose(scale * held_out_errors(fit._problem.row_sample, fit._parameters, moments), errors, atol=1e-8)
    assert_allclose(mean_information(fit._problem.statistics, fit._parameters) / scale**2, information, atol=1e-7)


def test_a_long_search_shows_progress(curves, capsys, monkeypatch):
    monkeypatch.setattr(_display, "_DELAY", 0.0)
    DEFAULT.fit(curves)
    assert capsys.readouterr().err == ""  # it is redirected
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    DEFAULT.fit(curves, progressbar=False)
    assert "fitting" not in capsys.readouterr().err
    DEFAULT.fit(curves)
    assert "fitting 12 knots, 2 components" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
def test_a_few_dozen_points_get_a_fit():
    fits = [DEFAULT.fit(brt.simulate(11, points=3, seed=seed).curves) for seed in range(10)]
    assert 0.1 < np.median([fit.noise_variance * fit.variance_factor for fit in fits]) < 1.5


def test_a_chosen_component_that_dwindles_in_the_last_climb_is_dropped():
    problem = prepare(DEFAULT, brt.simulate(seed=0).curves)
    two = search(problem.with_settings(n_components=2), Options()).best
    parameters, smoothing = two.solution.parameters, two.solution.smoothing
    idle = parameters._replace(coefficients=np.pad(parameters.coefficients, ((0, 0), (0, 1)), constant_values=1e-30))
    solution = two.solution._replace(parameters=idle, smoothing=np.append(smoothing, smoothing[-1]))
    cut, given = (
        finish(Search({2: two, 3: two.refitted(own, solution)}, chosen=3, at_cap=True), Options())
        for own in (problem, problem.with_settings(n_components=3))
    )
    assert (cut.chosen, cut.best.supported, cut.at_cap) == (2, True, False)
    assert (given.chosen, given.best.supported) == (3, False)


def test_knots_keep_doubling_while_much_is_missed():
    curves = brt.simulate(200, points=6, seed=1).curves
    fit = DEFAULT.fit(with_values(curves, curves.values + 2 * np.sin(40 * np.pi * curves.times)))
    t = np.linspace(0.01, 0.99, 200)
    assert rms(fit.mean(t) - 2 * np.sin(40 * np.pi * t)) < 0.5


def test_knots_grow_for_a_component_that_shows_only_within_curves():
    t, noise = np.linspace(0, 1, 150), []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values = 2 * rng.normal(size=(60, 1)) + rng.normal(size=(60, 1)) * np.sin(30 * np.pi * t)
        fit = DEFAULT.fit(brt.Curves.from_matrix(values + rng.normal(0, 0.2, values.shape), t))
        noise.append(fit.noise_variance * fit.variance_factor)
    assert np.median(noise) == pytest.approx(0.04, rel=0.1)


def test_a_fit_that_cannot_be_smoothed_falls_back_and_says_so():
    with pytest.warns(brt.BayesRRTWarning) as caught:
        fits = [DEFAULT.fit(brt.simulate(5, points=2, design="sparse", seed=seed).curves) for seed in range(14, 24)]
    unsmoothed = sum(not any(fit.smoothing) for fit in fits)
    assert unsmoothed == sum("could not be learned" in str(warning.message) for warning in caught) > 0


def with_a_small_group(values_of):
    """The first six curves are a group of their own."""
    frame = brt.simulate(60, points=12, seed=0).curves.to_frame()
    frame = frame.assign(arm=np.where(frame["id"] < 6, "sham", "active"))
    frame.loc[frame["id"] < 6, "value"] = values_of(frame[frame["id"] < 6])
    return brt.Curves.from_frame(frame, covariates="arm")


def test_a_group_of_flat_curves_keeps_its_effect():
    curves = with_a_small_group(lambda rows: 5 + 0.01 * rows["id"])
    with pytest.warns(brt.FitWarning, match="a group of mean= has no others"):
        fit = DEFAULT.replace(mean="arm").fit(curves)
    band = fit.effect_band("arm", [0.5]).iloc[0]
    assert 3 < band["lower"] < 5 < band["upper"] < 7
    assert fit.test()["p_value"].item() < 1e-3


def test_reweighting_does_not_set_a_whole_group_aside(rng):
    curves = with_a_small_group(lambda rows: rows["value"] + rng.normal(2, 3, len(rows)))
    model = brt.ReducedRankT(2, knots=5, mean="arm")
    with pytest.warns(brt.FitWarning, match="some in every group"):
        fit = model.fit(curves, reweight=True)
    table = fit.outliers().sort_index()[:6]
    assert table["outlier"].all() and not table["set_aside"].any()
    band = fit.effect_band("arm", [0.5]).iloc[0]
    assert -5 < band["lower"] < 2 < band["upper"] < 9
    assert "mean off centre" not in str(model.fit(curves).diagnostics())
