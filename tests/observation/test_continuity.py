"""A small change in how the values were measured makes a small change in every result."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_rrt as brt
from tests.helpers import GRID, rms

pytestmark = pytest.mark.filterwarnings("ignore:The mean at time")
TIMES = GRID[1:-1]


def censored_at_itself(curves, row):
    """The limit is on the side of zero, so that a value keeps much of what it told."""
    sides = np.zeros(len(curves.values), np.int8)
    sides[row] = 1 if curves.values[row] < 0 else -1
    return replace(curves, censored=sides)


def with_tiny_errors(curves, row):
    return replace(curves, errors=np.full(len(curves.values), 1e-3 * (1 + row % 3)))


@pytest.mark.parametrize("reweight", [False, True])
@pytest.mark.parametrize("change", [censored_at_itself, with_tiny_errors])
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), row=st.integers(0, 1999), kind=st.sampled_from([None, "endogenous", "exogenous"]))
def test_it_barely_moves_any_result(change, reweight, seed, row, kind):
    curves = brt.simulate(contamination=kind, fraction=0.3 if reweight else 0.1, seed=seed).curves
    plain, changed = (brt.ReducedRankT().fit(own, reweight=reweight) for own in (curves, change(curves, row)))
    assert plain.n_components == changed.n_components
    band = plain.mean_band(TIMES)
    assert_allclose(changed.mean_band(TIMES), band, atol=0.1 * band.eval("upper - lower").mean())
    assert_allclose(changed.variances(), plain.variances(), rtol=0.1)
    assert rms(changed.predict()["estimate"] - plain.predict()["estimate"]) < 0.02
    before, after = (fit.outliers().sort_index() for fit in (plain, changed))
    assert (before["outlier"] != after["outlier"]).sum() <= 1
    assert np.median(np.abs(before["p_value"] - after["p_value"])) < 0.02


def test_reweighting_resists_outliers_with_a_fifth_of_the_values_censored():
    def error(contamination, seed):
        frame = brt.simulate(contamination=contamination, fraction=0.2, seed=seed).curves.to_frame()
        curves = brt.Curves.from_frame(frame, limits=(frame["value"].quantile(0.2), None))
        return rms(brt.ReducedRankT().fit(curves, reweight=True).mean(TIMES))

    clean, spoiled = (rms([error(kind, seed) for seed in range(6)]) for kind in (None, "endogenous"))
    assert spoiled < 1.5 * clean


def test_censoring_the_least_value_keeps_the_components_of_real_curves():
    curves = brt.datasets.pbc()
    fits = [brt.ReducedRankT().fit(own) for own in (curves, censored_at_itself(curves, curves.values.argmin()))]
    assert fits[0].n_components == fits[1].n_components
