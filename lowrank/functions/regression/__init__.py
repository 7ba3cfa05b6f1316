"""A function of continuous inputs from scattered runs, by the sweeps of `fit` in a basis of polynomials.

`bayesian` is the local problem, `start` a sparse polynomial chaos to begin with, and `solver` the loop over the `runs`.
`jackknife` gives the variance of a fit, and `probes` are points where it is examined. `laws` chooses the inputs if the
user gives none, and `coverage` warns if the runs leave out much of them.
"""
