"""Null vectors under a normalisation: the stationary states of Markov generators and Lindbladians.

`solver.py` has the sweeps. `scaling.py` chooses the norm that they work in, `mean_field.py` their start, and `gap.py`
estimates the singular value that their residual is relative to. `gauss_newton.py` helps where they are slow.
"""
