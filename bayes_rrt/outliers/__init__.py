"""From a curve's distances to its p-value and its flag."""
