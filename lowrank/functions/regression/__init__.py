"""A function of continuous inputs from scattered runs, by the sweeps of `fit` in a basis of polynomials.

`clusters` groups the `runs` of a `design`, and `repeats` condenses them. `solver` compares the `models`: a sparse
`chaos`, the train that `search` makes of it by `bayesian` local problems, response `surfaces`, and `kriging`. `warping`
offers it `warped` inputs that suit the `profile` of a fit, and `unwarping` undoes them in the `assembly` of the result.

`estimate` gives the error of each fit, by the `jackknife` on its `linearisation` and at `probes`. `levels` adds the
error between those of a design, `ends` that beside a singularity, and `second_opinion` that under kriging's posterior.
`laws` chooses the inputs if the user gives none, and `coverage` warns if the runs leave out much of them.
"""
