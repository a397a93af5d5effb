"""Robust functional principal components and outlier detection for sparse curves (Gervini 2009)."""

from .core.priors import Priors
from .data import datasets
from .data.curves import Curves
from .errors import (
    BayesRRTWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FitWarning,
    SamplingWarning,
    TiedEigenvaluesWarning,
)
from .model import ReducedRankT
from .reading.reader import read_curves
from .results.assembly import load
from .results.comparison import compare
from .results.fit import Fit
from .results.posterior import Posterior
from .studies.simulation import simulate
from .version import __version__

__all__ = [
    "BayesRRTWarning",
    "ConvergenceWarning",
    "Curves",
    "DataError",
    "DataWarning",
    "Fit",
    "FitWarning",
    "Posterior",
    "Priors",
    "ReducedRankT",
    "SamplingWarning",
    "TiedEigenvaluesWarning",
    "__version__",
    "compare",
    "datasets",
    "load",
    "read_curves",
    "simulate",
]
