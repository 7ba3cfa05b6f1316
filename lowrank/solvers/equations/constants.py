"""The levels of rounding error, and the tuning that several methods share."""

import math

import numpy as np

EPSILON = float(np.finfo(float).eps)
# The least size of anything that we divide by. Its square does not underflow.
TINY = 1e-140
# The rounding errors of a short computation add up to about so many times the precision.
ROUNDING_ERRORS = 16
ROUNDING = ROUNDING_ERRORS * EPSILON
# The same after a moderate condition number, of some hundreds, has magnified them.
MAGNIFIED_ROUNDING = 1e-12
# Rounding splits a double eigenvalue by this share of the scale of its matrix.
EIGENVALUE_ERROR = math.sqrt(ROUNDING)

# Up to so many states, a factor of full rank and residuals in twice the precision cost next to nothing.
SMALL_SYSTEM = 48
# Sweeps that equilibrate a dense matrix. One would do if its entries were all of one size in some units.
EQUILIBRATION_SWEEPS = 4
# The cost of complex arithmetic beside real.
COMPLEX_COST = 2.5
# Up to this ratio of imaginary to real part, a real shift still shrinks a mode about sevenfold.
NEARLY_REAL = 0.3

# Each tolerance is split between the iteration and the truncation. The rest is left for rounding.
ITERATION_SHARE = 0.3
TRUNCATION_SHARE = 0.6
# After so many ADI cycles or extensions of a Krylov space, the solution is not of low rank.
DEFAULT_MAXITER = 300
# Stagnation is no gain of 1 % in so many iterations. Under light damping the residual pauses for several.
STAGNATION_ITERATIONS = 12
LEAST_GAIN = 0.99
# An iterate with this multiple of max_rank columns has more than enough to truncate from.
RANK_EXCESS = 4
