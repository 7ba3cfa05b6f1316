"""The method "rational Krylov" for a Sylvester equation.

A projection is accurate only in norm. If rows or columns of X differ widely in size, it is repeated in the units that
it found.
"""

import numpy as np

from lowrank.operators.factor import Factor
from lowrank.solvers.equations.answer import Outcome, truncated_answer
from lowrank.solvers.equations.balancing import power_of_two, scaled
from lowrank.solvers.equations.constants import ITERATION_SHARE
from lowrank.solvers.equations.equation import Sylvester
from lowrank.solvers.equations.krylov.galerkin import Galerkin
from lowrank.solvers.equations.krylov.space import RationalKrylovSpace
from lowrank.solvers.equations.magnitudes import row_norms, state_sizes
from lowrank.solvers.equations.pencil import Pencil
from lowrank.solvers.monitor import Monitor

# Each pass resolves rows that are smaller by the factor below, so these span some 20 decades.
_MAX_PASSES = 4
# A row below this share of the largest is not known well enough to serve as a unit.
_KNOWN_ROW = 1e-6


def solve_sylvester(equation: Sylvester, monitor: Monitor) -> Outcome:
    pencils = equation.pencils
    rtol = ITERATION_SHARE * equation.rtol
    sizes = [power_of_two(_masses(pencil) ** -0.5) for pencil in pencils]
    answers = []
    for _ in range(_MAX_PASSES):
        left = _space(equation, pencils[0], sizes[0], -equation.rate * pencils[0].B, conjugate=False)
        right = _space(equation, pencils[1], sizes[1], pencils[1].B, conjugate=True)
        x, failure = next(Galerkin(left, right, monitor, equation.max_rank).candidates(rtol))
        if not x.rank:
            break
        answer = truncated_answer(equation, [x.left * sizes[0][:, None], x.right.conj() * sizes[1][:, None]], 0.0)

        # An error of rtol in norm is larger, beside a small row, by the ratio of the largest row to that one.
        factors = equation.in_our_units(answer.factors)
        ratios = [state_sizes(pencil, row_norms(z)) / size for pencil, z, size in zip(pencils, factors, sizes)]
        ratios = [ratio / ratio.max() for ratio in ratios]
        smallest = min(ratio.min() for ratio in ratios)
        answer = answer._replace(state_error=answer.state_error + min(rtol / smallest, 1.0))
        answers.append(answer)

        # Poor units can be the cause of stagnation, but of no other failure.
        if answer.capped or failure not in (None, "stagnation"):
            break
        if answer.state_error > equation.state_rtol:
            sizes = [power_of_two(size * np.maximum(ratio, _KNOWN_ROW)) for size, ratio in zip(sizes, ratios)]
        elif answer.residual > equation.rtol and not answer.at_rounding and not failure:
            # The user's norm is stricter than that of these units.
            rtol *= ITERATION_SHARE * equation.rtol / answer.residual
        else:
            break
    best = min(answers, key=lambda each: (max(each.residual, equation.rtol), each.state_error), default=None)
    return Outcome(best, failure or "stagnation")


def _masses(pencil: Pencil) -> np.ndarray:
    """Balancing has turned the identity into a diagonal E."""
    return np.abs(pencil.E.matrix.diagonal())


def _space(
    equation: Sylvester, pencil: Pencil, sizes: np.ndarray, rhs: np.ndarray, conjugate: bool
) -> RationalKrylovSpace:
    """For states in units of `sizes`, with E = I and the user's eigenvalues.

    `Galerkin` takes the transpose of its right side where a pencil has the adjoint, so that side is to `conjugate`.
    """
    rows = 1 / (sizes * _masses(pencil))
    A = Factor(scaled(pencil.A.matrix, equation.rate * rows, sizes))
    rhs = rhs * rows[:, None]
    if conjugate:
        A, rhs = A.conj(), rhs.conj()
    factorize = pencil.shifted.user_factorize
    if factorize:
        factorize = factorize.rescaled(equation.rate * rows, sizes)
    return RationalKrylovSpace(A, Factor.identity(pencil.size), rhs, factorize)
