"""Files that a solve leaves behind."""
