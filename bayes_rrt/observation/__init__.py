"""How a trajectory becomes a recorded number. docs/code.md says how to add an option."""
