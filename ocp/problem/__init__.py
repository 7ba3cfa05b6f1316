"""A problem as a user states it, and its file."""
