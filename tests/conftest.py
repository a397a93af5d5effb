import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import settings

import bayes_rrt as brt
from bayes_rrt.bayes.stacks import arviz

arviz()  # before any test file does: two workers that make the day's first import at once can fail
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def sample():
    return brt.simulate(60, design="sparse", points=10, contamination="exogenous", symmetric=True, seed=1)


@pytest.fixture(scope="session")
def curves(sample):
    return sample.curves


@pytest.fixture(scope="session")
def model():
    return brt.ReducedRankT(2, knots=3, domain=(0, 1))


@pytest.fixture(scope="session")
def fit(model, curves):
    return model.fit(curves)


@pytest.fixture(scope="session")
def posterior(model, curves):
    return model.sample(curves, seed=1, progressbar=False)


@pytest.fixture(scope="session", params=["fit", "posterior"])
def result(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def cluster():
    """A real Dask cluster of two worker processes on loopback."""
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as running:
        yield running
