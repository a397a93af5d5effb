from pathlib import Path

import numpy as np
import pytest

import bayes_rrt as brt
from bayes_rrt.core.terms import Terms


@pytest.mark.parametrize(
    ("formula", "columns"),
    [  # those of model.matrix in R 4.2, after the intercept
        ("a*b - b:a", "a[q] b[v]"),
        ("(x+z)*(x+z)", "x z x:z"),
        ("x:a + x:b", "x:a[p] x:a[q] x:b[v]"),
        ("x:z + x:a", "x:z x:a[q]"),
        ("a + a:x", "a[q] a[p]:x a[q]:x"),
        ("(a + x):(a + x) - a:x", "a[q] x"),
        ("a*b*x - x:b:a - x:a", "a[q] b[v] x a[q]:b[v] b[v]:x"),
        ("-x + z + 1", "z"),
    ],
)
def test_the_columns_are_those_of_r(formula, columns, curves, rng):
    table = {"a": rng.choice(["p", "q"], 60), "b": rng.choice(["u", "v"], 60)}
    terms = Terms.of(formula, curves.with_covariates(table | {"x": rng.normal(size=60), "z": rng.normal(size=60)}))
    assert terms.labels == columns.split()
    assert np.isfinite(terms.effects).all()


@pytest.mark.parametrize(
    "formula", ["a:1", "(a - a)*b", "a +", "a b", "(a", "a)", "a + -b", "()", "a^2", "a/b", "(" * 999]
)
def test_what_else_r_would_take_or_refuse_is_refused(formula):
    with pytest.raises(brt.DataError, match="mean="):
        brt.ReducedRankT(mean=formula)


def test_a_file_of_format_2_keeps_the_terms_that_it_was_fitted_with(tmp_path):
    fit = brt.load(Path(__file__).parents[1] / "fixtures/release-2bcd64c-formula.nc")  # a*b - b:a + x:z + x:a
    fit.save(tmp_path / "again.nc")
    for own in (fit, brt.load(tmp_path / "again.nc")):
        np.testing.assert_allclose(own.effect("a:b", [0.25, 0.75]), [-0.5946360188063603, -0.6771764918669051])
        assert own.log_likelihood == pytest.approx(-904.7924221210538)
