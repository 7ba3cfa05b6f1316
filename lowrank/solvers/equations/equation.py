"""The one form of all our matrix equations, and the ways in which its residual is measured.

With one pencil it is A X Eᴴ + E X Aᴴ − E X G Gᴴ X Eᴴ + B Bᴴ = 0, and X = Z Zᴴ.
With two it is A₁ X E₂ᴴ + E₁ X A₂ᴴ + B₁ B₂ᴴ = 0, and X = Z₁ Z₂ᴴ. A list of `factors` has a Z for each pencil.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lowrank.kernels import dense, triangular
from lowrank.solvers.equations.balancing import balance, power_of_two, scaled
from lowrank.solvers.equations.pencil import Pencil, stored_well
from lowrank.solvers.equations.units import Units, row_squares

_ROW_ALLOWANCE = 100  # times rtol, for the worst state: about what a well scaled problem gets from the norm alone
_BADLY_SCALED = 100  # other units must lower the rounding error so many times before they count
# Our bound on rounding adds up absolute values. Measured residuals lie between these multiples of it.
_LEAST_ROUNDING, _MOST_ROUNDING = 0.003, 10
_WITH_FEEDBACK = "the residual is relative to the feedback term, beside which Cᴴ C is lost in rounding"
BALANCED = "the residual is in balanced units, as rounding swamps it in the given ones"


class Measure(NamedTuple):
    """‖diag(w₁) R diag(w₂)‖ / `size`, for the `weights` w. `rounding` bounds what rounding errors make of it."""

    weights: list[np.ndarray]
    size: float
    rounding: float
    remark: str

    def relative(self, norm: Any) -> Any:
        return norm / self.size if self.size else np.where(norm > 0, math.inf, 0.0)

    def of_product(self, blocks: Sequence[np.ndarray]) -> float:
        return float(self.relative(product_norm(blocks, self.weights)))


def product_norm(blocks: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> float:
    """Of W₁ W₂ᴴ with weighted rows."""
    weighted = [block * weight[:, None] for block, weight in zip(blocks, weights)]
    if len(blocks) == 1:
        return dense.frobenius(dense.matmul(dense.adjoint(weighted[0]), weighted[0]))
    return dense.frobenius(triangular.r_factor(weighted[0]) @ dense.adjoint(triangular.r_factor(weighted[1])))


class Equation:
    """Made from (A, E, B, G) for each side. `dtype` is that of the answer; the work is done in double precision.

    If `discrete`, the pencil is the Cayley transform of the user's.
    """

    def __init__(
        self, sides: Sequence[tuple[Any, Any, np.ndarray, np.ndarray]], dtype: np.dtype, rtol: float, discrete: bool
    ) -> None:
        self.dtype, self.rtol, self.discrete = dtype, rtol, discrete
        self.row_rtol = max(min(_ROW_ALLOWANCE * rtol, math.sqrt(rtol)), 4 * dense.epsilon(dtype))
        matrices = [[stored_well(M.astype(np.result_type(M.dtype, float))) for M in side[:2]] for side in sides]
        scales = [balance(A, E, B, G) for (A, E), (*_, B, G) in zip(matrices, sides)]
        root = power_of_two(math.prod(rate ** (0.5 / len(sides)) for *_, rate in scales))
        self.rate, self.pencils, working = root**2, [], np.result_type(dtype, float)
        for (A, E), (*_, B, G), (rows, columns, _) in zip(matrices, sides, scales):
            B, G = (B * rows[:, None]).astype(working), (G * columns[:, None]).astype(working)
            size = power_of_two(np.abs(B).max(initial=0) or 1 / (np.abs(G).max(initial=0) or 1))
            A, E = scaled(A, rows, columns), scaled(E, self.rate * rows, columns)
            self.pencils.append(Pencil(A, E, B / size, G * size, rows.min() / rows, columns * size * root))
        self.is_sylvester, self.is_riccati = len(sides) == 2, bool(self.pencils[0].G.size)

    def eigenvalue(self, ours: complex) -> str:
        """In the user's terms."""
        value = ours * self.rate
        value = (1 + value) / (1 - value) if self.discrete else value
        least = 1e-6 * abs(value) + 1e-14 * (1 if self.discrete else self.rate)  # below it, a part is rounding
        real, imaginary = (part if abs(part) > least else 0.0 for part in (value.real, value.imag))
        return (
            f"{complex(real, imaginary):.3g}"
            if real and imaginary
            else f"{real + imaginary:.3g}" + "j" * bool(imaginary)
        )

    def units(self, factors: Sequence[np.ndarray]) -> list[Units]:
        return [Units(p, np.sqrt(row_squares(z)), p.gain(z)) for p, z in zip(self.pencils, factors)]

    def measures(self, units: Sequence[Units], gains: Sequence[np.ndarray]) -> list[Measure]:
        """The residual as the user would measure it; then in other ways, if rounding alone could spoil that."""
        rows = [pencil.rows for pencil in self.pencils]
        chosen = [self._measure(rows, [pencil.B for pencil in self.pencils], units, "")]
        constant = [np.hstack([pencil.B, gain]) for pencil, gain in zip(self.pencils, gains)]
        for remark in [_WITH_FEEDBACK] * self.is_riccati + [BALANCED]:
            if _MOST_ROUNDING * chosen[-1].rounding > self.rtol:
                weights = [1 / each.equations for each in units] if remark == BALANCED else rows
                other = self._measure(weights, constant, units, remark)
                chosen += [other] * (chosen[-1].rounding > _BADLY_SCALED * other.rounding)
        return [each for each in chosen if each is chosen[-1] or _LEAST_ROUNDING * each.rounding < self.rtol]

    def goal(self, measure: Measure) -> float:
        return max(self.rtol, _LEAST_ROUNDING * measure.rounding)

    def _measure(self, weights: list, constant: list, units: Sequence[Units], remark: str) -> Measure:
        size = product_norm(constant, weights)
        a, e = ([dense.frobenius(w * getattr(u, name)) for w, u in zip(weights, units)] for name in ("of_A", "of_E"))
        rounding = dense.epsilon(self.dtype) * (a[0] * e[-1] + e[0] * a[-1])
        return Measure(weights, size, rounding / size if size else math.inf, remark)

    def residual(self, factors: Sequence[np.ndarray], measure: Measure) -> float:
        """Computed afresh."""
        parts = []
        for pencil, z, weights in zip(self.pencils, factors, measure.weights):
            columns = np.hstack([pencil.A.times(z), pencil.E.times(z), pencil.B, pencil.gain(z)])
            columns *= weights[:, None]
            # With few rows, forming the residual is cheaper than a QR factorisation.
            parts.append(triangular.r_factor(columns) if len(columns) > 2 * columns.shape[1] else columns)
        rank, inputs = factors[0].shape[1], self.pencils[0].B.shape[1]
        a, e, b, k = np.split(parts[-1], [rank, 2 * rank, 2 * rank + inputs], axis=1)
        return float(measure.relative(dense.frobenius(dense.matmul(parts[0], dense.adjoint(np.hstack([e, a, b, -k]))))))

    def is_rounding(self, residual: float, measure: Measure) -> bool:
        return residual <= _MOST_ROUNDING * measure.rounding
