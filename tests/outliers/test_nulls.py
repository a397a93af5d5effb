"""The pieces of a p-value, against SciPy and dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.core.latents import latents
from bayes_rrt.kernels.mixture import JOINT
from bayes_rrt.outliers.null import Null, allowing_for_few, discovery_level, fit_null
from bayes_rrt.outliers.reference import Verdict, measure
from bayes_rrt.outliers.scatter import typical_scatter
from tests import dense


def test_the_distances_match_dense_formulas():
    curves = brt.simulate(60, design="sparse", points=5, seed=0).curves
    with pytest.warns(brt.FitWarning):
        fit = brt.ReducedRankT(4, knots=2, nu=np.inf).fit(curves, max_iter=8)
    problem, reference = fit._problem, dense.Model.of(fit)
    values, degrees = measure(problem.statistics, fit._parameters, problem.space.basis.gram)
    assert_allclose(degrees[2:].sum(axis=0), curves.n_obs)
    for i, (B, r, sigma, s, _) in enumerate(reference.each(curves)):
        assert_allclose(values[2:, i].sum(), s, rtol=1e-5)
        for first in (0, 1):
            to_scores = (np.linalg.solve(sigma, B @ reference.xi) * np.sqrt(fit.eigenvalues))[:, first:]
            variances = np.linalg.eigvalsh(to_scores.T @ sigma @ to_scores)
            scale = variances.sum() / (variances @ variances)
            expected = scale * np.sum((r @ to_scores) ** 2), scale * variances.sum()
            assert_allclose([values[first, i], degrees[first, i]], expected if len(r) > 1 else 0, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("k", [2, 18, 200])
def test_with_equal_weights_the_null_is_chi_square(k):
    tails = np.array([0.5, 0.05, 0.005])
    assert_allclose(Null(0.0, 0.0).z(stats.chi2(k).isf(tails), np.full(3, k)), stats.norm.isf(tails), atol=0.03)


@pytest.mark.parametrize("spread", [0.0, 0.4, 1.0])
def test_long_and_short_curves_come_out_on_one_scale_despite_outliers(rng, spread):
    degrees = np.tile([3.0, 60.0], 2000)
    values = 2.5 * rng.chisquare(degrees) * np.exp(spread * rng.normal(size=len(degrees)))
    spoiled = np.where(np.arange(len(degrees)) < 400, 1e4 * values, values)
    null = fit_null(spoiled, degrees, np.ones(len(degrees), bool))
    assert null.excess == pytest.approx(spread**2, rel=0.25, abs=0.01)
    small = null.z(values, degrees) > stats.norm.isf(0.05)
    assert_allclose([small[::2].mean(), small[1::2].mean()], 0.05, atol=0.02)


def test_few_curves_never_give_a_null_narrower_than_chi_square(rng):
    degrees, everyone = np.full(400, 2.0), np.ones(400, bool)
    bounded = rng.uniform(1.5, 2.5, 400)
    assert fit_null(bounded, degrees, everyone).excess < 0
    assert fit_null(bounded, degrees, np.arange(400) < 50).excess == pytest.approx(0)
    assert fit_null(bounded, degrees, np.arange(400) < 4) is None


def test_the_allowance_for_few_curves_is_students():
    z = np.array([-2.0, 0.5, 2.0, 6.0])
    assert_allclose(allowing_for_few(z, 40), stats.norm.isf(stats.t(10).sf(z)), rtol=0.01)


def test_combined_p_values_are_uniform_whichever_tests_a_curve_takes(rng):
    degrees = np.vstack([np.ones(20_000), rng.integers(0, 2, (3, 20_000))])
    assert stats.kstest(np.exp(Verdict.of(np.log(rng.random(degrees.shape)), degrees).log_p), "uniform").pvalue > 0.01


def test_the_discovery_level_parts_what_scipy_rejects(rng):
    for power in (1, 3, 10):
        p = rng.random(200) ** power
        assert ((p <= discovery_level(np.log(p), 0.1)) == (stats.false_discovery_control(p) <= 0.1)).all()


def test_the_scatter_is_that_of_the_clean_curves(model):
    sample = brt.simulate(1000, contamination="endogenous", K=8, seed=0)
    fit = model.fit(sample.curves)
    statistics, parameters = fit._problem.statistics, fit._parameters
    typical = typical_scatter(statistics, parameters, fit._problem.space.basis.gram).apply(parameters)
    own, scores = (latents(statistics, point, JOINT).scores[~sample.outlier] for point in (parameters, typical))
    assert own[:, 0].var() < 0.3
    assert_allclose(scores.mean(axis=0), 0, atol=0.1)
    assert_allclose(np.cov(scores.T), np.eye(2), atol=0.25)
