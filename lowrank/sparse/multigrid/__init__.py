"""An approximate inverse of a large sparse matrix from a mesh, at a cost that grows linearly.

`aggregation` finds the coarse spaces, `cycle` is one W-cycle, and `iteration` is GMRES with it as the preconditioner.
`calibration` estimates the error of that iteration. `interface` chooses between it and the factorisation of `direct`.
"""
