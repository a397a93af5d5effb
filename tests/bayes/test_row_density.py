"""The compiled posterior of noise, gross errors and censored values, against the PyMC graph."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.bayes.densities import Measurement, starting_geometry
from bayes_rrt.bayes.prior import scaled_prior
from bayes_rrt.kernels.row_posterior import row_log_posterior, unpack_with_noise
from tests.helpers import differences


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
@pytest.mark.parametrize(
    ("settings", "reading"),
    [
        ({"noise": "varying", "nu": "auto", "mean": "a"}, {"error": "se"}),
        ({"robust_points": True}, {"limits": (-1.5, 2.0)}),
        ({"nu": math.inf, "noise": {1: "varying"}}, {"outcome": "test"}),
    ],
    ids=str,
)
def test_it_is_the_graphs_density(settings, reading, rng):
    """With one component and no smoothing, the change of variables has a constant Jacobian, but for the depths'."""
    frame = brt.simulate(30, points=8, seed=2).curves.to_frame()
    frame = frame.assign(a=frame["id"] % 2, se=rng.uniform(0.1, 0.5, len(frame)), test=frame.index % 2)
    curves = brt.Curves.from_frame(frame, covariates="a", **reading)
    if settings.get("robust_points"):
        curves = replace(
            curves, values=np.where(np.arange(240) % 40 == 3, 1.99 * (curves.censored == 0), curves.values)
        )
    model = brt.ReducedRankT(1, knots=1, **settings)
    fit, graph = model.fit(curves), model.build(curves, latent="none")
    problem, start, smoothing = fit._problem, fit._parameters, fit._estimate.smoothing
    prior = scaled_prior(problem, start, smoothing)
    geometry = starting_geometry(fit._estimate.maximum(problem)[0], start, smoothing, prior)
    measurement = Measurement.of(problem, start, geometry, prior)
    geometry = measurement.geometry

    def density(x):
        return row_log_posterior(x, geometry, prior, prior.extra, *measurement[:3])

    graph = remove_value_transforms(graph, vars=[variable for variable in graph.free_RVs if variable.ndim])
    graph_density, size = graph.compile_logp(mode="FAST_COMPILE"), geometry.whitening.shape[1]
    assert (len(measurement.data.log_gross) > 30) == model.robust_points

    gaps, depths = [], measurement.depths
    for x in rng.normal(0, 0.1, (3, size + len(depths.rows))):
        point, _, _, columns, _, _ = unpack_with_noise(x, geometry, prior, measurement.noise)
        centres, shape = np.split(point[columns.size : -4], [len(depths.rows)])
        w = centres + x[size:] + depths.couplings * ((depths.curve[:, None] == depths.curve) @ x[size:])
        values = {"mean_coefficients": columns[:, 0], "loadings": columns[:, 1:2], "varying_effects": columns[:, 2:]}
        values |= {"noise_sd_log__": np.array(point[-4]), "nu_log__": np.array(point[-3])}
        values["noise_shape"] = shape
        values["beyond_limit"] = np.abs(depths.units) * -stats.norm.logsf(w)
        value, gradient = density(x)
        expected = graph_density({variable.name: values[variable.name] for variable in graph.value_vars})
        gaps.append(value - expected - np.sum(stats.norm.logpdf(w) - stats.norm.logsf(w)))
        assert_allclose(gradient, differences(lambda y: density(y)[0], x), atol=1e-3)
    assert np.ptp(gaps) < 1e-6
