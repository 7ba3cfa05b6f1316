"""The dense method: Schur forms, then refinement until every entry of the equation holds to its own rounding error."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from lowrank.errors import SingularError
from lowrank.kernels import compensated, dense, ranges
from lowrank.operators.factor import Factor
from lowrank.solvers.equations import modes, schur
from lowrank.solvers.equations.balancing import power_of_two
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.pencil import Pencil
from lowrank.solvers.equations.polishing import polished
from lowrank.solvers.equations.units import SMALL_SYSTEM, TINY, Units
from lowrank.sparse import lu

_EPSILON = float(np.finfo(float).eps)
_PASSES = 3  # each is in the units that the one before found, and so sees 8 decades further
_CORRECTIONS = 10  # one is usual; Newton's method needs more from a poor start
_EXACT, _SETTLED = 8 * _EPSILON, 1e-13  # backward errors: not worth a correction, and not worth another pass
_NEAR_THE_AXIS = 1e-7  # of the largest eigenvalue: rounding moves a double one so far
_SUSPECTS = 4  # each costs a few factorisations
_SHARED = 16 * _EPSILON


class Found(NamedTuple):
    """`doubtful` marks a solution that may exist only through rounding, beside a mode on the imaginary axis.

    `error` is that of the entries of X, each relative to its states. It is known for small systems.
    """

    factors: list[np.ndarray]
    row_error: float
    error: float
    doubtful: bool


def cost(equation: Equation) -> float:
    """Rough seconds, on the scale of `Shifted.cost`."""
    each = [(20 if equation.is_riccati else 0.7 if p.is_hermitian else 2) * 1e-9 * p.size**3 for p in equation.pencils]
    return sum(each) * (3 if equation.dtype.kind == "c" else 1)


def entries(equation: Equation) -> int:
    """How many numbers it holds at once."""
    return (32 if equation.is_riccati else 16) * sum(pencil.size**2 for pencil in equation.pencils)


def even_scales(X: np.ndarray) -> list[np.ndarray]:
    """For the rows and for the columns, such that X divided by both has entries of about 1 on average."""
    sizes, columns = np.abs(X), np.ones(X.shape[1])
    for _ in range(4):  # one would do if X were full and of one size in some units
        rows = np.maximum(sizes @ (1 / columns) / len(columns), TINY)
        columns = np.maximum((1 / rows) @ sizes / len(rows), TINY)
    shift = np.sqrt(rows.max()) / np.sqrt(columns.max())
    return [np.maximum(rows / shift, TINY), np.maximum(columns * shift, TINY)]


def factors_of(X: np.ndarray, sizes: list[np.ndarray]) -> list[np.ndarray]:
    """With one array of sizes, X is taken as semidefinite."""
    sizes = [power_of_two(size) for size in sizes]
    even = X / sizes[0][:, None] / sizes[-1]
    if len(sizes) == 2:
        u, values, vh = ranges.svd(even)
        roots = np.sqrt(values[values > _EPSILON * values[0]])
        return [part[:, : len(roots)] * roots * s[:, None] for part, s in zip((u, dense.adjoint(vh)), sizes)]
    triangle, order, rank, _ = dense.lapack("pstrf", X.dtype)(even, tol=_EPSILON, lower=True)
    factor = np.empty((len(X), rank), X.dtype)
    factor[order - 1] = np.tril(triangle)[:, :rank]
    return [factor * sizes[0][:, None]]


class _Standard:
    """A pencil as F = E⁻¹A, and the states that B reaches."""

    def __init__(self, equation: Equation, pencil: Pencil) -> None:
        self.pencil, diagonal = pencil, pencil.E.diagonal
        try:
            if diagonal is not None and diagonal.all():
                self.inverse = Factor(sp.diags_array(1 / diagonal).tocsr())
            else:
                self.inverse = Factor(lu.DenseLU(pencil.E.dense()).inverse)
        except SingularError:
            raise modes.singular_mass(equation.discrete) from None
        self.F, self.B = self.inverse.times(pencil.A.dense()).astype(pencil.dtype), self.inverse.times(pencil.B)
        self.dead = np.count_nonzero(self.B, axis=1) == 0
        if self.dead.any() and not self.dead.all() and pencil.groups.any():
            steps = dijkstra(sp.csr_array(self.F.T != 0), indices=np.flatnonzero(~self.dead), min_only=True)
            self.dead = np.isinf(steps)
        elif not self.dead.all():
            self.dead[:] = False
        # Feedback must act on an unstable state even if it costs nothing.
        if equation.is_riccati and (np.linalg.eigvals(self.F[self.dead][:, self.dead]).real >= 0).any():
            self.dead[:] = False

    def reduced(self, sizes: np.ndarray | None, X: np.ndarray | None = None) -> schur.Reduced:
        """Of the closed loop, if X is given."""
        pencil = self.pencil
        if X is not None:
            return schur.triangularised(self.F - X @ pencil.G @ dense.adjoint(pencil.G), self.inverse, sizes)
        form = schur.diagonalised(pencil.A.dense(), pencil.E.dense()) if pencil.is_hermitian and sizes is None else None
        return form or schur.triangularised(self.F, self.inverse, sizes)


def _exact_residual(pencil: Pencil, X: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Of X + rest. A plain residual's rounding errors are no change of A, and a filter can magnify them 1e14 times."""
    A, E, B, G = pencil.A.dense(), pencil.E.dense(), pencil.B, pencil.G
    ex, ex_rest = compensated.product(E, X)
    gain, gain_rest = compensated.product(ex, G)
    small = (ex_rest := ex_rest + E @ rest) @ dense.adjoint(A) - (gain_rest + ex_rest @ G) @ dense.adjoint(gain)
    large = compensated.product(np.hstack([ex, A, B, -gain]), dense.adjoint(np.hstack([A, ex, B, gain])))[0]
    return large + small + dense.adjoint(small)


