"""The vector formats."""
