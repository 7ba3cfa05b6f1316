"""Which method solves a matrix equation, which takes over if it fails, and what the user is told."""

import dataclasses
import math

import numpy as np
import scipy.sparse as sp

from lowrank.internal import adopt_matrix
from lowrank.kernels import dense
from lowrank.runtime.memory import fits_in_memory
from lowrank.runtime.notices import warn
from lowrank.solvers.equations import direct, modes
from lowrank.solvers.equations.adi import Adi
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.projected import solve_projected
from lowrank.solvers.equations.truncation import Answer, answer_from, measured
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import MethodName, Result, Status

_DENSE_AT_ONCE = 0.05  # rough seconds: a trial of ADI would take a good part of this
_FULL_MATRIX = 5  # times that: a trial costs more when its factorisations are dense too
_DENSE_AT_MOST = 600.0  # beyond it, a user would rather hear that the iteration failed
_WIDE = 0.1  # columns of B to a state: the solution then has nearly full rank
_UNRESOLVED = 1e-2  # an error in one state that deserves a warning
_ADVICE = {
    "rounding": "stagnation at the rounding error of this equation: raise rtol",
    "stagnation": "stagnation: the system may be very lightly damped, or on the edge of stability",
    "divergence": "divergence: the system may be unstable",
    "maxiter": "the iteration limit was reached: raise maxiter",
}
_OWN_ERROR = "that figure is the error of X itself, as rounding holds the residual at {:.0e}"
_UNPROVEN = "an unstable mode that C does not see could not be ruled out, as many modes are lightly damped"


