import math

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.bayes.densities import starting_geometry
from bayes_rrt.bayes.prior import scaled_prior
from bayes_rrt.bayes.sampling import marginal_density
from bayes_rrt.bayes.stacks import as_idata
from bayes_rrt.kernels.posterior import unpack
from tests import dense
from tests.helpers import differences

INTERPRETED = {"mode": "FAST_COMPILE"}  # a few evaluations do not repay compiling


def evaluate(graph, names, point):
    outputs = graph.replace_rvs_by_values([graph[name] for name in names])
    return graph.compile_fn(outputs, inputs=graph.value_vars, on_unused_input="ignore", **INTERPRETED)(point)


def moved(graph):
    rng = np.random.default_rng(0)
    return {name: value + rng.normal(0, 0.2, value.shape) for name, value in graph.initial_point().items()}


def dense_model(graph, point, fit):
    mean, variance, loadings = evaluate(graph, ["mean", "noise_variance", "loadings"], point)
    splines = dense.Splines(0, 1, 3)
    theta = np.linalg.lstsq(splines.b(np.array(graph.coords["time"])), mean)[0]
    return dense.Model(splines, theta, fit._problem.space.scale * loadings, float(variance), 1.0)


@pytest.mark.parametrize("ops", ["compiled", "pytensor"])
@pytest.mark.parametrize("latent", ["none", "weights", "all"])
def test_log_density_matches_scipy(model, fit, curves, latent, ops):
    graph = model.build(curves, latent=latent, ops=ops)
    assert isinstance(graph, pm.Model)
    point = moved(graph)
    reference, found = dense_model(graph, point, fit), graph.compile_logp(graph.observed_RVs, **INTERPRETED)(point)
    if latent == "none":
        assert found == pytest.approx(reference.log_densities(curves).sum())
        return
    assert graph.named_vars_to_dims["weight"] == ("curve",)
    weights, expected = evaluate(graph, ["weight"], point)[0], 0.0
    for i, (B, r, sigma, *_) in enumerate(reference.each(curves)):
        if latent == "all":
            r, sigma = r - B @ reference.xi @ point["z"][i], reference.sigma2 * np.eye(len(r))
        expected += stats.multivariate_normal.logpdf(r, cov=sigma / weights[i])
    assert found == pytest.approx(expected)
    prior = graph.compile_logp([graph["weight"]], jacobian=False, **INTERPRETED)(point)
    assert prior == pytest.approx(stats.gamma.logpdf(weights, 0.5, scale=2).sum())


@pytest.mark.parametrize(("latent", "tails"), [("none", "joint"), ("weights", "separate")])
def test_the_ops_gradient_matches_differences(model, curves, latent, tails):
    graph = model.replace(nu="auto", tails=tails).build(curves.select(range(25)), latent=latent)
    point, density = moved(graph), graph.compile_logp(**INTERPRETED)
    expected = [
        differences(lambda x, v=v: density(point | {v.name: x.reshape(point[v.name].shape)}), point[v.name].ravel())
        for v in graph.value_vars
    ]
    assert_allclose(graph.compile_dlogp(**INTERPRETED)(point), np.concatenate(expected), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"n_components": 3}, {"nu": "auto", "smoothing": "auto", "tails": "separate"}], ids=str
)
def test_the_samplers_coordinates_change_no_density(model, curves, changes):
    model, curves = model.replace(**changes), curves.select(range(20))
    graph, plain = model.build(curves), model.build(curves, ops="pytensor")
    point, names = moved(graph), [variable.name for variable in graph.free_RVs]
    outputs = graph.replace_rvs_by_values(graph.free_RVs)
    values = graph.compile_fn(outputs, inputs=graph.value_vars, **INTERPRETED)
    slopes = [
        differences(
            lambda x, name=name: np.hstack([v.ravel() for v in values(point | {name: x.reshape(point[name].shape)})]),
            point[name].ravel(),
        )
        for name in point
    ]
    assert_allclose(evaluate(graph, ["mean"], graph.initial_point())[0], model.fit(curves).mean(graph.coords["time"]))
    assert_allclose(evaluate(graph, ["eigenvalues"], graph.initial_point())[0], model.fit(curves).eigenvalues)
    natural = remove_value_transforms(graph).compile_logp(**INTERPRETED)(dict(zip(names, values(point), strict=True)))
    expected = natural + np.linalg.slogdet(np.vstack(slopes))[1]
    assert graph.compile_logp(**INTERPRETED)(point) == pytest.approx(expected, abs=1e-5)
    assert plain.compile_logp(**INTERPRETED)(point) == pytest.approx(expected, abs=1e-5)


def test_sigma_shares_no_ridge_with_the_weights(model, curves):
    graph = model.build(curves)
    point, likelihood = moved(graph), graph.compile_logp(graph.observed_RVs, **INTERPRETED)
    assert likelihood(point | {"noise_sd_log__": point["noise_sd_log__"] + 1}) == pytest.approx(likelihood(point))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")  # PyMC 6 is changing the arguments of find_MAP
