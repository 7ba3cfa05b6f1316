"""One method a file, and one Result."""
