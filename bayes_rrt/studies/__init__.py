"""Simulation studies. Each returns a table of estimates with their Monte Carlo standard errors."""

from .detection import detection
from .map_vs_bayes import map_vs_bayes
from .paper import table1, table2
from .robustness import robustness
from .runner import Study
from .simulation import Simulation, simulate

__all__ = ["Simulation", "Study", "detection", "map_vs_bayes", "robustness", "simulate", "table1", "table2"]
