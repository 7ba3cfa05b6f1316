"""A tensor train from scattered entries, by tensor completion.

`als` is the sweep, `start` its spectral start, and `solver` the loop. `held_out` estimates the error where the samples
are, and `uncertainty` and `drift` that in their gaps, unless `spread` finds that they have none.
"""
