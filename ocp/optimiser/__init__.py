"""The optimiser. It knows a model and a control space, and nothing of how the randomness is represented."""
