"""Models: the state and the adjoint under a control, with their expectations."""
