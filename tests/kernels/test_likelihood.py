import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.core.latents import latents
from bayes_rrt.core.likelihood import Moments, expectation, value_and_gradient
from bayes_rrt.core.parameters import Parameters
from bayes_rrt.core.penalty import make_penalty
from bayes_rrt.em.preparation import prepare
from bayes_rrt.em.smoothing import marginal_likelihoods
from bayes_rrt.kernels.mixture import JOINT, SEPARATE
from bayes_rrt.kernels.penalty import penalty_and_gradient
from bayes_rrt.outliers.null import log_tail, q_values
from tests import dense
from tests.helpers import as_lists, differences


@pytest.fixture(scope="module")
def problem():
    curves = brt.simulate(70, design="sparse", points=4, contamination="exogenous", seed=2).curves
    assert curves.n_obs.min() == 1
    return prepare(brt.ReducedRankT(knots=2, domain=(0, 1)), curves)


def arbitrary(problem, d, nu):
    """Parameters far from any fit, and the same model in the user's units."""
    space = problem.space
    parameters = Parameters(np.random.default_rng(d).normal(size=(space.basis.size, d + 1)), 0.3, nu)
    theta = space.level + space.scale * (parameters.coefficients[:, 0] + space.pilot)
    xi = space.scale * parameters.coefficients[:, 1:]
    return parameters, dense.Model(dense.Splines(0, 1, 2), theta, xi, 0.3 * space.scale**2, nu)


@pytest.mark.parametrize("nu", [0.5, 1.0, 5.0, 1e6, math.inf])
@pytest.mark.parametrize("d", [0, 1, 3])
def test_both_kernels_match_scipy(problem, d, nu):
    parameters, reference = arbitrary(problem, d, nu)
    expected = reference.log_densities(problem.curves) + problem.curves.n_obs * math.log(problem.space.scale)
    found = latents(problem.statistics, parameters, JOINT)
    assert_allclose(found.log_density, expected, atol=1e-7)
    assert_allclose(expectation(problem.statistics, parameters, JOINT).log_likelihood, expected.sum(), atol=1e-6)
    for i, (B, r, sigma, s, weight) in enumerate(reference.each(problem.curves)):
        assert_allclose([found.distance[i], found.noise_weight[i]], [s, weight], rtol=1e-7)
        assert_allclose(found.scores[i], reference.xi.T @ B.T @ np.linalg.solve(sigma, r), atol=1e-9)
        left = r - B @ reference.xi @ np.linalg.lstsq(B @ reference.xi, r)[0]
        assert_allclose(found.residual_distance[i], left @ left / reference.sigma2, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("d", "nu"), [(0, 1.0), (2, 1.0), (3, 4.0), (2, 60.0)])
def test_separate_tails_match_a_double_integral(problem, d, nu):
    parameters, reference = arbitrary(problem, d, nu)
    found = latents(problem.statistics, parameters, SEPARATE)
    for i, (B, r, *_) in zip(range(14), reference.each(problem.curves), strict=False):
        density, noise, score = dense.separate_tails(B, r, reference.xi, reference.sigma2, nu)
        assert_allclose(found.log_density[i] - len(r) * math.log(problem.space.scale), density, atol=1e-4)
        assert_allclose([found.noise_weight[i], found.score_weight[i]], [noise, score], rtol=1e-4)


@pytest.mark.parametrize("tails", [JOINT, SEPARATE])
def test_curves_that_share_their_times_match_the_dense_densities(tails):
    rng = np.random.default_rng(0)
    grids = [np.sort(rng.random(size)) for size in (6, 6, 2)]
    times = [grid for grid in grids for _ in range(30)]
    curves = brt.Curves.from_lists(times, [rng.normal(size=len(t)) for t in times])
    problem = prepare(brt.ReducedRankT(knots=2, domain=(0, 1)), curves)
    parameters, reference = arbitrary(problem, 3, 2.0)
    found = latents(problem.statistics, parameters, tails).log_density - curves.n_obs * math.log(problem.space.scale)
    if tails == JOINT:
        assert_allclose(found, reference.log_densities(curves), atol=1e-7)
        return
    for i, (B, r, *_) in list(enumerate(reference.each(curves)))[::15]:
        assert_allclose(found[i], dense.separate_tails(B, r, reference.xi, reference.sigma2, 2.0)[0], atol=1e-4)


