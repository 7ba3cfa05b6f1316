"""A pencil as the dense matrix E⁻¹A."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from lowrank.errors import SingularError
from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.pencil import Pencil
from lowrank.solvers.equations.schur.bartels_stewart import SchurForm, diagonal_form, triangular_form
from lowrank.sparse import lu


class StandardForm:
    """`F` = E⁻¹A and `B` = E⁻¹B.

    `unreached` marks the states to which no path leads from B. Their rows of X are exactly zero, and the rounding
    errors that a Schur form leaves there would pass for states of their own.
    """

    def __init__(self, equation: Equation, pencil: Pencil) -> None:
        self.pencil = pencil
        try:
            self._inverse_mass = _inverse(pencil.E)
        except SingularError:
            raise equation.singular_mass_error() from None
        self.F = self._inverse_mass.times(pencil.A.dense()).astype(pencil.dtype)
        self.B = self._inverse_mass.times(pencil.B)
        self.unreached = self._unreached_states()

    def _unreached_states(self) -> np.ndarray:
        driven = self.B.any(axis=1)
        if not driven.any():
            return np.ones(self.pencil.size, bool)
        is_connected = not self.pencil.components.any()
        if driven.all() or is_connected:
            return np.zeros(self.pencil.size, bool)
        return np.isinf(dijkstra(sp.csr_array(self.F.T != 0), indices=np.flatnonzero(driven), min_only=True))

    def open_loop(self, sizes: np.ndarray | None) -> SchurForm:
        """Accurate for states of these `sizes`, if they are known."""
        pencil = self.pencil
        form = diagonal_form(pencil.A.dense(), pencil.E.dense()) if pencil.is_hermitian and sizes is None else None
        return form or triangular_form(self.F, self._inverse_mass, sizes)

    def closed_loop(self, X: np.ndarray, sizes: np.ndarray | None) -> SchurForm:
        G = self.pencil.G
        return triangular_form(self.F - X @ G @ dense.adjoint(G), self._inverse_mass, sizes)


def _inverse(mass: Factor) -> Factor:
    diagonal = mass.diagonal
    if diagonal is not None and diagonal.all():
        return Factor(sp.diags_array(1 / diagonal).tocsr())
    return Factor(lu.DenseLU(mass.dense()).inverse)
