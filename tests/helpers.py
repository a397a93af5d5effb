import os
import pickle
import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayes_rrt as brt

GRID = np.linspace(0, 1, 21)


def as_lists(curves):
    cuts = curves.offsets[1:-1]
    return np.split(curves.times.copy(), cuts), np.split(curves.values.copy(), cuts)


def with_values(curves, values):
    return replace(curves, values=np.asarray(values, dtype=float))


def copies_that_predict_alike(fit, folder):
    """A saved and a pickled one. The training curves, given as new ones, must get the same predictions too."""
    expected = fit.predict(noise=True)
    fit.save(folder / "fit.nc")
    copies = brt.load(folder / "fit.nc"), pickle.loads(pickle.dumps(fit))
    for other in copies:
        pd.testing.assert_frame_equal(other.predict(noise=True), expected)
    pd.testing.assert_frame_equal(fit.predict(replace(fit.curves), noise=True), expected, rtol=1e-4)
    return copies


def nested_frame(n_subjects=20, size=4, points=8, seed=0):
    """Subjects have 2 to ``2 * size - 2`` curves. ``group`` belongs to the subject, and ``drug`` to the curve."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 2 * size - 1, n_subjects)
    person, day = np.repeat(np.arange(n_subjects), sizes), np.concatenate([np.arange(own) for own in sizes])
    scores = rng.normal(size=(n_subjects, 2))[person] * [1.0, 0.5] + 0.4 * rng.normal(size=(len(day), 2))
    frame = pd.DataFrame({"person": person, "day": day, "group": person % 2, "drug": day % 2}).assign(
        level=scores[:, 0]
    )
    frame = frame.loc[frame.index.repeat(points)].reset_index(drop=True).assign(time=rng.random(len(day) * points))
    wave = np.repeat(scores[:, 1], points) * np.sqrt(2) * np.cos(np.pi * frame["time"])
    return frame.assign(value=frame["time"] + frame["level"] + wave + rng.normal(0, 0.3, len(frame)))


def nested_curves(frame, **options):
    options = {"subject": "person", "covariates": ["group", "drug"]} | options
    return brt.Curves.from_frame(frame, ["person", "day"], **options)


def counts_frame(family, n=40, points=6, seed=0):
    """One component, and trials or exposure that differ from row to row. ``eta`` is the true trajectory."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n), points)
    times, sizes = rng.random(n * points), rng.integers(1, 5, n * points)
    eta = 0.5 - times + 0.8 * rng.normal(size=n)[ids]
    frame = pd.DataFrame({"id": ids, "time": times, "arm": ids % 2, "eta": eta})
    if family == "binomial":
        return frame.assign(value=rng.binomial(sizes, 1 / (1 + np.exp(-eta))), trials=sizes)
    factors = rng.gamma(3, 1 / 3, len(eta)) if family == "negative_binomial" else 1.0
    return frame.assign(value=rng.poisson(sizes * np.exp(eta) * factors), exposure=sizes)


def counts_from(frame, **options):
    sizes = {name: name for name in ("trials", "exposure") if name in frame}
    return brt.Curves.from_frame(frame, "id", "time", "value", covariates="arm", **sizes, **options)


def differences(function, point, step=1e-5):
    """Central differences, a row for each coordinate."""
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def drawn_axes():
    """The axes of the open figures that show anything. The figures are closed."""
    axes = [ax for number in plt.get_fignums() for ax in plt.figure(number).axes if ax.has_data()]
    plt.close("all")
    return axes


def python(code, **variables):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, done.stderr
    return done
