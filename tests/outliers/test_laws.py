"""The pieces of a p-value, against SciPy and dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.core.latents import latents
from bayes_rrt.kernels.mixture import JOINT
from bayes_rrt.outliers.laws import Law, fit_law
from bayes_rrt.outliers.parts import combined, split
from tests import dense

DISTANCES, DEGREES = np.array([0.2, 3.0, 30.0, 150.0]), np.array([1.0, 2.0, 18.0, 98.0])


def scipys(law, k):
    if law.nu < np.inf:
        return stats.f(k, law.nu, scale=law.scale * k)
    unit = stats.gengamma(k / 2 / law.power, law.power)
    return stats.gengamma(k / 2 / law.power, law.power, scale=law.scale * k / unit.mean())


@pytest.mark.parametrize("law", [Law(1.3), Law(0.8, nu=4.0), Law(1.1, power=0.25), Law(power=3.0)], ids=str)
def test_tails_and_critical_values_match_scipy(law):
    expected = [scipys(law, k).logsf(x) for x, k in zip(DISTANCES, DEGREES, strict=True)]
    assert_allclose(law.log_tail(DISTANCES, DEGREES), expected, rtol=1e-7)
    assert_allclose(law.critical(DEGREES, np.full(4, 0.01)), [scipys(law, k).isf(0.01) for k in DEGREES], rtol=1e-7)
    far = law.log_tail(np.array([1e10, 1e40, 1e90]), np.full(3, 18.0))
    assert np.isfinite(far).all() and (np.diff(far) < 0).all()


@pytest.mark.parametrize("law", [Law(2.0), Law(0.7, nu=4.0), Law(1.5, power=0.25)], ids=str)
def test_a_law_is_recovered_despite_outliers(law):
    degrees = np.tile([10.0, 20.0], 1500)
    distances = scipys(law, degrees).rvs(random_state=0)
    distances[:300] *= 1000
    found = fit_law(distances, degrees, precedence=3)
    assert_allclose(np.exp(found.log_tail(scipys(law, degrees[:2]).isf(0.05), degrees[:2])), 0.05, atol=0.012)


def test_the_parts_match_dense_formulas():
    curves = brt.simulate(60, design="sparse", points=5, seed=0).curves
    with pytest.warns(brt.FitWarning):
        fit = brt.ReducedRankT(4, knots=2, nu=np.inf).fit(curves, max_iter=8)
    parts, reference = split(latents(fit._problem.statistics, fit._parameters, JOINT)), dense.Model.of(fit)
    assert_allclose(parts.degrees.sum(axis=0), curves.n_obs)
    for i, (B, r, sigma, s, _) in enumerate(reference.each(curves)):
        root = np.linalg.cholesky(sigma)
        leading, white = np.linalg.solve(root, B @ reference.xi[:, :2]), np.linalg.solve(root, r)
        along = leading @ np.linalg.lstsq(leading, white)[0]
        assert_allclose([parts.distances[0, i], parts.distances[:, i].sum()], [along @ along, s], rtol=1e-5, atol=1e-6)


def test_combined_p_values_are_uniform_whichever_parts_a_curve_has():
    rng = np.random.default_rng(0)
    degrees = np.vstack([np.ones(20_000), rng.integers(0, 2, (2, 20_000))])
    log_p = np.log(rng.random(degrees.shape)) * degrees
    assert stats.kstest(np.exp(combined(log_p, degrees, (5.0, 1.0, 2.0))), "uniform").pvalue > 0.01
