"""The method "ADI" for each equation. `budget` is in rough seconds, as `AdiIteration` describes."""

import contextlib
from collections.abc import Iterator

import numpy as np

from lowrank.errors import UnstableError
from lowrank.solvers.equations import stability
from lowrank.solvers.equations.adi.certificate import Verdict, certify
from lowrank.solvers.equations.adi.cycles import Cycles, follow_up_cycles
from lowrank.solvers.equations.adi.iteration import AdiIteration, Ending
from lowrank.solvers.equations.answer import Outcome, destabilised_by_max_rank
from lowrank.solvers.equations.constants import DEFAULT_MAXITER
from lowrank.solvers.equations.equation import Equation, Lyapunov, Riccati, Sylvester
from lowrank.solvers.monitor import Monitor


def solve_lyapunov(equation: Lyapunov, monitor: Monitor, budget: float) -> Outcome:
    def diagnose(cycles: Cycles) -> None:
        mode = None if equation.pencil.is_dissipative else cycles.unstable_mode()
        if mode:
            raise equation.unstable_error(mode)

    iteration = AdiIteration(equation, monitor, budget, diagnose)
    with _running(equation):
        return _outcome(equation, iteration, iteration.run())


def solve_sylvester(equation: Sylvester, monitor: Monitor, budget: float) -> Outcome:
    """Factored ADI (Benner, Li and Truhar, "On the ADI method for Sylvester equations", J. Comput. Appl. Math., 2009).

    Both sides take the same shifts, so each is the Lyapunov recurrence of its own pencil.
    """
    iteration = AdiIteration(equation, monitor, budget)
    with _running(equation):
        return _outcome(equation, iteration, iteration.run())


def solve_riccati(equation: Riccati, monitor: Monitor, budget: float) -> Outcome:
    """RADI, and then the certificate of its closed loop. An unstable mode that this finds goes back into RADI."""
    pencil = equation.pencil

    def diagnose(cycles: Cycles) -> None:
        mode = None if pencil.is_dissipative else cycles.unstable_mode()
        if mode:
            equation.require_controllable(mode)

    def certified(gain: np.ndarray) -> Verdict | stability.Mode:
        return certify(pencil, gain, iteration.selector, follow_up_cycles(monitor.iterations))

    iteration = AdiIteration(equation, monitor, budget, diagnose)
    with _running(equation):
        ending = iteration.run()
        verdict: Verdict | stability.Mode = "undecided"
        while ending == "converged":
            gain = iteration.iterates[0].gain
            verdict = certified(gain)
            if not isinstance(verdict, stability.Mode):
                break
            equation.require_controllable(verdict)
            if stability.is_marginal(pencil, gain, verdict):
                if not stability.is_excited(pencil, verdict):
                    raise equation.unobservable_error(verdict)
                break
            if monitor.exhausted(DEFAULT_MAXITER):
                # The residual is small, but this feedback is known not to stabilise.
                return Outcome(None, "maxiter")
            iteration.excite(verdict)
            ending = iteration.run()
        outcome = _outcome(equation, iteration, "divergence" if verdict == "growing" else ending)
    answer = outcome.answer
    if answer and answer.residual <= equation.rtol and (answer.capped or ending != "converged"):
        # The residual is met by a feedback that the loop above has not seen.
        verdict = certified(pencil.gain(equation.in_our_units(answer.factors)[0]))
        if verdict not in ("stable", "undecided"):
            return destabilised_by_max_rank() if answer.capped else Outcome(None, outcome.failure)
    return outcome._replace(is_stability_unproven=verdict != "stable")


@contextlib.contextmanager
def _running(equation: Equation) -> Iterator[None]:
    """Overflow is reported as divergence. An infinite eigenvalue passes for an unstable one, so E is checked first."""
    try:
        with np.errstate(over="ignore", under="ignore"):
            yield
    except UnstableError:
        _require_regular_mass(equation)
        raise


def _outcome(equation: Equation, iteration: AdiIteration, ending: Ending) -> Outcome:
    """With the answer, if there is one. If it misses the tolerance, a cause in the data is looked for and raised."""
    for pencil in equation.pencils:
        pencil.shifted.clear()
    if ending == "over budget":
        advice = 'ADI was stopped as too slow, and no other method found an answer: give method="ADI" to let it run on'
        return Outcome(None, "stagnation", advice)
    if ending == "divergence":
        _require_regular_mass(equation)
        return Outcome(None, "divergence")
    answer = iteration.answer()
    is_most_accurate = ending == "converged" and answer.at_rounding
    if answer.residual > equation.rtol and not answer.capped and ending != "maxiter":
        iteration.diagnose()
        _require_regular_mass(equation)
    return Outcome(answer, "stagnation" if ending == "converged" else ending, is_most_accurate=is_most_accurate)


def _require_regular_mass(equation: Equation) -> None:
    if any(pencil.shifted.is_mass_singular() for pencil in equation.pencils):
        raise equation.singular_mass_error()
