"""Simulation studies. Each returns a table of estimates with their Monte Carlo standard errors."""

from .detection import detection
from .estimators import map_vs_bayes, robustness
from .paper import table1, table2
from .runner import Study
from .simulation import Simulation, simulate

__all__ = ["Simulation", "Study", "detection", "map_vs_bayes", "robustness", "simulate", "table1", "table2"]
