"""The posterior of binary values and counts."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.bayes.densities import counts_of, starting_geometry
from bayes_rrt.bayes.prior import scaled_prior
from bayes_rrt.kernels.count_posterior import count_log_posterior, scores_at
from bayes_rrt.kernels.posterior import unpack
from tests.helpers import counts_frame, counts_from, differences

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("family", "nu"), [("binomial", 4), ("poisson", math.inf), ("negative_binomial", 4)])
def test_the_kernel_is_the_graphs_density(family, nu, rng):
    """With one component and no smoothing, the change of variables has a constant Jacobian."""
    curves, model = (
        counts_from(counts_frame(family, 20)),
        brt.ReducedRankT(1, knots=0, degree=2, nu=nu, family=family, mean="arm"),
    )
    fit, graph = model.fit(curves), model.build(curves)
    start, smoothing = fit._parameters, fit._estimate.smoothing
    problem = fit._problem.at(start, afresh=True)
    prior = scaled_prior(problem, start, smoothing)
    geometry = starting_geometry(fit._estimate.maximum(problem)[0], start, smoothing, prior)
    (data, geometry), size = counts_of(problem, start, geometry, prior), geometry.whitening.shape[1]
    graph = remove_value_transforms(graph, vars=[variable for variable in graph.free_RVs if variable.ndim])
    graph_density = graph.compile_logp(mode="FAST_COMPILE")

    def density(x):
        return count_log_posterior(x, geometry, prior, prior.extra, data)

    gaps = []
    for x in rng.normal(0, 0.2, (3, size + (family == "negative_binomial") + 20)):
        point, _, columns = unpack(x, geometry, prior)
        z, weight = scores_at(x, point, data.roots), rng.uniform(0.5, 2, 20)
        values = {"mean_coefficients": columns[:, 0], "loadings": columns[:, 1:2], "varying_effects": columns[:, 2:]}
        values |= {"z": z, "weight": weight, "extra_variation_log__": np.array(x[size])}
        expected = graph_density({variable.name: values[variable.name] for variable in graph.value_vars})
        if nu < math.inf:
            expected -= stats.gamma.logpdf(weight, (nu + 1) / 2, scale=2 / (nu + z[:, 0] ** 2)).sum()
        gaps.append(density(x)[0] - expected)
    assert np.ptp(gaps) < 1e-7
    assert_allclose(density(x)[1], differences(lambda x: density(x)[0], x), rtol=1e-4, atol=1e-5)


def test_the_graphs_coordinates_for_the_scores_have_their_jacobian(rng):
    import pytensor.tensor as pt

    from bayes_rrt.bayes.transforms import Conditional

    rows = rng.normal(size=(1, 5, 3))
    inner, transform = rows.transpose(0, 2, 1) @ rows, Conditional(2)
    scores = transform.backward(value := pt.matrix(), pt.as_tensor(inner))
    center, *moved = (scores.eval({value: own[None]}, mode="FAST_COMPILE")[0] for own in np.eye(3, 2, -1))
    root = np.transpose(moved) - center[:, None]
    assert_allclose(center, -np.linalg.solve(inner[0, 1:, 1:], inner[0, 1:, 0]))
    assert_allclose(root @ root.T, np.linalg.inv(inner[0, 1:, 1:]))
    jacobian = transform.log_jac_det(value, pt.as_tensor(inner)).sum().eval(mode="FAST_COMPILE")
    assert jacobian == pytest.approx(np.linalg.slogdet(root)[1])


@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_nuts_agrees_with_em_and_arviz_gets_whole_numbers(family, tmp_path):
    curves, model = counts_from(counts_frame(family, 100)), brt.ReducedRankT(1, knots=0, degree=1, family=family)
    fit, posterior = model.fit(curves), model.sample(curves, seed=0, progressbar=False)
    assert_allclose(posterior.mean([0.1, 0.9], scale="model"), fit.mean([0.1, 0.9], scale="model"), atol=0.03)
    assert_allclose(posterior.eigenvalues, fit.eigenvalues, rtol=0.1)
    assert_allclose(posterior.dispersion, fit.dispersion, rtol=0.1)
    stored = posterior.idata["log_likelihood"]["observed"].values.reshape(-1, 100)[::100]
    thetas = posterior.idata["posterior"].get("dispersion", pd.Series([np.nan] * 4000)).values.ravel()
    problem, exact = posterior._problem, []
    for index in range(0, 4000, 100):
        own = problem.refreshed(outcomes=problem.outcomes.with_dispersions(thetas[[index]]))
        exact.append(own.log_densities(posterior._draws.one(index)))
    assert np.std(stored - exact) < 0.25 * np.sqrt(np.var(exact, axis=0).mean())
    drawn = posterior.to_arviz(by="observation")["posterior_predictive"]["observed"]
    assert drawn.dtype.kind == "i"
    assert (drawn.values == 0).mean() == pytest.approx(np.mean(curves.values == 0), abs=0.03)
    posterior.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(
        brt.load(tmp_path / "posterior.nc").predict(noise=True), posterior.predict(noise=True)
    )


def test_predictive_draws_have_the_dispersion_of_their_own_draw(rng):
    from bayes_rrt.bayes.predictive import replicate
    from bayes_rrt.core.parameters import Draws

    fit = brt.ReducedRankT(0, knots=0, family="negative_binomial").fit(counts_from(counts_frame("negative_binomial")))
    draws = Draws(*(np.array([field, field]) for field in fit._parameters[:4]), np.array([[1e4], [0.2]]))
    tight, wide = replicate(fit._problem, draws, rng, own_weights=False)
    assert wide.values.var() > 3 * tight.values.var()
