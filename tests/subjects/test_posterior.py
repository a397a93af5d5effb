import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from tests.helpers import nested_curves, nested_frame

pytestmark = pytest.mark.slow
CURVES = nested_curves(nested_frame(40))
MODEL = brt.ReducedRankT(2, knots=0, degree=1, nu=10, domain=(0, 1))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::bayes_rrt.SamplingWarning")
def test_nuts_agrees_with_em_and_arviz_has_the_subjects(tmp_path):
    fit, posterior = MODEL.fit(CURVES), MODEL.sample(CURVES, 400, 2, seed=1, tune=400)
    idata = posterior.to_arviz()
    assert abs(posterior.icc() - fit.icc()) < 0.5 * idata["posterior"]["icc"].std()
    assert_allclose(posterior.within.eigenvalues, fit.within.eigenvalues, rtol=0.1)
    assert_allclose(posterior.between.eigenvalues, fit.between.eigenvalues, rtol=0.2)
    assert_allclose(posterior.mean_band([0.2, 0.8]), fit.mean_band([0.2, 0.8]), atol=0.08)
    assert_allclose(posterior.predict(times=[0.5])["upper"], fit.predict(times=[0.5])["upper"], atol=0.03)
    for group in ("log_likelihood", "posterior_predictive"):
        assert idata[group]["observed"].dims == ("chain", "draw", "subject")
    deviance = 2 * (fit.log_likelihood - idata["log_likelihood"]["observed"].sum("subject").mean())
    assert 6 < deviance < 12  # about the 9 parameters
    drawn = idata["posterior"]["subject_scores"].mean(("chain", "draw")).to_numpy() @ posterior.components([0.5]).T
    assert_allclose(drawn, posterior.between.scores() @ posterior.between.components([0.5]).T, atol=0.1)
    simulated = [MODEL.fit(own).icc() for own in posterior.predictive(10, weights="new")]
    assert abs(np.mean(simulated) - fit.icc()) < 0.08
    posterior.save(tmp_path / "posterior.nc")
    loaded = brt.load(tmp_path / "posterior.nc")
    assert loaded.loo().equals(posterior.loo())
    assert (loaded.icc(), loaded.loo().index.name) == (posterior.icc(), "person")


@pytest.mark.parametrize(("nu", "ops"), [(math.inf, "compiled"), (4, "pytensor")])
def test_the_graph_has_the_dense_density_of_each_subject(nu, ops):
    import pytensor

    frame = nested_frame(5)
    model, curves = MODEL.replace(nu=nu), nested_curves(frame)
    graph, design = model.build(curves, ops=ops), model.design(curves)
    names = ["mean_coefficients", "loadings", "subject_factor", "noise_sd", *["weight", "subject_weight"] * (nu == 4)]
    outputs = graph.replace_rvs_by_values([graph[name] for name in names])
    density = graph.logp(graph["observed"], sum=False)[0]
    point = {name: value + 0.3 for name, value in graph.initial_point().items()}
    function = pytensor.function(graph.value_vars, [*outputs, density], mode="FAST_COMPILE", on_unused_input="ignore")
    mean, loadings, factor, sd, *weights, found = function(**point)
    u, v = weights or (np.ones(len(curves)), np.ones(5))
    rows, own = curves.subjects.repeat(curves.n_obs) == 0, design.matrix @ loadings
    same = design.curve[rows, None] == design.curve[rows]
    within = (own[rows] @ own[rows].T * same + sd**2 * np.eye(rows.sum())) / u[design.curve[rows]]
    matrix = own[rows] @ factor @ factor.T @ own[rows].T / v[0] + within
    expected = stats.multivariate_normal((design.matrix @ mean)[rows], matrix).logpdf(design.values[rows])
    assert_allclose(found[0], expected - rows.sum() * np.log(design.scale))
    assert {"subject_z", "curve_z"} <= {variable.name for variable in model.build(curves, "all").free_RVs}


def test_forms_that_have_no_hierarchy_are_refused():
    with pytest.raises(brt.DataError, match="latent='weights'"):
        MODEL.build(CURVES, "none")
    with pytest.raises(brt.DataError, match="limits="):
        MODEL.sample(nested_curves(nested_frame(10), limits=(-1, None)))
