"""The linear systems of a random equation: its stochastic Galerkin system, and those of its outcomes."""
