"""EM: the solver, the choice of knots, smoothing and components, and the sandwich."""
