"""Figures from arrays and tables. Nothing here knows about the model."""
