"""A train from the entries of a function."""
