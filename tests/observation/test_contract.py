"""What must hold for every way of measuring, against the dense formulas."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.bayes.predictive import simulated_values
from bayes_rrt.core.parameters import Draws
from tests import dense
from tests.bayes.test_graph import INTERPRETED, evaluate
from tests.helpers import GRID, differences, with_values
from tests.observation.test_noise import MODEL, noisy

NU = 4
VARIANTS = {  # settings, and whether the curves have known errors
    "plain": ({}, False),
    "known errors": ({}, True),
    "varying noise": ({"noise": "varying"}, False),
    "gross errors": ({"robust_points": True}, False),
    "all": ({"noise": "varying", "robust_points": True}, True),
}


class Contract:
    """A module that subclasses this gives the fixture ``measured``."""

    def test_the_fit_is_a_maximum_of_the_dense_likelihood(self, fitted, kept, reference):
        def at(x):
            moved = replace(reference, theta=reference.theta + x[0], xi=reference.xi * math.exp(x[1]))
            return moved.log_densities(kept).sum()

        assert at(np.zeros(2)) == pytest.approx(fitted.log_likelihood)
        assert_allclose(differences(at, np.zeros(2)), 0, atol=0.03)

    def test_whitened_rows_give_the_dense_distances(self, fitted, kept, reference):
        problem, parameters = fitted._problem, fitted._parameters
        rows = problem.rows(inliers=True)
        departures, loadings = rows.whitened(parameters.columns, problem.noise.sds(rows, parameters.noise_variance))
        for i, (*_, distance, _) in enumerate(reference.each(kept)):
            r, B = departures[rows.curve == i], loadings[rows.curve == i]
            assert r @ np.linalg.solve(B @ B.T + np.eye(len(r)), r) == pytest.approx(distance)

    def test_new_curves_get_the_dense_trajectories(self, fitted, kept, reference):
        expected = [reference.xi.T @ B.T @ np.linalg.solve(sigma, r) for B, r, sigma, *_ in reference.each(kept)]
        expected = (reference.theta + np.array(expected) @ reference.xi.T) @ reference.splines.b(GRID).T
        assert_allclose(fitted.predict(replace(fitted.curves), GRID)["estimate"], expected.ravel(), atol=1e-8)

    def test_simulated_curves_have_the_dense_distribution(self, fitted, rng):
        curves = fitted.curves
        draws, reference = (
            Draws(*(np.repeat([field], 15, axis=0) for field in fitted._parameters)),
            dense.Model.with_noise_of(fitted, curves),
        )
        simulated = (with_values(curves, values) for values in simulated_values(fitted._problem, draws, rng, False))
        ratios = [s / len(r) for one in simulated for _, r, _, s, _ in reference.each(one)]
        assert stats.kstest(ratios, stats.f(curves.n_obs[0], NU).cdf).pvalue > 0.01

    def test_the_graph_has_the_dense_likelihood(self, measured, kept, reference):
        model, curves = measured
        graph = model.build(curves, "none")
        names = [variable.name for variable in graph.free_RVs]
        point = dict(zip(names, evaluate(graph, names, graph.initial_point()), strict=True))
        point["noise_sd"], natural = model.design(curves).start["noise_sd"], remove_value_transforms(graph)
        found = natural.compile_logp(natural.observed_RVs, sum=False, **INTERPRETED)(point)[0]
        whole = kept.n_obs == curves.n_obs  # tests/bayes/test_points.py has the sum over the ways to divide a curve
        assert_allclose(found[whole], reference.log_densities(kept)[whole], atol=0.2 if model.robust_points else 1e-6)
        assert np.isfinite(pm.draw(graph["observed"], random_seed=1, **INTERPRETED)).all()

    def test_it_is_saved(self, fitted, tmp_path):
        fitted.save(tmp_path / "fit.nc")
        loaded = brt.load(tmp_path / "fit.nc")
        assert loaded.summary() == fitted.summary()
        pd.testing.assert_frame_equal(loaded.predict(noise=True), fitted.predict(noise=True))


@pytest.fixture(scope="module", params=VARIANTS)
def measured(request):
    settings, errors = VARIANTS[request.param]
    model = MODEL.replace(nu=NU, **settings)
    curves = noisy(30, 10, 1, varying=model.noise == "varying", errors=errors)
    return model, with_values(curves, curves.values + 30 * model.robust_points * (np.arange(300) % 97 == 5))


class TestEveryVariant(Contract):
    pass
