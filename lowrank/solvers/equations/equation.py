"""The equations. Each brings the user's matrices to the form of `residual.py`, and words its own failures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank.errors import SingularError, UnstableError
from lowrank.operators.factor import Factor
from lowrank.solvers.equations.constants import EIGENVALUE_ERROR, ROUNDING
from lowrank.solvers.equations.pencil import Coefficients, balanced_pencils
from lowrank.solvers.equations.residual import ResidualEstimator
from lowrank.solvers.equations.stability import Mode, is_controllable
from lowrank.sparse.protocol import Factorize

# The worst state may be wrong by this multiple of rtol: about what a well scaled problem gets from the residual alone.
_STATE_ALLOWANCE = 100

_SINGULAR_MASS = "E is singular, and descriptor systems are not supported: eliminate the constraints first"


@dataclass(frozen=True)
class Settings:
    """The user's arguments that every method needs."""

    rtol: float
    max_rank: int | None = None
    factorize: Factorize | None = None


class Equation:
    """Balanced `pencils`, and the accuracy that is asked of their solution.

    `dtype` is that of the answer; the work is done in double precision. The user's eigenvalues are `rate` times ours.
    """

    def __init__(self, sides: Sequence[Coefficients], dtype: np.dtype, settings: Settings) -> None:
        self.dtype = dtype
        self.rtol = settings.rtol
        self.max_rank = settings.max_rank
        self.factorize = settings.factorize
        self.state_rtol = min(_STATE_ALLOWANCE * self.rtol, math.sqrt(self.rtol))
        self.pencils, self.rate = balanced_pencils(sides, dtype, settings.factorize)
        self.estimator = ResidualEstimator(self.pencils, dtype, self.rtol)

    def residual_of_zero(self) -> float:
        """Of X = 0, where every solve starts."""
        return 1.0 if all(pencil.B.any() for pencil in self.pencils) else 0.0

    def is_solved_by_zero(self) -> bool:
        return self.residual_of_zero() <= self.rtol

    def in_users_units(self, factors: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [(z * pencil.state_scales[:, None]).astype(self.dtype) for pencil, z in zip(self.pencils, factors)]

    def in_our_units(self, factors: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [z / pencil.state_scales[:, None] for pencil, z in zip(self.pencils, factors)]

    def singular_mass_error(self) -> Exception:
        return SingularError(_SINGULAR_MASS)


class Lyapunov(Equation):
    """A X Eᴴ + E X Aᴴ + B Bᴴ = 0. `dtype` defaults to the common type of the matrices."""

    def __init__(self, A: Any, B: np.ndarray, E: Any, settings: Settings, dtype: np.dtype | None = None) -> None:
        if dtype is None:
            dtype = np.result_type(A.dtype, E.dtype, B)
        super().__init__([Coefficients(A, E, B, B[:, :0])], dtype, settings)
        self.pencil = self.pencils[0]

    def unstable_error(self, mode: Mode) -> Exception:
        rule = "have a negative real part; check the sign of A, give discrete=True in discrete time, or use sylvester"
        return _not_stable(_eigenvalue_text(mode.value * self.rate, self.rate), rule)


class Stein(Lyapunov):
    """A X Aᴴ − E X Eᴴ + B Bᴴ = 0, as the Lyapunov equation of the Cayley transform (A − E, A + E).

    The transform doubles the residual and the constant term alike, so the relative residual is the user's.
    """

    def __init__(self, A: Any, B: np.ndarray, E: Any, settings: Settings) -> None:
        dtype = np.result_type(A.dtype, E.dtype, B)
        A, B, E = (matrix.astype(np.result_type(matrix.dtype, float)) for matrix in (A, B, E))
        super().__init__(A - E, math.sqrt(2) * B, A + E, settings, dtype)

    def unstable_error(self, mode: Mode) -> Exception:
        value = mode.value * self.rate
        if abs(value - 1) < ROUNDING:
            # This is the image of an infinite eigenvalue.
            return SingularError(_SINGULAR_MASS)
        return _not_stable(_eigenvalue_text((1 + value) / (1 - value), 1.0), "lie inside the unit circle")

    def singular_mass_error(self) -> Exception:
        """Our E is the user's A + E."""
        return UnstableError("A is not stable: it has the eigenvalue -1, and all must lie inside the unit circle")


class Riccati(Equation):
    """Aᴴ X E + Eᴴ X A − Eᴴ X B Bᴴ X E + Cᴴ C = 0, from `outputs` = Cᴴ. Its pencil is the adjoint of the user's."""

    def __init__(self, A: Any, B: np.ndarray, outputs: np.ndarray, E: Any, settings: Settings) -> None:
        dtype = np.result_type(A.dtype, E.dtype, B, outputs)
        super().__init__([Coefficients(A.conj().T, E.conj().T, outputs, B)], dtype, settings)
        self.pencil = self.pencils[0]

    def residual_of_zero(self) -> float:
        """Even for C = 0, where it solves the equation, X = 0 is no answer until it is known to stabilise."""
        return 1.0

    def is_solved_by_zero(self) -> bool:
        return False

    def require_controllable(self, mode: Mode) -> None:
        if not is_controllable(self.pencil, mode):
            raise self.uncontrollable_error(mode)

    def uncontrollable_error(self, mode: Mode) -> UnstableError:
        value = _eigenvalue_text(mode.value * self.rate, self.rate)
        return UnstableError(
            f"there is no stabilising solution: A has the eigenvalue {value}, and no input acts on its mode; add a "
            "column to B that does"
        )

    def unobservable_error(self, mode: Mode) -> UnstableError:
        value = _eigenvalue_text(1j * mode.value.imag * self.rate, self.rate)
        return UnstableError(
            f"there is no stabilising solution: A has the eigenvalue {value} on the imaginary axis, and no output sees "
            "its mode, so the best control leaves it there; add a row to C that does"
        )


class Sylvester(Equation):
    """A X + X B = L Rᴴ, with the pencils (A, I) and (Bᴴ, I). Its sign is chosen to put their spectra on the left."""

    def __init__(
        self, A: Any, B: Any, left: np.ndarray, right: np.ndarray, dtype: np.dtype, settings: Settings
    ) -> None:
        # The mean of a diagonal is the mean of the eigenvalues.
        means = [matrix.diagonal().real.mean() for matrix in (A, B)]
        sign = -1 if sum(means) > 0 else 1
        self.has_spectra_on_both_sides = any(sign * mean > 0 for mean in means)
        sides = [
            Coefficients(sign * matrix, Factor.identity(len(factor)).matrix, factor, factor[:, :0])
            for matrix, factor in ((A, -sign * left), (B.conj().T, right))
        ]
        super().__init__(sides, dtype, settings)


def _not_stable(eigenvalue: str, rule: str) -> UnstableError:
    return UnstableError(
        f"A is not stable: to within the rounding of its entries it has the eigenvalue {eigenvalue}, "
        f"and all must {rule}"
    )


def _eigenvalue_text(value: complex, typical: float) -> str:
    """Without a real or imaginary part that is only rounding."""
    least = EIGENVALUE_ERROR * abs(value) + ROUNDING * typical
    real = value.real if abs(value.real) > least else 0.0
    if abs(value.imag) <= least:
        return f"{real:.3g}"
    return f"{value:.3g}" if real else f"{value.imag:.3g}j"
