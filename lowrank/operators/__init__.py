"""Linear operators and preconditioners."""
