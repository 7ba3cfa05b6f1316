"""Galerkin projection of a Sylvester equation on two rational Krylov spaces."""
