"""The estimator against outside numbers, the dense transcription, and the paper's two theorems."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from tests import dense
from tests.helpers import GRID, as_lists, rms

REFERENCES = json.loads((Path(__file__).parents[1] / "fixtures/reference_fits.json").read_text())


@pytest.mark.parametrize("case", REFERENCES, ids=lambda c: f"{c['data']}-nu{c['nu']}-d{c['n_components']}")
def test_reference_fits(case):
    model = brt.ReducedRankT(case["n_components"], nu=float(case["nu"]), knots=case["knots"])
    fit = model.fit(getattr(brt.datasets, case["data"])())
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
    assert_allclose([*fit.eigenvalues, fit.noise_variance], [*case["eigenvalues"], case["noise_variance"]], rtol=2e-3)
    assert_allclose(fit.mean(case["times"]), case["mean"], atol=1e-3)


@pytest.mark.parametrize(("nu", "degree"), [(1.0, 3), (0.5, 2), (5.0, 1), (math.inf, 4)])
def test_estimating_equations_vanish(model, curves, nu, degree):
    fit = model.replace(nu=nu, degree=degree).fit(curves)
    reference = dense.Model.of(fit, degree)
    assert fit.log_likelihood == pytest.approx(reference.log_densities(curves).sum(), abs=1e-7)
    for side in reference.estimating_equations(curves):
        assert_allclose(side / len(curves), 0, atol=1e-4)
    assert_allclose(reference.axes()[0], fit.eigenvalues)


def test_the_papers_recursion_reaches_our_maximum():
    curves = brt.simulate(30, points=8, seed=3).curves
    fit, reference = brt.ReducedRankT(2, knots=2).fit(curves), dense.sequence(curves, knots=2, d=2, nu=1.0)
    assert 0 <= fit.log_likelihood - reference.log_densities(curves).sum() < 1e-3
    assert_allclose(reference.axes()[0], fit.eigenvalues, rtol=0.01)


@pytest.mark.filterwarnings("ignore::bayes_rrt.FitWarning")
@pytest.mark.parametrize(
    "changes",
    [{}, {"nu": math.inf}, {"n_components": 4}, {"smoothing": 0.01}, {"tails": "separate", "smoothing": 1e-3}],
    ids=str,
)
def test_likelihood_never_falls(model, curves, changes):
    trace = model.replace(**changes).fit(curves).trace
    assert len(trace) > 5
    assert np.diff(trace).min() > -1e-9


def test_degrees_of_freedom_and_criteria(curves):
    fit = brt.ReducedRankT(2, knots=5).fit(curves)
    assert fit.selection["df"].tolist() == [10, 19, 27]
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 54)
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + 27 * math.log(60))
    guides = fit.selection.loc[2, ["last_share", "last_to_noise"]].tolist()
    assert guides == pytest.approx([fit.explained_variance_ratio[1], fit.eigenvalues[1] / fit.noise_variance])


@pytest.mark.parametrize("tails", [math.inf, 3.0])
def test_theorem_1_ratios_are_consistent(tails):
    fit = brt.ReducedRankT(2, knots=5).fit(brt.simulate(20_000, points=8, nu=tails, seed=4).curves)
    assert_allclose(fit.eigenvalues / fit.noise_variance, [4, 2], rtol=0.04)
    assert abs(fit.noise_variance / 0.25 - 1) > 0.04  # while the scatter itself is off
    if tails == math.inf:
        assert_allclose(fit.variances()["variance"], [1, 0.5, 0.25], rtol=0.04)
        assert fit.eigenvalues[0] * fit.variance_factor == pytest.approx(1, rel=0.04)


def test_theorem_2_influence_matches_a_refit_and_is_bounded(model):
    curves = brt.simulate(3000, points=10, seed=5).curves
    fit, (times, values), t = model.fit(curves, tol=1e-13), as_lists(curves), np.linspace(0.05, 0.95, 10)
    sizes = []
    for height in (1.0, 3.0, 1e2, 1e4, 1e8):
        x = height * np.cos(5 * t)
        influence = fit.influence(GRID, brt.Curves.from_lists([t], [x])).to_numpy()[0]
        refit = model.fit(brt.Curves.from_lists([*times, t], [*values, x]), tol=1e-13)
        assert_allclose(3000 * (refit.mean(GRID) - fit.mean(GRID)), influence, atol=0.03 * np.abs(influence).max())
        sizes.append(rms(influence))
    assert max(sizes[2:]) < max(sizes[:2])
    assert_allclose(fit.influence(GRID).mean(), 0, atol=1e-4)


def test_bands_match_the_papers_sandwich(model, fit, curves):
    reference = dense.Model.of(fit)
    B = reference.splines.b(GRID)
    reach = stats.t.ppf(0.95, 59) * np.sqrt(np.diag(B @ reference.sandwich(curves) @ B.T))
    assert_allclose(fit.mean_band(GRID, 0.9, method="paper").eval("upper - estimate"), reach, rtol=1e-6)
    large = model.fit(brt.simulate(5000, points=10, seed=6).curves)
    assert_allclose(*(large.mean_band(GRID, method=m).eval("upper - lower") for m in ("paper", "sandwich")), rtol=0.03)


def test_elnino_outliers_and_the_comparison_of_section_6():
    curves = brt.datasets.elnino()
    assert sorted(brt.ReducedRankT(4, knots=4).fit(curves).outliers().index[:4]) == [1982, 1983, 1997, 1998]
    cauchy, normal = (brt.ReducedRankT(2, knots=4, nu=nu).fit(curves).residuals() for nu in (1, math.inf))
    ours, theirs = ((table["residual"] ** 2).groupby(table["id"]).sum() for table in (cauchy, normal))
    # As in the paper, the Normal fit serves the outliers at the cost of the typical curve.
    assert ours.median() < theirs.median()
    assert ours[[1982, 1983, 1997, 1998]].sum() > theirs[[1982, 1983, 1997, 1998]].sum()
