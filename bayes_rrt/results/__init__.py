"""Fit and Posterior, and the tables, bands and files that they make."""
