"""What must hold of the automatic fit for data of any shape."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt import observation
from bayes_rrt.core import statistics
from tests import shapes

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
each_shape = pytest.mark.parametrize("shape", shapes.SHAPES, ids=lambda shape: shape.__name__)
samples = given(seed=st.integers(0, 2**32), n=st.integers(40, 90), m=st.integers(12, 36))


@each_shape
@settings(max_examples=6)
@samples
def test_on_complete_data_the_normal_fit_is_the_average_and_the_svd(shape, seed, n, m):
    values, t = shape(np.random.default_rng(seed), n, m)
    fit = brt.ReducedRankT(nu=math.inf).fit(brt.Curves.from_matrix(values, t))
    departures = values - values.mean(axis=0)
    standard_error = np.linalg.norm(departures) / n
    assert np.linalg.norm(fit.mean(t) - values.mean(axis=0)) < 0.5 * standard_error
    rank = 1 if shape is shapes.skewed else 2
    _, singular, directions = np.linalg.svd(departures / math.sqrt(n), full_matrices=False)
    assert fit.n_components >= rank
    span = np.linalg.qr(fit.components(t))[0]
    assert np.linalg.norm(directions[:rank] @ span, axis=1).min() > 0.99
    assert_allclose(np.linalg.eigvalsh(fit.covariance(t, t))[::-1][:rank], singular[:rank] ** 2, rtol=0.1)


def assert_invariant(frame, reweight, model=None):
    """Other ids, row order, units, sign and direction of time, all at once."""
    model = model or brt.ReducedRankT()
    names = {old: f"P{str(old)[::-1]}" for old in frame["id"].unique()}
    other = frame.assign(id=frame["id"].map(names), time=1e3 - 365.25 * frame["time"], value=7 - 2.54 * frame["value"])
    one, two = (
        model.fit(brt.Curves.from_frame(rows), reweight=reweight)
        for rows in (frame, other.sample(frac=1, random_state=0))
    )
    assert (one.n_components, len(one.knots)) == (two.n_components, len(two.knots))
    first, second = one.outliers().rename(index=names).sort_index(), two.outliers().sort_index()
    assert first["outlier"].equals(second["outlier"])
    assert_allclose(first["weight"], second["weight"], rtol=1e-3)


@each_shape
@settings(max_examples=4)
@samples
def test_ids_order_units_sign_and_the_direction_of_time_change_nothing(shape, seed, n, m):
    rng = np.random.default_rng(seed)
    values, t = shape(rng, n, m)
    values[:3] += values.std() * np.sin(9 * np.arange(m) / m) * rng.normal(size=(3, 1))
    assert_invariant(brt.Curves.from_matrix(values, t).to_frame(), reweight=seed % 2)


@pytest.mark.parametrize("reweight", [False, True])
@pytest.mark.parametrize("settings", [{}, {"n_components": 3, "knots": 4, "robust_points": True}], ids=str)
def test_nor_do_they_for_infants_heights(settings, reweight):
    visits = brt.datasets.growth_frame().dropna(subset="hgt").rename(columns={"age": "time", "hgt": "value"})
    assert_invariant(visits, reweight, brt.ReducedRankT(**settings))


def test_nor_when_curves_and_points_are_subsampled(monkeypatch):
    monkeypatch.setattr(observation.rows, "_MOST_POINTS", 1500)
    monkeypatch.setattr(observation.rows, "_MOST_POINTS_A_CURVE", 10)
    monkeypatch.setattr(statistics, "PART", 256)
    assert_invariant(brt.simulate(600, contamination="exogenous", seed=0).curves.to_frame(), reweight=True)
