"""Checks of the model's assumptions against the data. Each needs both a clear sign and a size that matters."""
