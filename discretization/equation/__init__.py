"""The equation as a user states it: its coefficients, their inputs and its boundary conditions."""
