"""A train from scattered entries."""