class _Attempts:
    def __init__(self, equation: Equation, monitor: Monitor, max_rank: int | None) -> None:
        self._equation, self._monitor, self._max_rank = equation, monitor, max_rank
        self.best: Answer | None = None
        self.method: MethodName = "ADI"
        self.failure: Status = "stagnation"
        self.unproven = self._yielded = False
        self._reserve: Answer | None = None
        affordable = fits_in_memory(direct.entries(equation), equation.pencils[0].dtype)
        self._dense_cost = cost if (cost := direct.cost(equation)) < _DENSE_AT_MOST and affordable else math.inf

    def _keep(self, answer: Answer, method: MethodName) -> bool:
        """Tells whether another method could do no better."""
        equation = self._equation

        def badness(each: Answer) -> tuple[float, float]:
            return max(np.nan_to_num(each.residual, nan=math.inf), equation.rtol), each.row_error

        if self.best is None or badness(answer) < badness(self.best):
            self.best, self.method = answer, method
        return answer.capped or (answer.residual <= equation.rtol and answer.row_error <= equation.row_rtol)

    def run(self) -> None:
        equation, monitor = self._equation, self._monitor
        wide = equation.pencils[0].B.shape[1] > _WIDE * max(pencil.size for pencil in equation.pencils)
        at_once = _DENSE_AT_ONCE * (1 if any(sp.issparse(p.A.matrix) for p in equation.pencils) else _FULL_MATRIX)
        if monitor.exhausted(1):
            self.failure = "maxiter"
        elif not ((self._dense_cost < at_once or wide) and self._dense()) and not self._adi():
            if not self._dense() and self._yielded:
                self._adi()
            if self._reserve:
                self._keep(self._reserve, "Schur")
            if equation.is_sylvester and not self._is_solved() and not monitor.exhausted(math.inf):
                self._projected()

    def _is_solved(self) -> bool:
        best = self.best
        return best is not None and (best.residual <= self._equation.rtol or best.capped)

    def _dense(self) -> bool:
        monitor, equation = self._monitor, self._equation
        if self._dense_cost == math.inf or monitor.exhausted(math.inf):
            return False
        self._dense_cost, monitor.method = math.inf, "Schur"
        if (found := (solver := direct.Direct(equation)).solve()) is None:
            return False
        answer = answer_from(equation, found.factors, found.row_error, self._max_rank)
        if answer.residual > equation.rtol and not (answer.capped or equation.is_sylvester):
            answer = self._polished(solver, found, answer)
            error = max(found.error, dense.epsilon(equation.dtype))
            # An output that cancels loses about as many digits as the residual does, so half must remain.
            if answer.at_rounding and error <= equation.rtol < answer.residual <= math.sqrt(equation.rtol):
                answer = answer._replace(residual=error, remark=_OWN_ERROR.format(answer.residual))
        if found.doubtful:
            self._reserve = answer
            return False
        monitor.iterations += 1
        monitor.record(answer.residual, answer.factors[0].shape[1], estimated=False)
        if self.unproven and answer.residual <= equation.rtol:
            self.best, self.unproven = None, False
        return self._keep(answer, "Schur")

    def _polished(self, solver: direct.Direct, found: direct.Found, answer: Answer) -> Answer:
        equation, factor = self._equation, found.factors[0]
        if (better := solver.polished(factor, len(factor))) is None:
            return answer
        answers = [answer, last := answer_from(equation, [better], found.row_error, self._max_rank)]
        missed = last.residual > equation.rtol and not last.capped  # truncation gathers the weight in a few columns
        if missed and (even := solver.polished(better, last.factors[0].shape[1])) is not None:
            answers.append(measured(equation, [even], last.row_error))
        return min(answers, key=lambda each: each.residual)

    def _adi(self) -> bool:
        equation, self._monitor.method = self._equation, "ADI"
        if equation.is_sylvester and any(
            (p.A.matrix.diagonal() / p.E.matrix.diagonal()).real.sum() > 0 for p in equation.pencils
        ):
            return False
        adi = Adi(equation, self._monitor, self._max_rank, self._dense_cost)
        with np.errstate(over="ignore", under="ignore"):
            ending = adi.run()
        self._yielded = ending == "too slow"
        if ending == "too slow":
            return False
        self.failure = "stagnation" if ending in ("converged", "unproven") else ending
        if ending != "divergence":
            answer = answer_from(equation, adi.factors(), adi.row_error(), self._max_rank)
            final = self._keep(answer, "ADI")
            self.unproven = self.best is answer and equation.is_riccati and ending != "converged"
            if final or ending == "maxiter":
                return not self.unproven
            if answer.residual > equation.rtol:
                adi.diagnose()
            if ending == "converged" and answer.at_rounding and answer.row_error <= equation.row_rtol:
                return True
        if not equation.is_sylvester:
            modes.require_regular_mass(equation)
        return False

    def _projected(self) -> None:
        self._monitor.method = "rational Krylov"
        answer, status = solve_projected(self._equation, self._monitor, self._max_rank)
        self.failure = "stagnation" if status == "converged" else status
        if answer:
            self._keep(answer, "rational Krylov")


def solve_equation(equation: Equation, monitor: Monitor, max_rank: int | None) -> Result:
    attempts, start = _Attempts(equation, monitor, max_rank), float(all(p.B.any() for p in equation.pencils))
    monitor.record(start, 0, estimated=False)
    if start > equation.rtol or equation.is_riccati:
        attempts.run()
    nothing = [np.zeros((pencil.size, 0), equation.dtype) for pencil in equation.pencils]
    best = attempts.best or Answer(nothing, max(start, equation.is_riccati), "", 0.0, False, False)
    monitor.method = attempts.method
    monitor.offer(adopt_matrix(best.factors[0], best.factors[-1].conj()), best.residual)
    if best.capped:
        result = monitor.result("max_rank")
    else:
        rounding = best.at_rounding and attempts.failure == "stagnation"
        result = monitor.result(attempts.failure, advice=_ADVICE.get("rounding" if rounding else attempts.failure))
    notes = [best.remark] if best.remark else []
    if result.converged and best.row_error > equation.row_rtol:
        notes.append(f"the smallest states may be wrong by {min(best.row_error, 1):.0e} of their own size")
        if best.row_error > _UNRESOLVED:
            warn(f"the residual is met, but {notes[-1]}" + ": raise max_rank if they matter" * best.capped)
    if result.converged and attempts.unproven:
        notes.append(_UNPROVEN)
        warn(_UNPROVEN)
    return dataclasses.replace(result, message="; ".join([result.message, *notes]))
