"""The method "Schur" for each equation: check the spectrum, solve, refine, and factorise.

A Schur form is accurate only in norm. If the states differ widely, the solve is repeated in the units that it found.
"""

from collections.abc import Callable

import numpy as np

from lowrank.kernels import dense
from lowrank.solvers.equations import stability
from lowrank.solvers.equations.answer import Answer, Outcome, destabilised_by_max_rank, truncated_answer
from lowrank.solvers.equations.constants import EIGENVALUE_ERROR, MAGNIFIED_ROUNDING, ROUNDING
from lowrank.solvers.equations.equation import Lyapunov, Riccati, Sylvester
from lowrank.solvers.equations.factors import general_factors
from lowrank.solvers.equations.schur import bartels_stewart, hamiltonian
from lowrank.solvers.equations.schur.bartels_stewart import SchurForm
from lowrank.solvers.equations.schur.factored import hermitian_answer
from lowrank.solvers.equations.schur.refinement import (
    DenseSolution,
    refine_hermitian,
    refine_sylvester,
)
from lowrank.solvers.equations.schur.standard_form import StandardForm
from lowrank.solvers.monitor import Monitor

# Each pass works in the units that the one before found, and so resolves states 8 decades smaller.
_MAX_PASSES = 3
# Eigenvalues near the axis that are verified. Each costs a few factorisations.
_MAX_SUSPECTS = 4

_OVERFLOW = "the dense solve overflowed: the equation may be singular"

# A solution, and the Schur form with which to correct it.
_Solved = tuple[DenseSolution, SchurForm]
_Sizes = list[np.ndarray] | list[None]


def solve_lyapunov(equation: Lyapunov, monitor: Monitor) -> Outcome:
    pencil = equation.pencil
    with np.errstate(all="ignore"):
        side = StandardForm(equation, pencil)
        balanced_form = side.open_loop(None)
        eigenvalues = balanced_form.values
        mode = stability.find_unstable_mode(pencil, pencil.G, _suspects(eigenvalues, -eigenvalues.real))
        if mode and (pencil.is_small or stability.is_excited(pencil, mode)):
            raise equation.unstable_error(mode)
        if mode:
            return Outcome(
                None, "breakdown", "A has an unstable eigenvalue that B does not excite, which only ADI can pass over"
            )

        def solve(sizes: _Sizes) -> _Solved | None:
            form = balanced_form if sizes[0] is None else side.open_loop(sizes[0])
            start = bartels_stewart.solve(form, form, dense.matmul(pencil.B, dense.adjoint(pencil.B)))
            solution = refine_hermitian(side, start, lambda X: form, extended=pencil.is_small)
            return None if solution is None else (solution, form)

        solved = _in_improving_units(solve, [None])
    if solved is None:
        return Outcome(None, "breakdown", _OVERFLOW)
    return _recorded(hermitian_answer(equation, side, *solved), monitor)


def solve_riccati(equation: Riccati, monitor: Monitor) -> Outcome:
    with np.errstate(all="ignore"):
        side = StandardForm(equation, equation.pencil)
        _require_no_hidden_marginal_mode(equation, side)
        if (np.linalg.eigvals(side.F[side.unreached][:, side.unreached]).real >= 0).any():
            # Feedback must act on an unstable state even if no output sees it.
            side.unreached[:] = False

        def solve(sizes: _Sizes) -> _Solved | None:
            start = hamiltonian.stabilising_solution(side.F, side.B, equation.pencil.G, sizes[0])
            if start is None:
                return None
            solution = refine_hermitian(side, start, lambda X: side.closed_loop(X, sizes[0]), side.pencil.is_small)
            if solution is None:
                return None
            # The eigenvalues of the closed loop are the certificate of stability.
            form = side.closed_loop(solution.X, sizes[0])
            return (solution, form) if form.is_stable else None

        solved = _in_improving_units(solve, [None])
        answer = None if solved is None else hermitian_answer(equation, side, *solved)
        if answer is None or (answer.residual > equation.rtol and not answer.capped):
            _require_stabilisable(equation, side)
    if answer is None:
        advice = "no stabilising solution was found: a mode may be all but out of reach of the inputs or the outputs"
        return Outcome(None, "breakdown", advice)
    if answer.capped and answer.residual <= equation.rtol:
        factor = equation.in_our_units(answer.factors)[0]
        if not side.closed_loop(dense.matmul(factor, dense.adjoint(factor)), None).is_stable:
            return destabilised_by_max_rank()
    return _recorded(answer, monitor)