def test_find_map_under_flat_priors_is_the_em_estimate(model, fit, curves):
    graph = model.replace(priors=brt.Priors.flat()).build(curves, latent="none")
    mode = pm.find_MAP(start=moved(graph), model=graph, progressbar=False)
    assert_allclose(mode["mean"], fit.mean(graph.coords["time"]), atol=2e-3)
    assert_allclose([*mode["eigenvalues"], mode["noise_variance"]], [*fit.eigenvalues, fit.noise_variance], rtol=5e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"knots": "auto"},
        {"mean": "a + constant(b)", "smoothing": 0.01},
        {"n_components": 0, "nu": math.inf, "smoothing": 0.01},
        {"n_components": 3, "nu": "auto", "smoothing": "auto"},
        {"tails": "separate", "periodic": True, "smoothing": (0.0, 1e-3, 1e-2)},
    ],
    ids=str,
)
def test_the_samplers_density_is_the_graphs(model, curves, changes):
    """Equal up to a constant, once a numerical Jacobian and the volume of the rotations are added."""
    model, curves = model.replace(**changes), curves.with_covariates({"a": np.arange(60) % 2, "b": np.arange(60) % 7})
    fit, graph = model.fit(curves), model.build(curves, latent="none")
    objective, start = fit._estimate.maximum(fit._problem)
    prior = scaled_prior(fit._problem, fit._parameters, fit._estimate.smoothing)
    geometry = starting_geometry(objective, start, objective.penalty.smoothing, prior)
    graph = remove_value_transforms(graph, vars=[variable for variable in graph.free_RVs if variable.ndim])
    density, graph_density = marginal_density(objective, prior), graph.compile_logp(**INTERPRETED)
    d, pairs = fit.n_components, np.transpose(np.triu_indices(fit.n_components, 1))

    def point(x):
        raw, modal, coefficients = unpack(x, geometry, prior)
        values = {"mean_coefficients": coefficients[:, 0], "loadings": coefficients[:, 1 : d + 1]}
        values |= {"varying_effects": coefficients[:, -2:-1], "constant_effects": coefficients[0, -1:]}
        values |= {"mean_modes": modal[:, 0], "loading_modes": modal[:, 1:]}
        scalars = ("noise_sd", "nu", "mean_roughness", "loading_roughness")
        values |= {f"{name}_log__": np.array(value) for name, value in zip(scalars, raw[-4:], strict=True)}
        return {v.name: values[v.name] for v in graph.value_vars}

    def flat(values):
        return np.concatenate([value.ravel() for value in values.values()])

    gaps = []
    for x in np.random.default_rng(0).normal(0, 0.1, (3, geometry.whitening.shape[1])):
        turns = []
        for a, b in pairs:
            turn = np.zeros((d, d))
            turn[a, b], turn[b, a] = 1, -1
            turns.append(
                flat({k: v @ turn if k.startswith("loading") and v.ndim else 0 * v for k, v in point(x).items()})
            )
        jacobian = np.vstack([differences(lambda y: flat(point(y)), x), *turns])
        value, gradient = density(x, geometry)
        gaps.append(value - graph_density(point(x)) - np.linalg.slogdet(jacobian)[1])
        assert_allclose(gradient, differences(lambda y: density(y, geometry)[0], x), atol=1e-3)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_rrt.SamplingWarning", "ignore::bayes_rrt.TiedEigenvaluesWarning")
@pytest.mark.parametrize("latent", ["weights", "all"])
def test_the_three_forms_have_one_posterior(latent):
    curves = brt.simulate(25, points=6, contamination="exogenous", seed=1).curves
    model = brt.ReducedRankT(2, nu=4, knots=1)
    runs = [model.sample(curves, 1500, 4, 1, latent=form, progressbar=False).idata for form in ("none", latent)]
    for name in ("mean", "components", "eigenvalues", "noise_variance", "weight", "scores"):
        for statistic, error in (("mean", "mean"), ("std", "sd")):
            first, second = (getattr(run.posterior[name], statistic)(("chain", "draw")).values for run in runs)
            errors = [array_stats.mcse(run.posterior[name].values, 0, 1, method=error) for run in runs]
            assert (np.abs(first - second) < 4.5 * np.hypot(*errors)).all(), (name, statistic)


def test_pymc_gives_a_log_likelihood_by_curve(model, fit, curves):
    graph = model.build(curves, latent="none")
    start, names = model.design(curves).start, ["mean_coefficients", "loadings", "noise_sd"]
    values = [start["mean"], start["loadings"], np.array(start["noise_sd"])]
    dims = graph.named_vars_to_dims
    draws = xr.Dataset(
        {n: (("chain", "draw", *dims.get(n, ())), v[None, None]) for n, v in zip(names, values, strict=True)}
    )
    trace = as_idata({"posterior": draws.assign_coords(chain=[0], draw=[0])})
    found = pm.compute_log_likelihood(trace, model=graph, progressbar=False)
    assert float(found.log_likelihood["observed"].sum()) == pytest.approx(fit.log_likelihood)
    assert found.log_likelihood["observed"].dims == ("chain", "draw", "curve")


def test_design_observes_the_same_likelihood(model, fit, curves):
    design = model.design(curves)
    start = design.start
    with pm.Model(coords=design.coords) as graph:
        mean = pm.Flat("mean", dims="basis")
        design.observe("observed", design.matrix @ mean, start["loadings"], start["noise_sd"])
    assert graph.compile_logp(**INTERPRETED)({"mean": start["mean"]}) == pytest.approx(fit.log_likelihood)
    assert_allclose(design.mean(start["mean"], [0.3]), fit.mean([0.3]))
    eigenvalues, components = design.components(start["loadings"][:, ::-1], [0.3])
    assert_allclose([*eigenvalues, *components[0]], [*fit.eigenvalues, *fit.components([0.3])[0]])
