"""A tensor train from scattered entries, by tensor completion.

`als` is the sweep, `start` its spectral start, `held_out` the error estimator, and `solver` the loop that joins them.
"""
