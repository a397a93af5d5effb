import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_rrt.core.basis import Basis
from tests import dense

KNOTS = (0.1, 0.35, 0.4, 0.8)


@pytest.mark.parametrize("degree", [1, 2, 3, 5, 10])
def test_values_derivatives_and_integrals_match_scipy(degree):
    basis, reference = Basis(KNOTS, degree, False), dense.Splines(0, 1, KNOTS, degree)
    grid = np.linspace(0, 1, 101)
    for derivative in range(min(degree, 2) + 1):
        assert_allclose(basis.design(grid, derivative), reference.b(grid, derivative), atol=1e-9, rtol=1e-9)
    assert_allclose(basis.gram, reference.products(), atol=1e-12)
    if degree > 1:
        assert_allclose(basis.roughness, reference.products(2), rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("knots", [(0.5,), KNOTS])
def test_periodic_splines_join_smoothly(knots):
    basis = Basis(knots, 3, True)
    assert_allclose(basis.design(np.linspace(0, 1, 50)).sum(axis=1), 1)
    assert np.linalg.matrix_rank(basis.gram) == len(knots) + 1
    for derivative in range(3):
        assert_allclose(*basis.design(np.array([0.0, 1.0]), derivative), atol=1e-9)
