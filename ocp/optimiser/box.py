"""A small convex quadratic programme with bounds, as bounded-variable least squares (Stark and Parker, 1995)."""

import numpy as np

# Added to the Hessian's unit diagonal. It decides between actuators of equal effect, and the next Newton step removes
# its bias.
_SHIFT = 1e-13
# SciPy's default of one iteration for each variable can end before the minimum.
_ITERATIONS_PER_VARIABLE = 100


def minimise_in_box(hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The minimiser of ½ uᵀ H u + gᵀ u between the bounds."""
    from scipy.optimize import lsq_linear  # its import is slow, and only actuators need it

    is_free = lower < upper
    minimiser = np.where(is_free, 0.0, lower)
    if not is_free.any():
        return minimiser

    # lsq_linear has an absolute tolerance, so the Hessian gets a unit diagonal and the right-hand side a unit norm.
    units = 1 / np.sqrt(hessian.diagonal()[is_free])
    scaled = hessian[np.ix_(is_free, is_free)] * np.outer(units, units)
    cholesky = np.linalg.cholesky(scaled + _SHIFT * np.eye(len(units)))
    rhs = np.linalg.solve(cholesky, -units * (gradient + hessian @ minimiser)[is_free])
    size = np.linalg.norm(rhs) or 1.0
    units *= size

    fit = lsq_linear(
        cholesky.T,
        rhs / size,
        bounds=(lower[is_free] / units, upper[is_free] / units),
        method="bvls",
        tol=np.finfo(float).eps,
        max_iter=_ITERATIONS_PER_VARIABLE * len(units),
    )
    minimiser[is_free] = units * fit.x
    return np.clip(minimiser, lower, upper)
