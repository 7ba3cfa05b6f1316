"""Sparse matrices: products with blocks of columns, and the solvers behind the `factorize` protocol."""
