"""Known errors, varying noise and gross errors, in the graph and under NUTS."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_rrt as brt
from tests import dense
from tests.bayes.test_graph import INTERPRETED, evaluate
from tests.helpers import GRID, rms
from tests.observation.test_noise import MODEL, noisy, true_sd


def at_em(graph, model, curves):
    """Weights and loadings are measured against σ, which must be moved there too."""
    return graph.initial_point() | {"noise_sd_log__": np.log(model.design(curves).start["noise_sd"])}


def graph_model(graph, point, fit):
    mean, loadings = evaluate(graph, ["mean", "loadings"], point)
    splines = dense.Splines(0, 1, 2)
    theta = np.linalg.lstsq(splines.b(np.array(graph.coords["time"])), mean)[0]
    return dense.Model(splines, theta, fit._problem.space.scale * loadings, 1.0, fit.nu)


def test_the_graph_sums_over_which_points_are_gross_errors():
    curves, model = noisy(40, 6, 2), MODEL.replace(robust_points=True, nu=30)
    curves = replace(curves, values=curves.values + np.bincount([2, 8, 14], [20.0, 2.0, 1.5], 240))
    graph, fit = model.build(curves, "none"), model.fit(curves)
    point, space, rate = at_em(graph, model, curves), fit._problem.space, fit._points.model.rate
    reference = replace(graph_model(graph, point, fit), sigma2=fit.noise_variance)
    pilot = space.values(space.design(curves.times), np.zeros(6))
    gross = np.log(rate) + stats.cauchy.logpdf(curves.values, pilot, 2 * space.scale).reshape(40, 6)
    found = graph.compile_logp(graph.observed_RVs, sum=False, **INTERPRETED)(point)[0]
    for i, (_, r, sigma, *_) in enumerate(reference.each(curves.select(range(4)))):
        divisions = [np.array(inliers) for inliers in itertools.product([True, False], repeat=6) if any(inliers)]
        terms = [
            stats.multivariate_t.logpdf(r[s], shape=sigma[s][:, s], df=30)
            + s.sum() * np.log1p(-rate)
            + gross[i, ~s].sum()
            for s in divisions
        ]
        assert found[i] == pytest.approx(special.logsumexp(terms), abs=0.05)  # the unlikely ones are left out
    textbook = model.build(curves, "all")
    assert np.isfinite(textbook.compile_logp(**INTERPRETED)(textbook.initial_point()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning", "ignore::bayes_rrt.TiedEigenvaluesWarning")
def test_all_three_sample_together_and_are_saved(tmp_path):
    curves = noisy(60, 12, 3, varying=True)
    gross = np.arange(720) % 61 == 0
    curves = replace(curves, values=curves.values + 25 * gross, errors=np.full(720, 0.05))
    model = MODEL.replace(noise="varying", robust_points=True, nu=4)
    posterior, fit = model.sample(curves, 150, 2, 1, tune=150, progressbar=False), model.fit(curves)
    assert rms(posterior.mean(GRID) - fit.mean(GRID)) < 0.05
    assert_allclose(posterior.noise_sd(GRID[2:-2]), true_sd(GRID[2:-2]), rtol=0.35)
    assert posterior.point_outliers().sort_index()["outlier"][gross].all()
    assert posterior.idata.posterior["noise_profile"].dims[2:] == ("time",)
    assert posterior.loo()["elpd"].sum() == pytest.approx(-fit.aic / 2, abs=15)
    posterior.save(tmp_path / "saved.nc")
    loaded = brt.load(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(loaded.predict(times=GRID, noise=True), posterior.predict(times=GRID, noise=True))
