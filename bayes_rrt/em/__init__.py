"""The point estimators: EM, choice of the model, reweighting and the sandwich."""
