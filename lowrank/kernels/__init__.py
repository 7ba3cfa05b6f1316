"""Dense kernels on plain arrays, on top of BLAS and LAPACK."""
