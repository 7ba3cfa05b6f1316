"""The second smallest singular value of an operator that is small enough for a sparse LU.

Inverse subspace iteration finds it whatever the rank of its vector. The committor of a switch, or the probability of
being absorbed in a given state, is beyond the search in `gap.py`.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from lowrank.internal import cores_of
from lowrank.kernels import dense
from lowrank.operators.cores import Core
from lowrank.operators.train import TTOperator
from lowrank.runtime.randomness import generator

# Assembly takes a tenth of a second at these limits. The entries are those of the product of the axes' patterns.
_MAX_STATES = 50_000
_MAX_ENTRIES = 5_000_000
# So does an LU with this many states × bandwidth². That allows 200² or 20³ states, or 11 axes of two.
_MAX_WORK = 2e9
# The shift that keeps the LU regular, in roundings of the largest entry.
_SHIFT_ROUNDINGS = 4
# A value that lies far below the next is found in one step. Any other is needed only roughly.
_STEPS = 4


def assembled_gap(A: TTOperator) -> float | None:
    """The value, from above, for an `A` with a norm of about 1. None if an LU would cost too much."""
    matrix = _matrix_if_cheap(A)
    if matrix is None:
        return None
    size = matrix.shape[0]
    shift = _SHIFT_ROUNDINGS * dense.epsilon(A.dtype) * max(abs(matrix).max(), 1)
    try:
        factors = splu(sp.csc_array(matrix + shift * sp.eye_array(size)))
    except RuntimeError:  # the shift has met an eigenvalue
        return None
    basis = generator().standard_normal((size, 2)).astype(A.dtype)
    for _ in range(_STEPS):
        basis = np.linalg.qr(factors.solve(basis, "H"))[0]
        basis = np.linalg.qr(factors.solve(basis))[0]
    # By the minimax theorem, the largest gain in any plane is at least the second smallest singular value.
    return float(np.linalg.norm(matrix @ basis, 2)) if np.isfinite(basis).all() else None


def _matrix_if_cheap(A: TTOperator) -> sp.csr_array | None:
    size = math.prod(A.row_shape)
    cores = cores_of(A)
    if not 1 < size <= _MAX_STATES or not all(factor.is_explicit for core in cores for factor in core.factors):
        return None
    if math.prod(_pattern_size(core) for core in cores) > _MAX_ENTRIES:
        return None
    matrix = A.to_sparse()
    position = np.argsort(reverse_cuthill_mckee(sp.csr_array(abs(matrix))))
    rows, columns = matrix.nonzero()
    bandwidth = int(np.abs(position[rows] - position[columns]).max(initial=0))
    return matrix if size * bandwidth**2 <= _MAX_WORK else None


def _pattern_size(core: Core) -> int:
    empty = sp.csr_array(core.shape[1:3])
    return int(sum((abs(sp.csr_array(factor.matrix)) for factor in core.factors), empty).nnz)
