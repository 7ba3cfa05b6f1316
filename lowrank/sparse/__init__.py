"""Sparse matrices: products with blocks of columns, and the solvers behind the `factorize` protocol.

`protocol` says what a solver is. `lu`, `batch` and `multigrid` are the solvers, and `ordering` and `dissection` give
them their orders of elimination. `spmm` and `fused` hold the products. `accelerator` runs the loops of `compiled`.
"""
