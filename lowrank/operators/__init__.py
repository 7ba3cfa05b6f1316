"""Linear operators: sums of Kronecker products, operators in tensor-train form, and block matrices of them."""
