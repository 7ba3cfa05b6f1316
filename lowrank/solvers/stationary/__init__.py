"""Null vectors under a normalisation: the stationary states of Markov generators and Lindbladians.

`solver.py` has the sweeps. `scaling.py` chooses the norm that they work in, `mean_field.py` their start, and `gap.py`
estimates the singular value that their residual is relative to. `assembled.py` computes that for a small operator, and
`wells.py` finds starts from which to check the answer for a large one. `gauss_newton.py` helps where sweeps are slow.
"""
