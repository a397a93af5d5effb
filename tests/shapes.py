"""Ordinary kinds of data that are hard on a fit. Each function gives a row for each curve, and the times."""

import numpy as np

import bayes_rrt as brt


def _waves(rng, n, m, noise=0.2):
    t = np.linspace(0, 1, m)
    scores = rng.normal(size=(n, 2)) * [2, 1]
    signal = 3 * np.sin(5 * t) + scores @ np.array([np.sin(2 * np.pi * t), np.cos(4 * np.pi * t)])
    return signal + noise * rng.normal(size=(n, m)), t


def centred(rng, n, m):
    values, t = _waves(rng, n, m)
    return values - values.mean(axis=1, keepdims=True), t


def standardised(rng, n, m):
    values, t = centred(rng, n, m)
    return values / values.std(axis=1, keepdims=True), t


def shares(rng, n, m):
    values, t = _waves(rng, n, m)
    counts = 20 + values
    return counts / counts.sum(axis=1, keepdims=True), t


def skewed(rng, n, m):
    """Incomes: log-normal levels, with growth and shocks in common, and 5% noise."""
    t = np.arange(1990.0, 1990 + m)
    common = 0.05 * (t - 1990) + 0.1 * rng.normal(size=m)
    return np.exp(5 + 1.3 * rng.normal(size=(n, 1)) + common + 0.05 * rng.normal(size=(n, m))), t


def gapped(rng, n, m):
    values, t = _waves(rng, n, m)
    return values, np.where(t > 0.5, t + 3, t)


def nearly_noise_free(rng, n, m):
    return _waves(rng, n, m, noise=1e-4)


SHAPES = (centred, standardised, shares, skewed, gapped, nearly_noise_free)


def two_visits(rng, apart=40.0, jitter=0.02):
    """Concentrations after two doses, each followed for eight hours."""
    hours = np.tile([0.25, 0.5, 1, 1.5, 2, 4, 6, 8], 2) * (1 + jitter * rng.normal(size=(40, 16)))
    size, rate = np.exp(0.3 * rng.normal(size=(40, 1))), 0.25 * np.exp(0.3 * rng.normal(size=(40, 1)))
    values = size * (np.exp(-rate * hours) - np.exp(-3 * hours)) + 0.02 * rng.normal(size=hours.shape)
    return brt.Curves.from_lists(list(hours + np.repeat([0, apart], 8)), list(values))


def weights(rng, n=60):
    """A long table of body weights: a level and a slope for each person, five visits, and noise with an sd of 1."""
    years = np.sort(rng.uniform(0, 6, (n, 5)))
    kg = rng.normal(75, 8, (n, 1)) + rng.normal(-1, 1.5, (n, 1)) * years + rng.normal(size=years.shape)
    return brt.Curves.from_lists(list(years.round(2)), list(kg.round(1))).to_frame()
