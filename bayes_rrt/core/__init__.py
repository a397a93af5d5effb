"""The spline basis, per-curve statistics and the likelihood kernel."""
