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
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense
from lowrank.solvers.evolution.choice import choose, disturbed
from lowrank.solvers.evolution.stepper import Method, Problem, Stepper, StuckError, distance
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result, Status, Step

_COARSER = 8  # times the tolerance, for the run alongside
# Times the difference. The finer run's error should be an eighth of it, but where errors are seen to grow, which of
# the two runs has the larger one is partly chance.
_TRUSTED = 0.5, 2.0
_USUAL = 0.3  # of the sum of its local bounds: a run's error stays below this unless it grows
_FIRST_SHARE = 0.3  # of rtol, with which that passes unless errors grow
# The state may be overtaken by a faint part that both runs round away. So the run alongside starts with such parts
# added, at this many times the tolerance.
_DISTURBANCE = 2
_ALONE = 2.5  # times that, for a run whose errors cannot grow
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
        self._precision = algebra.precision_of(problem.x0)  # a stiff A would magnify the roundings of single precision
        self._problem = problem._replace(x0=in_precision(problem.x0, np.dtype(float)))
        self._times, self._monitor, self._keep = times, monitor, keep
        self._total = total_of(problem.x0) if conserve else None
        self._states, self._errors, self._last, self._steps = list[Any](), list[float](), problem.x0, 0
        self._shown: EvolutionStep | None = None
        monitor.detailed = self._detailed

    def _detailed(self, step: Step) -> Step:
        self._shown = EvolutionStep(*step)
        self._shown.t, self._shown.x = self._times[step.iteration - 1], self._last
        return self._shown

    def __call__(self) -> EvolutionResult:
        rtol, least = self._monitor.rtol, math.inf
        self._monitor.method, method = choose(self._problem)
        tolerance, restarts = _FIRST_SHARE * rtol, 0
        try:
            fine, coarse = self._steppers(method, tolerance)
            while len(self._errors) < len(self._times):
                x, error = self._at(self._times[len(self._errors)], fine, coarse, tolerance)
                is_first_miss = error > rtol >= max(self._errors, default=0)
                is_gaining = restarts < 2 or not 0.7 * least < error < 0.1  # beyond a tenth, errors level off anyway
                if (
                    is_first_miss
                    and is_gaining
                    and restarts < _RESTARTS
                    and tolerance > 10 * fine.epsilon
                    and not fine.is_capped
                ):
                    tolerance, restarts, least = tolerance * max(0.2 * rtol / error, 1e-3), restarts + 1, error
                    fine, coarse = self._steppers(method, tolerance)
                else:
                    least = math.inf
                    self._hand_out(in_precision(x, self._precision), error + dense.epsilon(self._precision))
        except StuckError as stuck:
            return self.result(stuck.status, stuck.advice)
        return self.result("max_rank" if fine.is_capped else "stagnation")

    def _steppers(self, method: Method, tolerance: float) -> tuple[Stepper, Stepper | None]:
        if not (fine := method(self._problem, tolerance)).amplifies:
            return method(self._problem, _ALONE * tolerance), None
        return fine, method(disturbed(self._problem, _DISTURBANCE * tolerance), min(_COARSER * tolerance, 0.1))

    def _at(self, t: float, fine: Stepper, coarse: Stepper | None, tolerance: float) -> tuple[Any, float]:
        fine.reach(t)
        error, x, self._steps = fine.error + fine.shown_error, fine.x, fine.steps
        if coarse:
            coarse.reach(t)
            difference = distance(x, coarse.x)
            explained = _USUAL * coarse.error + _DISTURBANCE * tolerance * (coarse.problem is not self._problem)
            error = max(error, _TRUSTED[int(difference > explained)] * difference)
        if self._total is None:
            return x, error
        factor = self._total / (total_of(x) or math.inf)
        return factor * x, error + abs(factor - 1)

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


def in_precision(x: Any, precision: np.dtype) -> Any:
    dtype = np.result_type(
        np.finfo(precision).dtype, np.complex64 if algebra.precision_of(x).kind == "c" else np.float32
    )
    if algebra.precision_of(x) == dtype:
        return x
    if isinstance(x, TensorTrain):
        return TensorTrain([core.astype(dtype) for core in x.cores])
    if isinstance(x, LowRankMatrix):
        return LowRankMatrix(x.left.astype(dtype), x.right.astype(dtype))
    if isinstance(x, BlockVector):
        return BlockVector([in_precision(block, precision) for block in x])
    return x.astype(dtype) if isinstance(x, np.ndarray) else x


def total_of(x: Any) -> Any:
    if isinstance(x, LowRankMatrix):
        return (x.left.sum(axis=0) @ x.right.sum(axis=0)).item()
    return sum(map(total_of, x)) if isinstance(x, BlockVector) else x.sum().item()
