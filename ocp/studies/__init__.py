"""Many solves at once: sweeps, checks by sampling, and the workers that run them."""
