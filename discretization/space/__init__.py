"""Meshes, and discontinuous polynomials on them."""
