"""x′ = A x + forcing, to a tolerance for the whole run."""
