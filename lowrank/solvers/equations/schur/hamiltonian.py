"""A dense Riccati equation, from the stable invariant subspace of its Hamiltonian matrix.

Laub, "A Schur method for solving algebraic Riccati equations", IEEE Trans. Automat. Control, 1979.
"""

import numpy as np
import scipy.linalg

from lowrank.kernels import dense
from lowrank.solvers.equations.balancing import power_of_two
from lowrank.solvers.equations.schur.bartels_stewart import balancing_scales


def stabilising_solution(
    F: np.ndarray, B: np.ndarray, G: np.ndarray, sizes: np.ndarray | None = None
) -> np.ndarray | None:
    """The stabilising X with F X + X Fᴴ − X G Gᴴ X + B Bᴴ = 0, or None if rounding finds no such subspace.

    It is accurate in the norm in which the states have these `sizes`, by default balanced ones.
    """
    n = len(F)
    hamiltonian = np.block([[dense.adjoint(F), -G @ dense.adjoint(G)], [-B @ dense.adjoint(B), -F]])
    if sizes is None:
        scales = balancing_scales(hamiltonian - np.diag(hamiltonian.diagonal()))
        sizes = np.sqrt(scales[n:]) / np.sqrt(scales[:n])
    sizes = power_of_two(sizes)
    # A scaling of this form keeps the matrix Hamiltonian.
    scales = np.concatenate([1 / sizes, sizes])
    try:
        _, vectors, stable = scipy.linalg.schur(hamiltonian / scales[:, None] * scales, sort="lhp", check_finite=False)
        X = np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T).T * sizes[:, None] * sizes
    except np.linalg.LinAlgError:
        return None
    if stable != n or not np.isfinite(X).all():
        return None
    return (X + dense.adjoint(X)) / 2