@pytest.mark.parametrize(("tails", "nu"), [(JOINT, 1.0), (JOINT, math.inf), (SEPARATE, 1.0), (SEPARATE, 7.0)])
def test_gradients_match_differences(problem, tails, nu):
    statistics, (parameters, _) = problem.statistics, arbitrary(problem, 2, nu)
    expected = differences(lambda flat: latents(statistics, parameters.at(flat), tails).log_density, parameters.flat())
    assert_allclose(Moments.of(statistics, parameters, tails).gradients, expected.T, atol=1e-4)
    assert_allclose(value_and_gradient(statistics, parameters, tails)[1], expected.sum(axis=1), atol=1e-3)
    if nu < math.inf:
        by_nu = differences(lambda x: expectation(statistics, parameters._replace(nu=x[0]), tails)[0], np.array([nu]))
        assert_allclose(expectation(statistics, parameters, tails).nu_slope, by_nu[0], atol=1e-3)


@pytest.mark.parametrize("tails", [JOINT, SEPARATE])
@pytest.mark.parametrize("included", [[0], [16], [3, 47], [63], [64], [0, 69], list(range(17, 33))])
def test_the_e_step_skips_only_curves_that_do_not_count(problem, tails, included):
    statistics, (parameters, _) = problem.statistics, arbitrary(problem, 2, 1.0)
    part = statistics.including(np.isin(np.arange(70), included))
    value, gradient = value_and_gradient(part, parameters, tails)
    assert_allclose(value, latents(statistics, parameters, tails).log_density[included].sum())
    assert_allclose(gradient, Moments.of(statistics, parameters, tails).gradients[included].sum(axis=0), atol=1e-8)


def test_the_marginal_likelihood_of_the_smoothing_matches_scipy():
    rng = np.random.default_rng(0)
    alphas, spectrum, modes = np.logspace(-6, 3, 10), 10 ** rng.uniform(-8, 3, 500), rng.normal(0, 3, 500)
    spreads = np.sqrt(1 + 1 / (2 * alphas[:, None] * spectrum))
    expected = 2 * (stats.norm.logpdf(modes, scale=spreads) - stats.norm.logpdf(0)).sum(axis=1)
    assert_allclose(marginal_likelihoods(alphas, spectrum, modes**2), expected)


def test_unequal_penalties_belong_to_principal_axes(problem):
    parameters, reference = arbitrary(problem, 3, 1.0)
    penalty = make_penalty(problem.space, np.array([0.1, 0.02, 0.5, 0.0]))
    value, gradient = penalty_and_gradient(penalty, parameters.coefficients)
    eigenvalues, H = reference.axes()
    functions = np.c_[reference.theta, H * np.sqrt(eigenvalues)] / problem.space.scale
    assert_allclose(value, penalty.smoothing @ np.diag(functions.T @ reference.splines.products(2) @ functions))
    expected = differences(lambda x: penalty_and_gradient(penalty, x.reshape(-1, 4))[0], parameters.flat()[:-1])
    assert_allclose(gradient.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("knots", [1, 6])
def test_periodic_statistics_match_the_design_matrix(problem, knots):
    periodic = prepare(brt.ReducedRankT(knots=knots, domain=(0, 1), periodic=True), problem.curves)
    space, parameters = periodic.space, Parameters(np.random.default_rng(0).normal(size=(knots + 1, 2)), 0.3, 2.0)
    expected = []
    for t, x in zip(*as_lists(problem.curves), strict=True):
        B = space.design(t)
        r = (x - space.values(B, parameters.coefficients[:, 0])) / space.scale
        loading = B @ parameters.coefficients[:, 1]
        expected.append(stats.multivariate_t.logpdf(r, shape=np.outer(loading, loading) + 0.3 * np.eye(len(t)), df=2))
    assert_allclose(latents(periodic.statistics, parameters, JOINT).log_density, expected, atol=1e-8)


def test_log_tail_goes_on_where_the_probability_underflows():
    distances = np.array([5.0, 1300.0, 1500.0, 1e5, 1e20])
    assert_allclose(log_tail(distances, np.full(5, 2.0)), -distances / 2)
    assert_allclose(log_tail(distances, np.ones(5)), math.log(2) + stats.norm.logsf(np.sqrt(distances)))


def test_q_values_match_scipy():
    p_values = np.random.default_rng(0).random(50) ** 3
    assert_allclose(q_values(p_values), stats.false_discovery_control(p_values))
