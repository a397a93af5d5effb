"""Each row of ``fit.selection`` is of a model that was fitted."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from tests.em.test_shortcuts import wavy
from tests.observation.test_combinations import measured_as

MEASUREMENTS = [
    (None, "exact", "constant", 1),
    ("log", "censored", "constant", 1),
    (None, "exact", "varying", 1),
    (None, "exact", "known errors", 1),
    (None, "exact", "gross errors", 1),
    ("sqrt", "censored", "varying", 2),
]


@pytest.mark.filterwarnings("ignore:The data do not support")
@pytest.mark.parametrize("measurement", MEASUREMENTS, ids=str)
def test_with_given_knots_each_row_is_the_fit_at_that_d(measurement):
    model, curves = measured_as(*measurement)
    table = model.replace(n_components=2).fit(curves).selection
    assert table.index.tolist() == [0, 1, 2]
    for d in (0, 1):
        fit = model.replace(n_components=d).fit(curves)
        assert_allclose(
            table.loc[d, ["log_likelihood", "aic", "bic"]].tolist(), [fit.log_likelihood, fit.aic, fit.bic], atol=0.02
        )


@pytest.mark.parametrize("measurement", MEASUREMENTS[1:4], ids=str)
def test_a_criterion_chooses_by_those_rows(measurement):
    model, curves = measured_as(*measurement)
    fit = model.replace(n_components="bic").fit(curves)
    assert fit.selection["bic"].idxmin() == fit.n_components == 1


@pytest.mark.parametrize("changes", [{}, {"noise": "varying"}], ids=str)
def test_the_rows_of_an_automatic_fit_have_a_measurement_of_their_own(changes):
    frame = brt.simulate(seed=0).curves.to_frame()
    curves, model = brt.Curves.from_frame(frame, limits=(-1, None)), brt.ReducedRankT(**changes)
    table = model.fit(curves).selection
    for d in (0, 1):
        assert table.loc[d, "log_likelihood"] == pytest.approx(
            model.replace(n_components=d).fit(curves).log_likelihood, abs=5
        )


def test_rows_that_were_not_fitted_are_absent():
    resumed = brt.ReducedRankT().fit(wavy(1))
    assert resumed.selection.index.tolist() == [2, 3, 4, 5] and resumed.bic == resumed.selection.loc[3, "bic"]
    joint = brt.ReducedRankT().fit(measured_as(None, "exact", "constant", 2)[1])
    assert joint.selection.index.tolist() == [joint.n_components]


def test_a_reweighted_fit_counts_the_parameters_of_its_noise():
    model, curves = measured_as(None, "exact", "varying", 2)
    robust, reweighted = (model.fit(curves, reweight=reweight) for reweight in (False, True))
    assert reweighted.selection.loc[1, "df"] == pytest.approx(robust.selection.loc[1, "df"], abs=0.5)
    assert reweighted.selection.loc[1, "df"] > 2 * 6 + 2
    n = np.count_nonzero(~reweighted.outliers()["set_aside"])
    assert reweighted.bic == pytest.approx(
        -2 * reweighted.log_likelihood + math.log(n) * reweighted.selection.loc[1, "df"]
    )
