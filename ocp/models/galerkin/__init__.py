"""The stochastic Galerkin model: random functions are coefficients in a polynomial chaos."""
