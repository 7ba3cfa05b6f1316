"""Sylvester equations whose spectra no line parts, by Galerkin projection in units that each pass improves."""

import numpy as np

from lowrank.operators.factor import Factor
from lowrank.solvers.equations.balancing import power_of_two, scaled
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.galerkin import Galerkin
from lowrank.solvers.equations.side import Side
from lowrank.solvers.equations.truncation import MARGIN, Answer, answer_from
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Status

_PASSES = 4
_SEEN = 1e-6  # of the largest row: a smaller one is not known well enough to serve as a unit


def solve_projected(equation: Equation, monitor: Monitor, max_rank: int | None) -> tuple[Answer | None, Status]:
    pencils, rtol, answer = equation.pencils, MARGIN * equation.rtol, None
    # Each state is scaled like its equation, which keeps E the identity.
    masses = [np.abs(pencil.E.matrix.diagonal()) for pencil in pencils]
    sizes = [power_of_two(mass**-0.5) for mass in masses]
    for _ in range(_PASSES):
        rows = [1 / (size * mass) for size, mass in zip(sizes, masses)]
        first, second = (
            (Factor(scaled(p.A.matrix, r, s) * equation.rate), Factor.identity(p.size), p.B * r[:, None])
            for p, r, s in zip(pencils, rows, sizes)
        )
        sides = Side(*first[:2], -equation.rate * first[2]), Side(second[0].conj(), second[1], second[2].conj())
        x, ending = next(Galerkin(*sides, monitor, max_rank).candidates(rtol))
        status = ending or "converged"
        if not x.rank:
            break
        factors = [x.left * sizes[0][:, None], x.right.conj() * sizes[1][:, None]]
        answer = answer_from(equation, factors, 0.0, max_rank)
        found = [
            each.states for each in equation.units([z / p.states[:, None] for z, p in zip(answer.factors, pencils)])
        ]
        relative = [new / old / (new / old).max() for new, old in zip(found, sizes)]
        answer = answer._replace(row_error=answer.row_error + min(rtol / min(r.min() for r in relative), 1.0))
        resolved = answer.row_error <= equation.row_rtol
        if ending or answer.capped or (resolved and (answer.residual <= equation.rtol or answer.at_rounding)):
            break
        if resolved:
            rtol *= MARGIN * equation.rtol / answer.residual
        else:
            sizes = [power_of_two(old * np.maximum(r, _SEEN)) for old, r in zip(sizes, relative)]
    return answer, status
