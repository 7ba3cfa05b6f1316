"""Extreme eigenpairs of an operator that need not be Hermitian, by two-sided block DMRG.

`dmrg` has the sweep and its loop, `schur` the eigenproblem at one core, and `pairs` the eigenpairs and their errors.
"""
