"""Linear least squares: `interface.py` is the entry, `solver.py` the method, and `normal.py` its operators."""
