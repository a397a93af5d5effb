"""Reweighting, and the whole estimate with it: all that needs both a fit and a verdict on its curves."""
