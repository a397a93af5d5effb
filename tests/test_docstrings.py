"""Every public call documents each of its arguments, and has an example that runs."""

import doctest
import functools
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import bayes_rrt as brt
from bayes_rrt import bayes, sklearn, studies
from bayes_rrt.results.comparison import Comparison
from bayes_rrt.results.plotting import Plots

MADE_BY_USERS = (brt.ReducedRankT, brt.Priors, studies.Study, sklearn.RobustFPCA)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("bayes_rrt")


def public_calls():
    """By qualified name, so that a method that two classes inherit comes once."""
    exported = [getattr(m, name) for m in (brt, brt.datasets, bayes, sklearn, studies) for name in m.__all__]
    classes = [thing for thing in [*exported, Plots] if inspect.isclass(thing) and not issubclass(thing, Exception)]
    members = [getattr(cls, name) for cls in [*classes, Comparison] for name in dir(cls) if not name.startswith("_")]
    callables = filter(callable, [*exported, *members])  # inspect takes a cached property for a routine
    routines = [thing for thing in callables if inspect.isroutine(thing) and is_ours(thing)]
    return {call.__qualname__: call for call in [*classes, *routines]}


CALLS = public_calls()


def documented_arguments(call):
    section = re.search(r"Parameters\n-+\n(.*?)(\n\n|$)", inspect.getdoc(call), re.DOTALL)
    return re.findall(r"^\**(\w+)", section[1], re.MULTILINE) if section else []


def test_the_search_reaches_methods_plots_and_functions():
    assert {"Result.predict", "Fit.test", "EstimatePlots.mean", "Curves.from_frame", "table1"} <= CALLS.keys()


@pytest.mark.parametrize("name", CALLS)
def test_each_argument_is_documented_in_order(name):
    call = CALLS[name]
    assert re.search(r"Examples\n-+\n>>> ", inspect.getdoc(call))
    if inspect.isroutine(call) or call in MADE_BY_USERS:
        assert documented_arguments(call) == [key for key in inspect.signature(call).parameters if key != "self"]


@pytest.fixture(scope="module")
def shared():
    """Many examples draw the same posterior, and the studies' tables are checked again below. Each is made once."""
    sample, elnino = brt.ReducedRankT.sample, functools.cache(brt.datasets.elnino)
    cached = functools.cache(sample)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(brt.datasets, "elnino", elnino)
        patch.setattr(brt.ReducedRankT, "sample", lambda *a, **k: (cached if a[1] is elnino() else sample)(*a, **k))
        for name in ("table2", "robustness", "map_vs_bayes"):
            patch.setattr(studies, name, functools.cache(getattr(studies, name)))
        yield


@pytest.mark.examples
def test_the_studies_give_what_they_should(shared):
    plan = studies.Study(replicates=2)
    assert studies.table2(plan).loc[(60, "BIC reweighted", "d = 2", "exo 30%"), "estimate"] == 100
    errors = studies.robustness(plan).xs(("Table 1", "mean error", "endo 30%"), level=(0, 1, 3))["estimate"]
    assert errors["reweighted"] < 0.5 * errors["paper"]
    errors = studies.map_vs_bayes(plan).sort_index().xs(("mean error", 100, 20, "clean"))["estimate"]
    assert errors["NUTS"] == pytest.approx(errors["EM"], rel=0.2)


@pytest.mark.examples
@pytest.mark.filterwarnings("default::bayes_rrt.BayesRRTWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_example_runs(name, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"brt": brt, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLS[name]), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted and not failed
