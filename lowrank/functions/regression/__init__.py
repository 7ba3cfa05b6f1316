"""A function of continuous inputs from scattered runs, by the sweeps of `fit` in a basis of polynomials.

`solver` is the loop over the `runs`, which `clusters` groups and `repeats` condenses. It compares the `models` of a
sparse `chaos` and of a train, whose local problem is `bayesian`, and then the response `surfaces`.

`jackknife` gives the variance of a fit from its `linearisation`, `probes` are points where it is examined, and `levels`
adds the error between those of a design. `laws` chooses the inputs if the user gives none, and `coverage` warns if the
runs leave out much of them.
"""
