import os
import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

GRID = np.linspace(0, 1, 21)


def as_lists(curves):
    cuts = curves.offsets[1:-1]
    return np.split(curves.times.copy(), cuts), np.split(curves.values.copy(), cuts)


def with_values(curves, values):
    return replace(curves, values=np.asarray(values, dtype=float))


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
