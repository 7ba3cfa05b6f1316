"""The dense methods, on Schur forms: Bartels–Stewart for the linear equations, and Laub's for Riccati."""
