"""The sampled model: random functions are values at Gauss or Sobol points."""
