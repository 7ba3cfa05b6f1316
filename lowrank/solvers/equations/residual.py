"""The error estimator of the matrix equations: the residual of a factored solution, and its level of rounding error.

With one pencil the residual is R = A X Eᴴ + E X Aᴴ − E X G Gᴴ X Eᴴ + B Bᴴ, and X = Z Zᴴ. With two it is
R = A₁ X E₂ᴴ + E₁ X A₂ᴴ + B₁ B₂ᴴ, and X = Z₁ Z₂ᴴ. Every list here has an entry for each pencil, so its first and last
entries are the left and the right side in both cases.

R is a product of thin matrices, whose triangular factors give its norm without forming it (Penzl, "A cyclic low-rank
Smith method for large sparse Lyapunov equations", SIAM J. Sci. Comput., 2000).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lowrank.kernels import dense, triangular
from lowrank.solvers.equations.magnitudes import Magnitudes, row_norms
from lowrank.solvers.equations.pencil import Pencil

# The bound on rounding adds up absolute values. Residuals that have stopped falling lie between these multiples of it.
_LEAST_ROUNDING = 0.003
_MOST_ROUNDING = 10
# Another norm replaces the user's only if it lowers the rounding error so many times.
_BADLY_SCALED = 100

RELATIVE_TO_FEEDBACK = "the residual is relative to the feedback term, beside which Cᴴ C is lost in rounding"
IN_BALANCED_UNITS = "the residual is in balanced units, as rounding swamps it in the given ones"


class ResidualNorm(NamedTuple):
    """‖diag(w₁) R diag(w₂)‖ / `reference` in the Frobenius norm, for the `weights` w.

    `rounding` bounds what the rounding of the factors adds to it. `remark` tells the user if it is not their norm.
    """

    weights: list[np.ndarray]
    reference: float
    rounding: float
    remark: str

    def relative(self, absolute: Any) -> Any:
        return absolute / self.reference if self.reference else np.where(absolute > 0, math.inf, 0.0)

    def of_product(self, blocks: Sequence[np.ndarray]) -> float:
        """For a residual that is known as W₁ W₂ᴴ."""
        return float(self.relative(_product_norm(blocks, self.weights)))

    def attainable(self, rtol: float) -> float:
        """`rtol`, or more if no residual can be that small."""
        return max(rtol, _LEAST_ROUNDING * self.rounding)

    def is_rounding(self, residual: float) -> bool:
        """Whether rounding alone can explain a residual of this size."""
        return residual <= _MOST_ROUNDING * self.rounding


class ResidualEstimator:
    """For factors in the units of the `pencils`, which the user will get rounded to `dtype`."""

    def __init__(self, pencils: Sequence[Pencil], dtype: np.dtype, rtol: float) -> None:
        self._pencils = pencils
        self._epsilon = dense.epsilon(dtype)
        self._rtol = rtol

    def norms(self, magnitudes: Sequence[Magnitudes], gains: Sequence[np.ndarray]) -> list[ResidualNorm]:
        """The norms in which the residual should meet the tolerance, in order of preference.

        The user's own comes first. Others follow if rounding could spoil it, and it is left out if rounding must.
        """
        users_weights = [pencil.equation_scales for pencil in self._pencils]
        chosen = [self._norm(users_weights, [pencil.B for pencil in self._pencils], magnitudes, "")]
        with_feedback = [np.hstack([pencil.B, gain]) for pencil, gain in zip(self._pencils, gains)]
        balanced_weights = [1 / each.equations for each in magnitudes]
        for weights, remark in (users_weights, RELATIVE_TO_FEEDBACK), (balanced_weights, IN_BALANCED_UNITS):
            if chosen[-1].is_rounding(self._rtol):
                other = self._norm(weights, with_feedback, magnitudes, remark)
                if chosen[-1].rounding > _BADLY_SCALED * other.rounding:
                    chosen.append(other)
        return [norm for norm in chosen[:-1] if norm.attainable(self._rtol) == self._rtol] + chosen[-1:]

    def norms_for(self, factors: Sequence[np.ndarray]) -> list[ResidualNorm]:
        gains = [pencil.gain(factor) for pencil, factor in zip(self._pencils, factors)]
        return self.norms(
            [Magnitudes(p, row_norms(z), gain) for p, z, gain in zip(self._pencils, factors, gains)], gains
        )

    def _norm(
        self, weights: list[np.ndarray], constant: list[np.ndarray], magnitudes: Sequence[Magnitudes], remark: str
    ) -> ResidualNorm:
        reference = _product_norm(constant, weights)
        a = [dense.frobenius(weight * each.a_rows) for weight, each in zip(weights, magnitudes)]
        e = [dense.frobenius(weight * each.e_rows) for weight, each in zip(weights, magnitudes)]
        rounding = self._epsilon * (a[0] * e[-1] + e[0] * a[-1])
        return ResidualNorm(weights, reference, rounding / reference if reference else math.inf, remark)

    def residual(self, factors: Sequence[np.ndarray], norm: ResidualNorm) -> float:
        """Computed from the factors alone, as [A Z, E Z, B, K] [E Z, A Z, B, −K]ᴴ."""
        sides = []
        for pencil, factor, weights in zip(self._pencils, factors, norm.weights):
            columns = np.hstack([pencil.A.times(factor), pencil.E.times(factor), pencil.B, pencil.gain(factor)])
            columns *= weights[:, None]
            # With few rows, forming the residual is cheaper than a QR factorisation.
            sides.append(triangular.r_factor(columns) if len(columns) > 2 * columns.shape[1] else columns)
        rank = factors[0].shape[1]
        a, e, b, gain = np.hsplit(sides[-1], [rank, 2 * rank, 2 * rank + self._pencils[0].B.shape[1]])
        residual = dense.matmul(sides[0], dense.adjoint(np.hstack([e, a, b, -gain])))
        return float(norm.relative(dense.frobenius(residual)))

    def truncation_changes(
        self, factors: Sequence[np.ndarray], gains: Sequence[np.ndarray], norm: ResidualNorm
    ) -> np.ndarray:
        """Entry k is the most that the residual changes, to first order, if k or more of the columns are kept."""
        grams = []
        for pencil, factor, gain, weights in zip(self._pencils, factors, gains, norm.weights):
            a = pencil.closed_loop(gain, factor) * weights[:, None]
            e = pencil.E.times(factor) * weights[:, None]
            grams.append([dense.matmul(dense.adjoint(x), y) for x, y in ((a, a), (e, e), (a, e))])
        left_aa, left_ee, left_ae = grams[0]
        right_aa, right_ee, right_ae = grams[-1]
        # Entry (i, j) is the inner product of the parts of the residual that columns i and j make.
        products = (left_aa * right_ee.T + left_ee * right_aa.T + 2 * left_ae * right_ae.T).real
        squares_from_last = np.abs(products[::-1, ::-1].cumsum(axis=0).cumsum(axis=1).diagonal())
        squares = np.maximum.accumulate(squares_from_last)[::-1]
        return norm.relative(np.sqrt(np.append(squares, 0)))


def _product_norm(blocks: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> float:
    """Of W₁ W₂ᴴ with weighted rows."""
    weighted = [block * weight[:, None] for block, weight in zip(blocks, weights)]
    if len(blocks) == 1:
        return dense.frobenius(dense.matmul(dense.adjoint(weighted[0]), weighted[0]))
    return dense.frobenius(triangular.r_factor(weighted[0]) @ dense.adjoint(triangular.r_factor(weighted[1])))
