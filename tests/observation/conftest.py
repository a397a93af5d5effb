import pytest

from tests import dense


@pytest.fixture(scope="module")
def fitted(measured):
    """``measured`` is a model and its curves."""
    model, curves = measured
    return model.fit(curves)


@pytest.fixture(scope="module")
def kept(fitted):
    return fitted._problem.fitted


@pytest.fixture(scope="module")
def reference(fitted, kept):
    return dense.Model.with_noise_of(fitted, kept)