def solve_sylvester(equation: Sylvester, monitor: Monitor) -> Outcome:
    with np.errstate(all="ignore"):
        sides = [StandardForm(equation, pencil) for pencil in equation.pencils]
        balanced_forms = [side.open_loop(None) for side in sides]
        if _share_an_eigenvalue(balanced_forms[0].values, balanced_forms[1].values):
            return Outcome(
                None, "breakdown", "A and −B share an eigenvalue to within rounding, so the equation may be singular"
            )

        def solve(sizes: _Sizes) -> _Solved | None:
            forms = balanced_forms if sizes[0] is None else [side.open_loop(size) for side, size in zip(sides, sizes)]
            solution = refine_sylvester(sides, forms)
            return None if solution is None else (solution, forms[0])

        solved = _in_improving_units(solve, [None, None])
    if solved is None:
        return Outcome(None, "breakdown", _OVERFLOW)
    solution, _ = solved
    factors = general_factors(solution.X, solution.sizes)
    return _recorded(truncated_answer(equation, factors, solution.state_error), monitor)


def _in_improving_units(solve: Callable[[_Sizes], _Solved | None], sizes: _Sizes) -> _Solved | None:
    best = None
    for _ in range(_MAX_PASSES):
        latest = solve(sizes)
        if latest is None:
            break
        if best is None or latest[0].error < best[0].error:
            best = latest
        if best[0].is_resolved:
            break
        sizes = latest[0].sizes
    return best


def _suspects(eigenvalues: np.ndarray, distances: np.ndarray) -> list[complex]:
    """The eigenvalues whose `distances` from the imaginary axis are negative, or may be rounding, the least first."""
    relative = distances / (np.abs(eigenvalues).max() or 1)
    order = [k for k in np.argsort(relative, kind="stable") if relative[k] < EIGENVALUE_ERROR]
    return list(eigenvalues[order[:_MAX_SUSPECTS]])


def _share_an_eigenvalue(left: np.ndarray, right: np.ndarray) -> bool:
    both = np.concatenate([left, right])
    if (both.real < 0).all() or (both.real > 0).all():
        return False
    return not np.abs(left[:, None] + right.conj()).min() > ROUNDING * np.abs(both).max()


def _require_no_hidden_marginal_mode(equation: Riccati, side: StandardForm) -> None:
    """Raise for a mode on the imaginary axis that the inputs or the outputs miss.

    Rounding would move it off the axis, and the Hamiltonian would give a solution that does not exist.
    """
    pencil = equation.pencil
    no_gain = np.zeros_like(pencil.G)
    eigenvalues = np.linalg.eigvals(side.F)
    for guess in dict.fromkeys(1j * value.imag for value in _suspects(eigenvalues, np.abs(eigenvalues.real))):
        mode = stability.find_unstable_mode(pencil, no_gain, [guess])
        if mode is None or not stability.is_marginal(pencil, no_gain, mode):
            continue
        seen, moved = stability.hautus_distances(pencil, 1j * mode.value.imag)
        # The error of the eigenvalue adds to these distances, so above rounding the eigenvectors must agree.
        if moved < ROUNDING or (moved < MAGNIFIED_ROUNDING and not stability.is_controllable(pencil, mode)):
            raise equation.uncontrollable_error(mode)
        if seen < ROUNDING or (seen < MAGNIFIED_ROUNDING and not stability.is_excited(pencil, mode)):
            raise equation.unobservable_error(mode)


def _require_stabilisable(equation: Riccati, side: StandardForm) -> None:
    """Raise if no input acts on one of the unstable modes. Those that the inputs move least are verified."""
    pencil = equation.pencil
    eigenvalues, vectors = np.linalg.eig(side.F)
    unstable = np.flatnonzero(eigenvalues.real > 0)
    influences = dense.column_norms(pencil.sensed(vectors[:, unstable]))
    for k in unstable[np.argsort(influences)[:_MAX_SUSPECTS]]:
        mode = stability.find_unstable_mode(pencil, np.zeros_like(pencil.G), [eigenvalues[k]])
        if mode:
            equation.require_controllable(mode)


def _recorded(answer: Answer, monitor: Monitor) -> Outcome:
    monitor.iterations += 1
    monitor.record(answer.residual, answer.factors[0].shape[1], estimated=False)
    return Outcome(answer)
