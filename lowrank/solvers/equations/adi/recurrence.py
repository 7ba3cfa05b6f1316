"""One step of low-rank ADI or RADI on one pencil. The residual stays in the form W Wᴴ.

Low-rank ADI is from Li and White, "Low rank solution of Lyapunov equations", SIAM J. Matrix Anal. Appl., 2002. Its form
here, with a quadratic term, is that of Benner, Bujanović, Kürschner and Saak, "RADI: a low-rank ADI-type algorithm for
large scale algebraic Riccati equations", Numer. Math., 2018. Our shifts s lie in the right half-plane. A step is

    V = (A − K Gᴴ − s·E)⁻¹ W,    so that (A − K Gᴴ) V = E V Λ + W h, with Λ = s·I and h = I
    Λᴴ Y + Y Λ = hᴴ h + Vᴴ G Gᴴ V
    X += V Y⁻¹ Vᴴ,    W += E V Y⁻¹ hᴴ,    K += E V Y⁻¹ Vᴴ G

For real data a complex shift stands for itself and its conjugate. V then holds the real and the imaginary part of one
solve, Λ is a real matrix of order 2 times the identity, h = [I, 0], and everything stays real.
"""

import numpy as np

from lowrank.kernels import dense, triangular
from lowrank.runtime.randomness import generator
from lowrank.solvers.equations.adi.ritz import RecentSolves
from lowrank.solvers.equations.magnitudes import Magnitudes, row_squares
from lowrank.solvers.equations.pencil import Pencil
from lowrank.solvers.equations.shifted import Factorization


class ResidualRecurrence:
    """The `residual` factor W under ADI steps in a fixed closed loop, whose `gain` is K. It builds no solution."""

    def __init__(self, pencil: Pencil, residual: np.ndarray, gain: np.ndarray) -> None:
        self.pencil = pencil
        self.residual = residual
        self.gain = gain
        # Shifts act alike on all columns, so one random mixture of them is enough to choose by.
        width = residual.shape[1]
        self._mixture = (generator().uniform(1, 2, width) * generator().choice([-1, 1], width))[:, None]
        self.recent_solves = RecentSolves(pencil)
        self.recent_solves.add(self.mixed_residual)

    @property
    def mixed_residual(self) -> np.ndarray:
        return dense.matmul(self.residual, self._mixture)

    @property
    def columns_per_step(self) -> int:
        """How many columns a step solves for."""
        return self.residual.shape[1]

    @property
    def updates_gain(self) -> bool:
        return False

    def step(self, factorization: Factorization) -> None:
        self._advance(factorization)

    def _advance(self, factorization: Factorization) -> tuple[np.ndarray, np.ndarray]:
        """Update W. Returns the new columns V R⁻¹ of Z, where Y = Rᴴ R, and E times them."""
        pencil = self.pencil
        shift = factorization.shift
        width = self.residual.shape[1]
        V = factorization.solve_updated(self.residual, self.gain, pencil.G)
        mixed = dense.matmul(V, self._mixture)
        is_pair = pencil.is_real and shift.imag != 0
        if is_pair:
            V = np.hstack([V.real, V.imag])
            mixed = np.hstack([mixed.real, mixed.imag])
        self.recent_solves.add(mixed)

        h = np.eye(width, V.shape[1])
        # Y = rootᴴ root in closed form, so that it is never formed and its factor keeps all digits.
        root = (np.vstack([h, pencil.sensed(V)]) if self.updates_gain else h) / np.sqrt(2 * shift.real)
        if is_pair:
            rotation = np.kron([[shift.real, -shift.imag], [shift.imag, shift.real]], np.eye(width)) / abs(shift)
            root = np.vstack([root, root @ rotation]) / np.sqrt(2)
        r = triangular.HouseholderQR(root).r
        r_inverse = dense.lapack("trtri", r.dtype)(r)[0]

        columns = dense.matmul(V, r_inverse)
        image = pencil.E.times(columns)
        self.residual = self.residual + dense.matmul(image, dense.adjoint(h @ r_inverse))
        return columns, image


class AdiIterate(ResidualRecurrence):
    """The recurrence from X = 0, which also builds the factor Z and the gain K."""

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil, pencil.B, np.zeros_like(pencil.G))
        self._blocks = [pencil.B[:, :0]]
        # The squared norms of the rows of Z, A Z and E Z.
        self._z_squares = np.zeros(pencil.size)
        self._a_squares = np.zeros(pencil.size)
        self._e_squares = np.zeros(pencil.size)

    @property
    def columns_per_step(self) -> int:
        return self.residual.shape[1] + self.gain.shape[1]

    @property
    def updates_gain(self) -> bool:
        return self.gain.size > 0

    @property
    def rank(self) -> int:
        return sum(block.shape[1] for block in self._blocks)

    def factor(self) -> np.ndarray:
        self._blocks = [np.hstack(self._blocks)]
        return self._blocks[0]

    def replace_factor(self, factor: np.ndarray) -> None:
        """By another that gives the same X."""
        self._blocks = [factor]

    def step(self, factorization: Factorization) -> None:
        columns, image = self._advance(factorization)
        if self.updates_gain:
            self.gain = self.gain + dense.matmul(image, dense.adjoint(self.pencil.sensed(columns)))
        self._blocks.append(columns)
        self._z_squares += row_squares(columns)
        self._a_squares += row_squares(self.pencil.A.times(columns))
        self._e_squares += row_squares(image)

    def magnitudes(self) -> Magnitudes:
        return Magnitudes(self.pencil, np.sqrt(self._z_squares), self.gain)

    def diagonal_terms(self, magnitudes: Magnitudes) -> np.ndarray:
        """The size of the terms in each state's own equation."""
        return magnitudes.diagonal_terms(np.sqrt(self._a_squares), np.sqrt(self._e_squares))
