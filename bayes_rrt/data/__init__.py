"""Curves, the ways to make them, and example data."""
