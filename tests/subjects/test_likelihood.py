"""The nested model against dense matrices."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import bayes_rrt as brt
from bayes_rrt.core.clusters import ClusteredDesign, Clusters
from bayes_rrt.core.latents import latents
from bayes_rrt.core.nested import MORE_DEGREES, Nested, roots_of
from tests.helpers import nested_curves, nested_frame

FRAME = nested_frame(12)
MODEL = brt.ReducedRankT(2, knots=0, degree=1, nu=math.inf, domain=(0, 1), mean="group + drug")


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(nested_curves(FRAME))


def covariance(fit, rows, between=1.0, within=1.0, noise=1.0):
    t, day = rows["time"].to_numpy(), rows["day"].to_numpy()
    own = within * fit.within.covariance(t, t) * (day[:, None] == day) + noise * fit.noise_variance * np.eye(len(t))
    return between * fit.between.covariance(t, t) + own


def departures(fit, rows):
    at_zero = fit.mean(rows["time"], covariates={"group": 0, "drug": 0})
    return rows["value"] - at_zero - sum(rows[name] * fit.effect(name, rows["time"]) for name in ("group", "drug"))


def dense_log_likelihood(fit, **factors):
    subjects = [rows for _, rows in FRAME.groupby("person")]
    return sum(
        stats.multivariate_normal(cov=covariance(fit, own, **factors)).logpdf(departures(fit, own)) for own in subjects
    )


def test_the_likelihood_is_the_dense_one_and_at_its_maximum(fit):
    assert_allclose(fit.log_likelihood, dense_log_likelihood(fit), atol=1e-6)
    for name in ("between", "within", "noise"):
        assert max(dense_log_likelihood(fit, **{name: factor}) for factor in (0.99, 1.01)) < fit.log_likelihood
    assert_allclose(fit.aic, -2 * fit.log_likelihood + 2 * (6 + 3 + 3 + 1))


def test_the_effects_are_those_of_generalised_least_squares(fit):
    rows = FRAME.sort_values("person")
    lines = np.column_stack([np.ones(len(rows)), rows["time"]])
    design = np.hstack([lines, lines * rows[["group"]].to_numpy(), lines * rows[["drug"]].to_numpy()])
    precision = np.linalg.inv(linalg.block_diag(*(covariance(fit, own) for _, own in rows.groupby("person"))))
    found = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ rows["value"])
    assert_allclose(fit.effect("drug", [0, 1]), np.cumsum(found[4:]), atol=1e-3)
    model_variance = np.linalg.inv(design.T @ precision @ design)[2, 2]
    assert_allclose(
        fit._uncertainty.floor.effects[:, 0, 0].std()
        * fit._problem.space.scale
        / FRAME.drop_duplicates(["person", "day"])["group"].std(ddof=0),
        model_variance**0.5,
        rtol=1e-3,
    )


@pytest.mark.parametrize("person", [3, "new"])
def test_predictions_are_the_dense_conditional_means(fit, person):
    new = FRAME.query("person == 5 and day < 2").groupby("day").head(2).assign(person=person, group=1)
    new["day"] += 100
    known = FRAME.query("person == @person")
    rows = new if known.empty else pd.concat([known, new])
    same = (rows["day"] == 100).to_numpy()
    crossed = fit.between.covariance([0.5], rows["time"]) + fit.within.covariance([0.5], rows["time"]) * same
    expected = fit.mean([0.5], covariates={"group": 1, "drug": 0})
    expected += crossed @ np.linalg.solve(covariance(fit, rows), departures(fit, rows))
    assert_allclose(fit.predict(nested_curves(new), [0.5])["estimate"][:1], expected, atol=1e-7)


def test_the_levels_add_up(fit):
    t, codes = fit.grid(5), fit.curves.subjects
    parts = fit.between.scores().loc[codes].to_numpy() @ fit.between.components(t).T
    parts += fit.within.scores().to_numpy() @ fit.within.components(t).T
    assert_allclose(parts, fit.scores().to_numpy() @ fit.components(t).T, atol=1e-8)
    assert_allclose(fit.icc(t), np.diag(fit.between.covariance(t, t)) / np.diag(fit.covariance(t, t)))
    assert_allclose(fit.icc(), fit.between.eigenvalues.sum() / fit.eigenvalues.sum())
    components = fit.within.components(t)
    assert_allclose(components * fit.within.eigenvalues @ components.T, fit.within.covariance(t, t), atol=1e-10)


def test_with_no_share_for_the_subjects_it_is_the_t_model():
    fit = MODEL.replace(nu=2).fit(nested_curves(FRAME))
    statistics, parameters = fit._problem.statistics, fit._parameters
    found, plain = Nested.at(statistics, parameters, np.zeros((2, 2))), latents(statistics, parameters, None)
    densities = found.log_densities(parameters.noise_variance, statistics.log_jacobians)
    assert_allclose(densities, found.clusters.sums(plain.log_density), atol=1e-5)
    assert_allclose(found.weights.curves, plain.noise_weight, rtol=1e-5)


def test_laplaces_method_is_near_the_integral_over_the_weights(rng):
    rows, nu = rng.normal(size=(1, 8, 2)), 1.0
    inner, clusters, roots = rows.swapaxes(1, 2) @ rows, Clusters(np.zeros(1, int)), roots_of(np.array([[0.6]]))
    found = Nested.of(inner, np.full(1, 8.0), clusters, np.ones(1, bool), nu, roots)
    u, v = np.exp(np.meshgrid(logs := np.linspace(-8, 4, 120), logs))
    matrices = np.multiply.outer(0.6 / v + 0.4 / u, np.outer(rows[0, :, 1], rows[0, :, 1])) + np.multiply.outer(
        1 / u, np.eye(8)
    )
    distances = np.linalg.inv(matrices) @ rows[0, :, 0] @ rows[0, :, 0]
    density = np.exp(-distances / 2) / np.sqrt(np.linalg.det(2 * np.pi * matrices)) * u * v
    for weight, degrees in ((u, nu), (v, nu + MORE_DEGREES)):
        density *= stats.gamma.pdf(weight, degrees / 2, scale=2 / degrees)
    exact = np.log(integrate.trapezoid(integrate.trapezoid(density, logs), logs))
    assert_allclose(found.log_densities(1.0, np.zeros(1)), exact, atol=0.05)


def test_the_correction_for_few_subjects_is_bell_and_mccaffreys(rng):
    codes, rho = np.repeat(np.arange(6), [1, 2, 3, 5, 8, 2]), 0.6
    columns = np.column_stack([np.ones(21), codes % 2, rng.normal(size=21)])
    found = ClusteredDesign(Clusters(codes), columns, rho)
    whitened = linalg.fractional_matrix_power(np.eye(21) + rho / (1 - rho) * (codes[:, None] == codes), -0.5) @ columns
    left, contrast = np.eye(21) - whitened @ np.linalg.pinv(whitened), np.array([0.0, 1, 0])
    by_subject = [
        left[:, codes == s]
        @ linalg.fractional_matrix_power(left[np.ix_(codes == s, codes == s)], -0.5)
        @ (contrast @ np.linalg.pinv(whitened))[codes == s]
        for s in range(6)
    ]
    products = np.array(by_subject) @ np.transpose(by_subject)
    assert_allclose(found.degrees_of_freedom(contrast[None]), np.trace(products) ** 2 / np.sum(products**2), rtol=1e-6)
    residuals = left @ rng.normal(size=21)
    gradients = found.clusters.sums(whitened * residuals[:, None])[:, None] @ found.inflation
    assert_allclose(
        gradients[:, 0] @ np.linalg.solve(whitened.T @ whitened, contrast), by_subject @ residuals, atol=1e-6
    )
