"""A kind of noise that the package does not have. This file is all that it needs."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bayes_rrt as brt
from bayes_rrt.observation.noise import Noise
from bayes_rrt.observation.problem import NOISES
from tests.helpers import with_values
from tests.observation import test_contract
from tests.observation.test_noise import MODEL


@dataclass(frozen=True, eq=False)
class StepNoise(Noise):
    """The variance changes by ``ratio`` half-way, as when a laboratory changes its assay."""

    ratio: float = 1.0
    n_parameters = 1.0

    def relative(self, positions, errors):
        return np.where(positions > 0.5, self.ratio, 1.0)

    def update(self, climb, precision):
        def loss(log_ratio):
            climb.refit(noise=StepNoise(math.exp(log_ratio)))
            return -climb.value

        loss(optimize.minimize_scalar(loss, bounds=(-6, 6), options={"xatol": precision / 10}).x)


@pytest.fixture(scope="module", autouse=True)
def _registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(NOISES, "step", StepNoise)
        yield


def stepped(n):
    curves = brt.simulate(n, points=10, seed=0).curves
    more = np.random.default_rng(1).normal(0, math.sqrt(2), len(curves.times))
    return with_values(curves, curves.values + more * (curves.times > 0.5))


@pytest.fixture(scope="module")
def measured(_registered):
    return MODEL.replace(nu=test_contract.NU, noise="step"), stepped(30)


class TestStepNoise(test_contract.Contract):
    pass


def test_an_automatic_fit_finds_the_step_and_its_forecasts_and_simulations_have_it():
    model, curves = brt.ReducedRankT(noise="step", nu=math.inf), stepped(300)
    fit = model.fit(curves)
    assert_allclose(fit.noise_sd([0.25, 0.75]), [0.5, 1.5], rtol=0.08)
    widths = fit.predict(times=[0.25, 0.75], noise=True).eval("upper - lower").to_numpy().reshape(-1, 2)
    assert_allclose(np.median(widths, axis=0), 3.92 * np.array([0.5, 1.5]), rtol=0.25)
    flat = model.replace(n_components=0, priors=brt.Priors(mean_sd=1e-6))
    (simulated,), late = flat.prior_predictive(curves, 1, seed=0), curves.times > 0.5
    expected = np.divide(*flat.fit(curves).noise_sd([0.75, 0.25]))
    assert simulated.values[late].std() / simulated.values[~late].std() == pytest.approx(expected, rel=0.1)
