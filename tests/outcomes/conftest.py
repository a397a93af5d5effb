import pytest

import bayes_rrt as brt
from tests.outcomes.panels import GIVEN, as_curves, visits


@pytest.fixture(scope="module")
def frame():
    return visits(80, seed=1)


@pytest.fixture(scope="module")
def panel(frame):
    return as_curves(frame)


@pytest.fixture(scope="module")
def joint(panel):
    return brt.ReducedRankT().fit(panel)


@pytest.fixture(scope="module")
def given(panel):
    return GIVEN.fit(panel)
