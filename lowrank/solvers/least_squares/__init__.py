"""Linear least squares. `interface.py` is the entry, and `solver.py` the method."""
