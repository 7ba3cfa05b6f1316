"""Polynomials or samples: which stands for the randomness, how many it takes, and what error is left."""
