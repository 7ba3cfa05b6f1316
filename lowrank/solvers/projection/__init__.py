"""Galerkin projection for multi-term Kronecker and block systems on factored matrices. `solver` has the algorithm."""
