"""Searches that reuse earlier fits, against those that start from nothing."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.em import adaptation, choices
from bayes_rrt.em.preparation import prepare
from bayes_rrt.em.sequence import search
from bayes_rrt.em.stage import Options
from tests.helpers import rms

DEFAULT = brt.ReducedRankT()
T = np.linspace(0, 1, 120)


def wavy(seed, cycles=16):
    """Three smooth components about a mean that is too fine for the first knots."""
    rng = np.random.default_rng(seed)
    shapes = np.array([np.ones_like(T), np.sin(2 * np.pi * T), np.cos(4 * np.pi * T)])
    values = np.sin(2 * np.pi * cycles * T) + (rng.normal(size=(60, 3)) * [2, 1, 0.7]) @ shapes
    return brt.Curves.from_matrix(values + rng.normal(0, 0.3, values.shape), T)


def test_coefficients_carry_over_to_finer_splines_on_another_scale():
    curves = wavy(0)
    coarse, fine = (prepare(DEFAULT.replace(knots=knots), curves).space for knots in (4, 9))  # the knots are nested
    fine = replace(fine, level=fine.level + 1, scale=3 * fine.scale)
    columns = np.random.default_rng(0).normal(size=(coarse.basis.size, 3))
    carried, old, new = fine.converted(columns, coarse), coarse.design(T), fine.design(T)
    assert_allclose(fine.values(new, carried[:, 0]), coarse.values(old, columns[:, 0]), atol=1e-9)
    assert_allclose(fine.scale * new @ carried[:, 1:], coarse.scale * old @ columns[:, 1:], atol=1e-9)


@pytest.mark.parametrize("n_components", ["auto", 3])
def test_a_search_that_resumes_on_finer_splines_ends_as_a_new_one_does(monkeypatch, n_components):
    model, curves = DEFAULT.replace(n_components=n_components), wavy(1)
    resumed = model.fit(curves)
    monkeypatch.setattr(adaptation, "_refined", lambda _, finer, options: adaptation._guarded_search(finer, options))
    new = model.fit(curves)
    assert len(resumed.knots) == len(new.knots) > 25
    assert resumed.n_components == new.n_components == 3
    assert rms(resumed.mean(T) - new.mean(T)) < 0.01
    assert_allclose(resumed.eigenvalues, new.eigenvalues, rtol=0.02)
    assert_allclose(resumed.selection["bic"], new.selection.loc[2:, "bic"], rtol=0.01)
    assert resumed.selection["bic"].idxmin() == 3


def test_a_component_that_no_longer_helps_starts_the_search_over():
    problem = prepare(DEFAULT, brt.simulate(seed=0).curves)
    four = replace(problem, settings=DEFAULT.replace(n_components=4))
    coarse = search(four, Options())
    finer = prepare(DEFAULT.replace(knots=25, smoothing="auto"), problem.curves)
    assert adaptation._refined(coarse, finer, Options()).chosen == 2


@pytest.mark.parametrize("contamination", [None, "exogenous", "endogenous"])
@pytest.mark.filterwarnings("ignore:The mean at time")
def test_separate_tails_that_follow_joint_ones_end_as_their_own_search_does(monkeypatch, contamination):
    model, curves = DEFAULT.replace(tails="separate"), brt.simulate(contamination=contamination, seed=0).curves
    bounded, joint = model.fit(curves), DEFAULT.fit(curves)
    assert bounded.selection.index.max() == joint.n_components
    monkeypatch.setattr(choices, "has_free_hand", lambda settings: False)
    own = model.fit(curves)
    assert bounded.n_components == own.n_components
    assert rms(bounded.mean(T[5:-5]) - own.mean(T[5:-5])) < 0.01
