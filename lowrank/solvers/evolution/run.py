"""The error over the whole run. Local errors may grow, so a coarser run goes alongside, and their difference shows it.

If that is too large, both start again with finer steps. States that were good enough are not handed out twice.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank import algebra
from lowrank.algebra import V
from lowrank.formats.block import BlockVector
from lowrank.formats.matrix import LowRankMatrix
from lowrank.operators.base import Operator
from lowrank.solvers.evolution.choice import choose, disturbed
from lowrank.solvers.evolution.stepper import Problem, StuckError, distance
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result, Status, Step

_COARSER = 8  # times the tolerance, for the run alongside
_TRUSTED = 0.5  # of the difference: the finer run's error should be an eighth of it, but rounding errors do not scale
_FIRST_SHARE = 0.3  # of rtol, with which that passes unless errors grow
# A state that has decayed this far may be overtaken by a slower part that both runs rounded away. The run alongside
# then starts with such parts added, at this many times the tolerance.
_DECAYED, _DISTURBANCE = 0.03, 2
_RESTARTS = 4  # each may gain three digits
_ADVICE = {
    "max_rank": "max_rank is too low for this tolerance: raise one of them",
    "stagnation": "finer steps did not help: rtol may be below the rounding error, or errors grow too fast",
}


@dataclass(frozen=True)
class EvolutionResult(Result[V]):
    """The `states` at the `times` that were reached, with their estimated relative `errors`.

    `x` is the last state, `residual` the largest of the errors, and `iterations` the number of times.
    """

    states: list[V] = dataclasses.field(repr=False)
    times: np.ndarray = dataclasses.field(repr=False)
    errors: np.ndarray = dataclasses.field(repr=False)


class EvolutionStep(Step):
    """A step that also has the time `t` and, for the callback, the state `x`."""

    t = 0.0
    x: Any = None

    def __str__(self) -> str:
        rank = "" if self.rank is None else f"  rank {self.rank}"
        return f"t {self.t:.6g}  error {self.residual:.1e}{rank}  {self.seconds:.1f} s"


class Run:
    def __init__(self, problem: Problem, times: Sequence[float], monitor: Monitor, keep: bool, conserve: bool) -> None:
        self._problem, self._times, self._monitor, self._keep = problem, times, monitor, keep
        self._total = total_of(problem.x0) if conserve else None
        self._states, self._errors, self._last, self._steps = list[Any](), list[float](), problem.x0, 0
        self._shown: EvolutionStep | None = None
        monitor.detailed = self._detailed

    def _detailed(self, step: Step) -> Step:
        self._shown = EvolutionStep(*step)
        self._shown.t, self._shown.x = self._times[step.iteration - 1], self._last
        return self._shown

    def __call__(self) -> EvolutionResult:
        rtol, problem = self._monitor.rtol, self._problem
        self._monitor.method, method = choose(problem)
        tolerance, restarts, least = _FIRST_SHARE * rtol, 0, math.inf
        try:
            while True:
                fine = method(problem, tolerance)
                if not fine.amplifies and not restarts:
                    fine = method(problem, tolerance := 2.5 * tolerance)
                coarse = method(problem, min(_COARSER * tolerance, 0.1)) if fine.amplifies else None
                for t in self._times[len(self._errors) :]:
                    fine.reach(t)
                    error, x, self._steps = fine.error + fine.shown_error, fine.x, fine.steps
                    if coarse:
                        if coarse.problem is problem and _has_decayed(problem, x):
                            coarse = method(disturbed(problem, _DISTURBANCE * tolerance), _COARSER * tolerance)
                        coarse.reach(t)
                        error = max(error, _TRUSTED * distance(x, coarse.x))
                    if self._total is not None:
                        factor = self._total / (total_of(x) or math.inf)
                        x, error = factor * x, error + abs(factor - 1)
                    is_hopeful = restarts < _RESTARTS and tolerance > 10 * fine.epsilon and not fine.is_capped
                    if error > rtol >= max(self._errors, default=0) and is_hopeful and not 0.7 * least < error < 0.1:
                        tolerance, restarts, least = tolerance * max(0.2 * rtol / error, 1e-3), restarts + 1, error
                        break
                    least = math.inf
                    self._hand_out(x, error)
                else:
                    return self.result("max_rank" if fine.is_capped else "stagnation")
        except StuckError as stuck:
            return self.result(stuck.status, stuck.advice)

    def _hand_out(self, x: Any, error: float) -> None:
        self._errors.append(error)
        self._states += [x] * self._keep
        self._last, self._monitor.iterations = x, len(self._errors)
        self._monitor.record(error, algebra.rank_of(x), estimated=True)
        assert self._shown
        self._shown.x = None if not self._keep else x  # the history must not keep what the user chose not to

    def result(self, failure: Status, advice: str = "") -> EvolutionResult:
        monitor, errors, count = self._monitor, np.array(self._errors), len(self._errors)
        worst, is_whole = float(errors.max(initial=0.0)), count == len(self._times)
        result = monitor.concluded(self._last, worst, worst if is_whole else math.inf, failure)
        figures = f"estimated error {worst:.2e} in {self._steps} steps"
        message = f"evolve converged by {monitor.method}: {figures}"
        if not result.converged:
            if is_whole and not advice:
                advice = f"from t = {self._times[int((errors > monitor.rtol).argmax())]:.6g} on, {_ADVICE[failure]}"
                advice += ", or A does not keep the sum of the entries" * (self._total is not None)
            figures = f"{count} of {len(self._times)} times, {figures}, rtol {monitor.rtol:.2g}"
            message = f"evolve did not converge ({figures}); {advice}"
        fields = vars(dataclasses.replace(result, message=message))
        return EvolutionResult(**fields, states=self._states, times=np.array(self._times[:count]), errors=errors)


def _has_decayed(problem: Problem, x: Any) -> bool:
    return isinstance(problem.A, Operator) and algebra.norm(x) < _DECAYED * algebra.norm(problem.x0)


def total_of(x: Any) -> Any:
    if isinstance(x, LowRankMatrix):
        return (x.left.sum(axis=0) @ x.right.sum(axis=0)).item()
    return sum(map(total_of, x)) if isinstance(x, BlockVector) else x.sum().item()
