"""The contract for every transform, family, noise and number of outcomes, against tests/dense.py."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_rrt as brt
from tests import dense
from tests.helpers import copies_that_predict_alike, differences

TRANSFORMS = {  # each with the way from a Normal value to the data
    None: lambda y: y,
    "log": np.exp,
    "sqrt": lambda y: (y + 9) ** 2,
    -0.5: lambda y: (1 - 0.5 * (0.1 * y + 1)) ** -2,
    "logit": lambda y: 100 * special.expit(y),
}
FAMILIES = ("exact", "censored")
NOISES = ("constant", "known errors", "varying", "gross errors")
# Every pair of a transform and a noise, with the families and the numbers of outcomes dealt out in turn.
COMBINATIONS = [
    (transform, FAMILIES[(a + b) % 2], noise, 1 + (a // 2 + b // 2 + a * b) % 2)
    for a, transform in enumerate(TRANSFORMS)
    for b, noise in enumerate(NOISES)
]


def measured_as(transform, family, noise, n_outcomes):
    """The first outcome is measured so. Any second is plain, and shares its score."""
    rng, n, m = np.random.default_rng(0), 24, 6
    ids, times = np.repeat(np.arange(n), m), rng.random(n * m)
    scores, sd = np.repeat(rng.normal(size=n), m), 0.3 + 0.5 * times * (noise == "varying")
    first = pd.DataFrame({"id": ids, "time": times, "outcome": "a", "error": np.nan})
    latent = times + 0.6 * scores + rng.normal(0, sd) + 5 * (noise == "gross errors") * (np.arange(n * m) == 40)
    first["value"] = TRANSFORMS[transform](latent)
    if noise == "known errors":
        first["error"] = (TRANSFORMS[transform](latent + 0.1 + 0.1 * ids / n) - first["value"]).abs()
    second = first.assign(outcome="b", value=50 - 4 * scores + rng.normal(0, 3, n * m), error=np.nan)
    limits = {"a": (first["value"].quantile(0.2), None)} if family == "censored" else None
    error = "error" if noise == "known errors" else None
    curves = brt.Curves.from_frame(
        pd.concat([first, second][:n_outcomes]), outcome="outcome", error=error, limits=limits
    )
    settings = {"transform": {"a": transform}, "noise": {"a": "varying" if noise == "varying" else "constant"}}
    settings |= {"bounds": {"a": (0, 100)}} if transform == "logit" else {}
    return brt.ReducedRankT(1, nu=4, knots=0, degree=2, robust_points=noise == "gross errors", **settings), curves


@pytest.fixture(scope="module", params=COMBINATIONS, ids=str)
def case(request):
    model, curves = measured_as(*request.param)
    fit = model.fit(curves)
    reference = dense.Measured.of(fit, curves)
    reference.table = reference.table[fit._problem.points.mask(curves)]
    return fit, reference, request.param[1] == "exact"


def test_the_combinations_hold_every_pair_of_options():
    for a in range(4):
        for b in range(a):
            pairs = {(one[a], one[b]) for one in COMBINATIONS}
            assert len(pairs) == len({pair[0] for pair in pairs}) * len({pair[1] for pair in pairs})


def test_the_likelihood_and_the_scores_are_the_dense_ones(case):
    fit, reference, exact = case
    log_densities, scores = reference.integrals()
    assert fit.log_likelihood == pytest.approx(log_densities.sum(), abs=1e-3 if exact else 0.1)
    # A result places censored values by the tails that the curves show, and not by the fit's ν.
    whole = np.logical_and.reduceat(fit._problem.direct, fit.curves.offsets[:-1])
    assert_allclose((fit.scores()[0] / np.sqrt(fit.eigenvalues))[whole], scores[whole], atol=1e-4)


def test_the_fit_is_a_maximum_of_the_dense_likelihood(case):
    """A move of a tenth of the noise, or of the loading, is about one standard error."""
    _, reference, exact = case
    unit = 0.1 * reference.table.groupby("outcome")["sd"].transform("mean")
    slopes = differences(lambda x: reference.moved(unit * x[0], 0.1 * x[1]).integrals()[0].sum(), np.zeros(2), 1e-3)
    assert_allclose(slopes, 0, atol=0.003 if exact else 0.1)


@pytest.mark.filterwarnings("ignore:.*reach below zero")
def test_new_saved_and_pickled_curves_get_the_same_answers(case, tmp_path):
    fit = case[0]
    for other in copies_that_predict_alike(fit, tmp_path):
        pd.testing.assert_frame_equal(other.selection, fit.selection)