def _suspects(values: np.ndarray, either_side: bool = False) -> list[complex]:
    distances = (np.abs(values.real) if either_side else -values.real) / (np.abs(values).max() or 1)
    order = [k for k in np.argsort(distances, kind="stable") if distances[k] < _NEAR_THE_AXIS]
    return list(values[order[:_SUSPECTS]])


class Direct:
    def __init__(self, equation: Equation) -> None:
        self._equation, self._doubtful = equation, False
        self._sides = [_Standard(equation, pencil) for pencil in equation.pencils]
        self._exactly = not equation.is_sylvester and equation.pencils[0].size <= SMALL_SYSTEM

    def solve(self) -> Found | None:
        """None leaves the equation to an iteration, which works only with the modes that the data excite."""
        best: tuple[float, np.ndarray, list[np.ndarray]] | None = None
        sizes: list = [None] * len(self._sides)
        with np.errstate(all="ignore"):
            for _ in range(_PASSES):
                if (latest := self._quadratic(sizes[0]) if self._equation.is_riccati else self._linear(sizes)) is None:
                    break
                best, sizes = latest if best is None or latest[0] < best[0] else best, latest[2]
                if best[0] <= _SETTLED:
                    break
        if best is None:
            return None
        error, X, sizes = best
        self._sizes = power_of_two(sizes[0])
        row_error = 0.0 if error <= _SETTLED else math.sqrt(error)
        return Found(factors_of(X, sizes), row_error, error if self._exactly else math.inf, self._doubtful)

    def polished(self, factor: np.ndarray, width: int) -> np.ndarray | None:
        """After `solve`, for a Hermitian solution."""
        pencil = self._sides[0].pencil

        def rest_of(z: np.ndarray) -> np.ndarray:
            if self._exactly:
                rest = _exact_residual(pencil, *compensated.product(z, dense.adjoint(z)))
                return schur.solve_linear(self._form, self._form, rest)
            half, gain = dense.matmul(pencil.A.times(z), dense.adjoint(pencil.E.times(z))), pencil.gain(z)
            constant = pencil.B @ dense.adjoint(pencil.B) - gain @ dense.adjoint(gain)
            return schur.solve_linear(self._form, self._form, half + dense.adjoint(half) + constant)

        return polished(factor, self._sizes, rest_of, width) if factor.size else None

    def _linear(self, sizes: list) -> tuple | None:
        forms = [side.reduced(size) for side, size in zip(self._sides, sizes)]
        if sizes[0] is None and not self._is_regular(forms):
            return None
        self._form = forms[0]
        return self._refined(None, forms)

    def _is_regular(self, forms: list[schur.Reduced]) -> bool:
        pencil, values = self._sides[0].pencil, [form.values for form in forms]
        if self._equation.is_sylvester:
            real_parts = np.concatenate(values).real
            gap = np.abs(values[0][:, None] + values[1].conj()).min() / np.abs(np.concatenate(values)).max()
            return bool(gap > _SHARED or (real_parts < 0).all() or (real_parts > 0).all())
        mode = modes.unstable_mode(pencil, pencil.G, _suspects(values[0]))
        if mode and (pencil.size <= SMALL_SYSTEM or modes.is_excited(pencil, mode)):
            raise modes.not_stable(self._equation, mode)
        return mode is None

    def _quadratic(self, sizes: np.ndarray | None) -> tuple | None:
        side = self._sides[0]
        if sizes is None:
            self._doubtful = self._has_faint_marginal_mode()
        X = schur.solve_quadratic(side.F, side.B, side.pencil.G, sizes)
        found = None if X is None else self._refined(X, [], sizes)
        if found is None or not ((loop := side.reduced(sizes, found[1])).values.real < 0).all():
            return None
        self._form = loop
        return found

    def _has_faint_marginal_mode(self) -> bool:
        """Raises if such a mode is out of all reach of the inputs or of the outputs."""
        side, faint = self._sides[0], False
        pencil, no_gain = side.pencil, np.zeros_like(side.pencil.G)
        for guess in dict.fromkeys(1j * value.imag for value in _suspects(np.linalg.eigvals(side.F), either_side=True)):
            if (mode := modes.unstable_mode(pencil, no_gain, [guess])) and modes.is_marginal(pencil, no_gain, mode):
                seen, reached = modes.couplings(pencil, 1j * mode.value.imag)
                if min(seen, reached) < _SHARED:
                    raise (modes.unreached if reached < _SHARED else modes.unobserved)(self._equation, mode)
                faint |= min(seen, reached) < _NEAR_THE_AXIS
        return faint

    def _refined(self, X: np.ndarray | None, forms: list, sizes: np.ndarray | None = None) -> tuple | None:
        """The error, X, and the sizes of its states. Without `forms`, this is Newton's method."""
        first, second = self._sides[0], self._sides[-1]
        constant = dense.matmul(first.pencil.B, dense.adjoint(second.pencil.B))

        def correction(X: np.ndarray, residual: np.ndarray) -> np.ndarray:
            now = forms or [first.reduced(sizes, X)]
            return schur.solve_linear(now[0], now[-1], residual)

        X, best = schur.solve_linear(forms[0], forms[-1], constant) if X is None else X, None
        for _ in range(_CORRECTIONS):
            X[first.dead], X[:, second.dead] = 0, 0
            X = X if self._equation.is_sylvester else (X + dense.adjoint(X)) / 2
            residual, error, states = self._residual(X, constant)
            if self._exactly and np.isfinite(error):  # the change then measures the error of X itself
                change = correction(X, _exact_residual(first.pencil, X, np.zeros_like(X)))
                error = max(error, float(np.abs(change / states[0][:, None] / states[0]).max()))
            if not error < (math.inf if best is None else best[0] / 2):
                break
            best = error, X, states
            if error <= _EXACT:
                break
            X = X + (change if self._exactly else correction(X, residual))
        return best

    def _residual(self, X: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, float, list[np.ndarray]]:
        pencils = self._equation.pencils
        first, second = pencils[0], pencils[-1]
        residual = first.A.times(dense.adjoint(second.E.times(dense.adjoint(X))))
        if self._equation.is_sylvester:
            residual = residual + first.E.times(dense.adjoint(second.A.times(dense.adjoint(X)))) + constant
            units = [Units(pencil, lengths, pencil.G) for pencil, lengths in zip(pencils, even_scales(X))]
        else:
            gain = first.E.times(X @ first.G)
            residual = residual + dense.adjoint(residual) + constant - gain @ dense.adjoint(gain)
            units = [Units(first, np.sqrt(np.abs(X.diagonal())), gain)]
        one, other = units[0], units[-1]
        terms = np.c_[one.of_A, one.of_E, one.of_B] @ np.array([other.of_E, other.of_A, other.of_B])
        return residual, float((np.abs(residual) / (terms + TINY**2)).max()), [each.states for each in units]
