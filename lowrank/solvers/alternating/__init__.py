"""Solvers that optimise one core of a train at a time."""
