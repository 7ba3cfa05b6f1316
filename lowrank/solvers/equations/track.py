"""The ADI recurrence on one pencil, whose residual stays in the form W Wᴴ.

With a quadratic term it is RADI: Benner, Bujanović, Kürschner and Saak, Numer. Math. 138 (2018). A step finds V with
(A − K Gᴴ) V = E V Λ + W h, and adds V Y⁻¹ Vᴴ to X, where Λᴴ Y + Y Λ = hᴴ h + Vᴴ G Gᴴ V.
"""

import numpy as np

from lowrank.kernels import dense, triangular
from lowrank.runtime.randomness import generator
from lowrank.solvers.equations.pencil import Pencil, Shifted
from lowrank.solvers.equations.poles import Samples
from lowrank.solvers.equations.units import Units, row_squares


class Track:
    """`residual` is W, `gain` is K, and `blocks` are the columns of Z.

    Given a `gain`, it builds no solution: it only follows how W fares in that closed loop.
    """

    def __init__(self, pencil: Pencil, residual: np.ndarray, gain: np.ndarray | None = None) -> None:
        self.pencil, self.residual, self.is_probe = pencil, residual, gain is not None
        self.gain = np.zeros_like(pencil.G) if gain is None else gain
        self.blocks = [residual[:, :0]]
        self._squares = np.zeros((3, pencil.size))  # of the rows of Z, A Z and E Z
        # Poles act alike on all columns, so one mixture of them is enough to choose by.
        self._mixture = generator().uniform(1, 2, residual.shape[1]) * generator().choice([-1, 1], residual.shape[1])
        self.samples = Samples(pencil)
        self.samples.add(self.mixed_residual)

    @property
    def mixed_residual(self) -> np.ndarray:
        return self._mixed(self.residual)

    def _mixed(self, block: np.ndarray) -> np.ndarray:
        return dense.matmul(block, self._mixture[:, None])

    def units(self) -> Units:
        return Units(self.pencil, np.sqrt(self._squares[0]), self.gain)

    def terms(self, units: Units) -> np.ndarray:
        return units.terms(*self._squares[1:])

    def step(self, solver: Shifted, pole: complex) -> None:
        """For real data, a complex pole stands for itself and its conjugate."""
        pencil, width = self.pencil, self.residual.shape[1]
        solved, h = solver.solve(self.residual, self.gain), np.eye(width)
        sample = self._mixed(solved)
        if paired := bool(pole.imag) and pencil.dtype.kind != "c":
            solved, sample = (np.hstack([each.real, each.imag]) for each in (solved, sample))
            h = np.eye(width, 2 * width)
        self.samples.add(sample)
        root = (h if self.is_probe else np.vstack([h, pencil.sensed(solved)])) / np.sqrt(2 * pole.real)
        if paired:
            turn = np.kron([[pole.real, -pole.imag], [pole.imag, pole.real]], np.eye(width)) / abs(pole)
            root = np.vstack([root, root @ turn]) / np.sqrt(2)
        r = triangular.HouseholderQR(root).r  # Y = Rᴴ R
        inverse = dense.lapack("trtri", r.dtype)(r)[0]
        block = dense.matmul(solved, inverse)
        image = pencil.E.times(block)
        self.residual = self.residual + dense.matmul(image, dense.adjoint(h @ inverse))
        if not self.is_probe:
            if self.gain.size:
                self.gain = self.gain + dense.matmul(image, dense.adjoint(pencil.sensed(block)))
            self.blocks.append(block)
            for squares, each in zip(self._squares, (block, pencil.A.times(block), image)):
                squares += row_squares(each)
