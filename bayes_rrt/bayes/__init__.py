"""The Bayesian path. The names here are the pieces from which the programs in ``models/`` are made."""

from .design import Design

__all__ = ["Design"]
