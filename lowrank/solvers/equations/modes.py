"""Evidence that a system is not stable.

A Ritz value is none, nor is a computed eigenvalue: those of a stable matrix that is far from normal, or badly scaled,
stray to the right. We ask for a point s with Re s ≥ 0 at which changing each entry by its own rounding error makes
A − s·E singular. That does not depend on the units.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lowrank.errors import SingularError, UnstableError
from lowrank.kernels import dense
from lowrank.runtime.randomness import generator
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.pencil import Pencil, Shifted
from lowrank.solvers.equations.units import noticeable
from lowrank.sparse import lu

_SINGULAR = 1e14  # magnification by the inverse: 50 rounding errors in each entry then suffice
_ITERATIONS = 20  # a simple eigenvalue takes 3; a defective one gains under a digit in each
_PIVOTING_FROM = 4  # by then only the error of diagonal pivots can hide a simple eigenvalue
_LEAST_RATE = 1e-15  # beside the typical rate; it gives a zero row of A something to be compared with
_UNTOUCHED = 1e-9  # an eigenvector's error is rounding divided by a gap, which may be 1e-6 on a fine mesh
_STRUCTURAL = 1e-24  # what inverse iteration leaves of an entry that should be zero


class Mode(NamedTuple):
    value: complex
    right: np.ndarray
    left: np.ndarray


def _examine(pencil: Pencil, gain: np.ndarray, solver: Shifted, mode: Mode) -> tuple[Mode, bool]:
    """The mode after inverse iteration, and whether the closed loop is singular at the shift."""
    shift, (_, right, left) = solver.pole, mode

    def terms(x: np.ndarray) -> np.ndarray:
        x = np.abs(x)
        fed_back = np.abs(gain) @ (np.abs(pencil.G).T @ x)
        return pencil.abs_A @ x + max(abs(shift), _LEAST_RATE) * (pencil.abs_E @ x) + fed_back

    with np.errstate(all="ignore"):
        for _ in range(2):
            right = solver.solve(pencil.E.times(right), gain)
            left = solver.solve_adjoint(pencil.E.T.conj().times(left), gain)
            right, left = right / np.abs(right).max(), left / np.abs(left).max()
        value = np.vdot(left, pencil.closed(gain, right)) / np.vdot(left, pencil.E.times(right))
        worst = solver.solve(np.exp(1j * np.angle(left)) * terms(right), gain)
        growth = np.vdot(np.abs(left), terms(worst)) / np.vdot(np.abs(left), terms(right))
    return Mode(complex(value), right, left), bool(growth >= _SINGULAR)


def unstable_mode(
    pencil: Pencil, gain: np.ndarray, guesses: Iterable[complex], start: np.ndarray | None = None
) -> Mode | None:
    """An eigenvalue of A − K Gᴴ with Re ≥ 0 near one of the guesses, by two-sided Rayleigh quotient iteration."""
    noise = generator().standard_normal((pencil.size, 1))
    # Noise fills the zeros of the start: an entry that grew from nothing would pass for magnification.
    first = noise if start is None else start + 1e-10 * np.abs(start).max() * noise
    solver = None
    for guess in guesses:
        mode = Mode(complex(guess), first, first)
        for count in range(_ITERATIONS):
            before, shift = mode.value, complex(max(mode.value.real, 0), mode.value.imag)
            if not solver or solver.pole != shift or count == _PIVOTING_FROM:
                solver = Shifted(pencil, shift, pivoting=count >= _PIVOTING_FROM)
            mode, singular = _examine(pencil, gain, solver, mode)
            if singular:
                return mode._replace(value=shift)
            if not np.isfinite(mode.value) or abs(mode.value - before) < -0.1 * mode.value.real:
                break  # it has settled on the stable side
    return None


def is_marginal(pencil: Pencil, gain: np.ndarray, mode: Mode) -> bool:
    return mode.value.real == 0 or _examine(pencil, gain, Shifted(pencil, 1j * mode.value.imag, True), mode)[1]


def is_excited(pencil: Pencil, mode: Mode) -> bool:
    reach = dense.frobenius(dense.adjoint(mode.left) @ pencil.B)
    return reach > _UNTOUCHED * dense.frobenius(mode.left) * dense.frobenius(pencil.B)


def require_controllable(equation: Equation, mode: Mode) -> None:
    pencil = equation.pencils[0]
    sizes = np.abs(mode.right[:, 0])
    doubt = _UNTOUCHED * np.maximum(sizes, noticeable(pencil, sizes)) + _STRUCTURAL
    if (np.abs(pencil.sensed(mode.right)[:, 0]) <= doubt @ np.abs(pencil.G)).all():
        raise unreached(equation, mode)


def couplings(pencil: Pencil, value: complex) -> list[float]:
    """How far the modes at `value` are from being missed by all outputs, and by all inputs (Hautus). It is dense."""
    shifted = pencil.A.dense() - value * pencil.E.dense()
    terms, distances = np.abs(pencil.A.dense()) + abs(value) * np.abs(pencil.E.dense()), []
    for matrix, sizes, ports in (shifted, terms, pencil.B), (dense.adjoint(shifted), terms.T, pencil.G):
        matrix, sizes = np.hstack([matrix, ports]), np.hstack([sizes, np.abs(ports)])
        for axis in (0, 1) * 4:
            scales = sizes.max(axis=axis, keepdims=True)
            matrix, sizes = (each / np.where(scales > 0, scales, 1) for each in (matrix, sizes))
        distances.append(float(np.linalg.svd(matrix, compute_uv=False)[-1]))
    return distances


def unreached(equation: Equation, mode: Mode) -> UnstableError:
    return UnstableError(
        f"there is no stabilising solution: A has the eigenvalue {equation.eigenvalue(mode.value)}, and no input "
        "acts on its mode; add a column to B that does"
    )


def unobserved(equation: Equation, mode: Mode) -> UnstableError:
    return UnstableError(
        f"there is no stabilising solution: A has the eigenvalue {equation.eigenvalue(1j * mode.value.imag)} on the "
        "imaginary axis, and no output sees its mode, so the best control leaves it there; add a row to C that does"
    )


def not_stable(equation: Equation, mode: Mode) -> UnstableError | SingularError:
    if not equation.discrete:
        rule = "have a negative real part; check the sign of A, give discrete=True in discrete time, or use sylvester"
    elif abs(mode.value * equation.rate - 1) < 1e-14:
        return singular_mass()
    else:
        rule = "lie inside the unit circle"
    found = f"to within the rounding of its entries it has the eigenvalue {equation.eigenvalue(mode.value)}"
    return UnstableError(f"A is not stable: {found}, and all must {rule}")


def singular_mass(discrete: bool = False) -> UnstableError | SingularError:
    """In discrete time, our E is the user's A + E."""
    if discrete:
        return UnstableError("A is not stable: it has the eigenvalue -1, and all must lie inside the unit circle")
    return SingularError("E is singular, and descriptor systems are not supported: eliminate the constraints first")


def require_regular_mass(equation: Equation) -> None:
    try:
        lu.factorize(equation.pencils[0].E.matrix)
    except SingularError:
        raise singular_mass(equation.discrete) from None
