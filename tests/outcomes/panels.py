"""Subjects with two outcomes that differ in unit, range of times and noise, and the dense model of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, stats

import bayes_rrt as brt
from tests import dense

SPANS, UNITS, NOISE = {"a": 1.0, "b": 2.0}, {"a": 1.0, "b": 50.0}, {"a": 0.2, "b": 0.4}
GIVEN = brt.ReducedRankT(3, nu=4, knots={"a": 1, "b": 2}, domain={"a": (0, 1), "b": (0, 2)})
TIMES = np.linspace(0.1, 0.9, 5)


def true_mean(outcome, times):
    return UNITS[outcome] * (6 + np.sin(2 * times))


def visits(n, seed, rho=0.9, odd=0, points=6):
    """The levels have the correlation ``rho``, but point opposite ways in the first ``odd``. Only b has a slope."""
    rng, tables = np.random.default_rng(seed), []
    levels = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], n)
    levels[:odd] = rng.choice([-1.5, 1.5], (odd, 1)) * [1, -1]
    for k, name in enumerate(SPANS):
        times = rng.uniform(0, SPANS[name], (n, points))
        own = levels[:, [k]] + k * rng.normal(0, 0.7, (n, 1)) * (times - 1) + rng.normal(0, NOISE[name], times.shape)
        values = true_mean(name, times) + UNITS[name] * own
        columns = {"id": np.repeat(np.arange(n), points), "time": times.ravel(), "value": values.ravel()}
        tables.append(pd.DataFrame(columns).assign(outcome=name))
    frame = pd.concat(tables, ignore_index=True)
    return frame.assign(arm=np.where(frame["id"] % 2, "drug", "placebo"))


def as_curves(frame, **options):
    return brt.Curves.from_frame(frame, outcome="outcome", covariates="arm", **options)


@dataclass
class Dense:
    """In the data's units. ``point`` holds the mean and the loadings, and then each outcome's log σ²."""

    design: np.ndarray
    codes: np.ndarray
    curves: brt.Curves
    point: np.ndarray
    nu: float

    @classmethod
    def of(cls, fit):
        rows, designs, columns = fit.curves.to_frame(), [], []
        for name in fit.curves.outcomes:
            splines, own = dense.Splines(*fit.domain[name], fit.knots[name]), rows["outcome"] == name
            designs.append(np.where(own.to_numpy()[:, None], splines.b(rows["time"]), 0.0))
            theta = splines.coefficients(lambda t, name=name: fit.mean(t, outcome=name))
            xi = splines.coefficients(lambda t, name=name: fit.components(t, outcome=name)) * np.sqrt(fit.eigenvalues)
            columns.append(np.column_stack([theta, xi]))
        point = np.append(np.vstack(columns), np.log(fit.noise_variance))
        return cls(
            np.hstack(designs), pd.Index(fit.curves.outcomes).get_indexer(rows["outcome"]), fit.curves, point, fit.nu
        )

    def each(self, point):
        """The residual, the loadings and the scatter matrix of each subject."""
        count = len(self.curves.outcomes)
        functions = self.design @ point[:-count].reshape(self.design.shape[1], -1)
        columns = (self.curves.values - functions[:, 0], functions[:, 1:], np.exp(point[-count:])[self.codes])
        for r, loadings, noise in zip(*(np.split(c, self.curves.offsets[1:-1]) for c in columns), strict=True):
            yield r, loadings, loadings @ loadings.T + np.diag(noise)

    def log_densities(self, point):
        return np.array([stats.multivariate_t.logpdf(r, shape=sigma, df=self.nu) for r, _, sigma in self.each(point)])

    def scores(self):
        return np.array([loadings.T @ linalg.solve(sigma, r) for r, loadings, sigma in self.each(self.point)])
