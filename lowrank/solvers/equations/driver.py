"""Runs a plan, keeps the best outcome, and tells the user what it is worth."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from lowrank.internal import adopt_matrix
from lowrank.runtime.notices import warn
from lowrank.solvers.equations.answer import Answer, Outcome
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.plan import Attempt
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import MethodName, Result

# An error above this, in one state relative to its own size, is a warning and not only a remark.
_UNRESOLVED_STATE = 1e-2

_ADVICE = {
    "stagnation": "stagnation: the system may be very lightly damped, or on the edge of stability",
    "divergence": "divergence: the system may be unstable",
    "maxiter": "the iteration limit was reached: raise maxiter",
}


def run(equation: Equation, attempts: Sequence[Attempt], monitor: Monitor) -> Result:
    monitor.record(equation.residual_of_zero(), 0, estimated=False)
    outcomes: dict[MethodName, Outcome] = {}
    for attempt in attempts:
        if equation.is_solved_by_zero() or monitor.exhausted(math.inf):
            break
        monitor.method = attempt.method
        outcomes[attempt.method] = attempt.run(monitor)
        if _is_final(equation, outcomes[attempt.method]):
            break
    if not outcomes:
        outcomes[attempts[0].method] = Outcome(None, "maxiter")
    monitor.method = min(outcomes, key=lambda method: _shortfall(equation, outcomes[method]))
    return _result(equation, outcomes[monitor.method], monitor)


def _is_final(equation: Equation, outcome: Outcome) -> bool:
    """Whether no other method could do better."""
    answer = outcome.answer
    if answer is None or outcome.is_stability_unproven:
        return False
    if answer.capped:
        return True
    is_accurate = answer.residual <= equation.rtol or outcome.is_most_accurate
    return is_accurate and answer.state_error <= equation.state_rtol


def _shortfall(equation: Equation, outcome: Outcome) -> tuple[float, bool, float]:
    """The least is the best: by the residual until that is met, then by the certificate, then by the states."""
    answer = outcome.answer
    if answer is None or not math.isfinite(answer.residual):
        # An iteration that failed says more about the cause than a breakdown does.
        return math.inf, outcome.failure == "breakdown", 0.0
    return max(answer.residual, equation.rtol), outcome.is_stability_unproven, answer.state_error


def _result(equation: Equation, outcome: Outcome, monitor: Monitor) -> Result:
    answer = outcome.answer
    if answer is None:
        zero = [np.zeros((pencil.size, 0), equation.dtype) for pencil in equation.pencils]
        answer = Answer(zero, equation.residual_of_zero(), remark="", state_error=0.0, at_rounding=False)
    monitor.offer(adopt_matrix(answer.factors[0], answer.factors[-1].conj()), answer.residual)
    if answer.capped:
        result = monitor.result("max_rank")
    else:
        result = monitor.result(outcome.failure, advice=_advice(equation, outcome, answer))

    remarks = [answer.remark] if answer.remark else []
    if result.converged and answer.state_error > equation.state_rtol:
        unresolved = f"the smallest states may be wrong by {min(answer.state_error, 1):.0e} of their own size"
        remarks.append(unresolved)
        if answer.state_error > _UNRESOLVED_STATE:
            remedy = ": raise max_rank if they matter" if answer.capped else ""
            warn(f"the residual is met, but {unresolved}{remedy}")
    if result.converged and outcome.is_stability_unproven:
        unproven = "an unstable mode that C does not see could not be ruled out, as many modes are lightly damped"
        remarks.append(unproven)
        warn(unproven)
    return dataclasses.replace(result, message="; ".join([result.message, *remarks]))


def _advice(equation: Equation, outcome: Outcome, answer: Answer) -> str | None:
    if outcome.advice:
        return outcome.advice
    if outcome.failure == "stagnation" and answer.at_rounding:
        return "stagnation at the rounding error of this equation: raise rtol"
    if equation.factorize is not None and outcome.failure in ("stagnation", "divergence"):
        return _ADVICE[outcome.failure] + ", or the solves from factorize may not be accurate enough"
    return _ADVICE.get(outcome.failure)
