"""Array-level routines: the home of every LAPACK, SuperLU and numba call."""
