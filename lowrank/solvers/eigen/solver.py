"""The run of the eigensolver: its start, its measure of each sweep, and its end.

Sweeps can settle on an excited level, since no local change leads to another sector. So a few more vectors than were
asked for, the guards, are minimised along with them until it is clear that they will not end below them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.expectations import expectation
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_blocks, adopt_cores, adopt_train, cores_of
from lowrank.kernels import dense
from lowrank.operators.axes import AxisOperator
from lowrank.operators.cores import Core
from lowrank.runtime.randomness import generator
from lowrank.solvers.alternating.schedule import Schedule, ScheduleOptions, SweepPlan
from lowrank.solvers.alternating.sweep import SweepSolver, alternate, sweep
from lowrank.solvers.eigen.errors import ValueErrors
from lowrank.solvers.eigen.local import LocalEigensolver
from lowrank.solvers.eigen.residual import residual_norms
from lowrank.solvers.eigen.start import explored, random_train
from lowrank.solvers.eigen.sweeps import Minimisation
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result, Step

_FIRST_RANK = 8  # or more: each level needs a past for each state of the next axis, and room for its dressing
# A sweep seldom gains more than this lead. The cuts count thrice in the estimate, and small ranks cost only overhead.
_PACE = ScheduleOptions(best_rate=0.03, truncation_share=0.3, doubling_rank=32)
_SHIFTS = 6  # each is a step of Newton's method
_STIFF_FROM_SIZE = 16  # a longer axis is likely a grid, whose spectrum is too wide for a few Lanczos steps
_MOSTLY = 0.3  # of the cores: if so many local solves run out of steps, they need a preconditioner
_SINGLE_ABOVE = 1e-5  # a hundred roundings of single precision, for local residuals that the next sweep cuts tenfold
_CONFIRMING = 3  # times value_rtol: the residual's square is usually well below the error of the value
_QUIET_SWEEPS = 3  # two falls after the first that is small give its pace
_FINER = 100  # cuts meanwhile, so that they do not undo the little that each sweep gains
_DEAR_RANK = 12  # from here on, each further digit needs a higher rank
_SETTLED = 0.1  # of their error: values that will fall by less are as good as max_rank allows
_MOST_GUARDS = 4  # the start puts close levels in the wrong order, but seldom by more places
_GUARD_MARGIN = 2.0  # times its estimated error, which the first sweeps may put too low
_ADVICE = {
    "maxiter": "the limit of sweeps was reached: raise maxiter, or go on with x0=result.vectors",
    "stagnation": "stagnation: the tolerance may be below the rounding error of A",
    "divergence": "an intermediate result overflowed: rescale A",
    "max_rank": "the values have settled at max_rank, which is too low for this tolerance: raise one of them",
}


class Pencil(NamedTuple):
    A: AxisOperator
    M: AxisOperator | None
    size: float  # about the largest eigenvalue


class EigenStep(Step):
    """A step that also knows the `values`, and their estimated relative error."""

    values = np.zeros(0)
    value_error = math.nan

    def __str__(self) -> str:
        values = " ".join(f"{value:.12g}" for value in self.values[:3]) + " ..." * (len(self.values) > 3)
        return f"{super().__str__()}  values {values} (error {self.value_error:.0e})"


def _shifted(pencil: Pencil, dtype: np.dtype, rng: np.random.Generator) -> Sequence[Core]:
    """A − σM for a σ near the lowest value, whose lowest vectors are the pencil's. Those of A may be its highest."""
    A, M = (adopt_cores(cores_of(each)) for each in pencil[:2] if each)
    x, shift = random_train(A.row_shape, 1, dtype, rng), math.inf
    for _ in range(_SHIFTS):
        before, shift = shift, expectation(A, x).real / (expectation(M, x).real or 1)
        cores = cores_of(A - shift * M)
        if before - shift < 0.1 * abs(shift):
            break
        x = adopt_train(explored(cores, 1, _FIRST_RANK, dtype, rng))
    return cores


class Eigensolver(Minimisation, SweepSolver):
    def __init__(
        self,
        pencil: Pencil,
        count: int,
        guesses: Sequence[TensorTrain],
        monitor: Monitor,
        max_rank: int | None,
        by_value: bool,
    ) -> None:
        self._size, self._count, self._monitor = pencil.size, count, monitor
        operators, shape, rng = [cores_of(each) for each in pencil[:2] if each], pencil.A.row_shape, generator()
        dtype = np.result_type(*(each.dtype for each in (*pencil[:2], *guesses) if each))
        has_room = max_rank is None or max_rank > 2 * count
        guarded = min(count + has_room * min(1 + count // 2, _MOST_GUARDS), math.prod(shape))
        rank = max(_FIRST_RANK, min(4 * guarded, 2 * guarded + 16))
        start = explored(_shifted(pencil, dtype, rng) if pencil.M else operators[0], guarded, rank, dtype, rng)
        others = [*guesses, *(random_train(shape, 2, dtype, rng) for _ in range(guarded - len(start[0])))]
        is_stiff = max(shape) > _STIFF_FROM_SIZE or max(core.shape[3] for core in operators[0]) <= 2
        super().__init__(
            operators, [*(train.cores for train in others), start], guarded, dtype, LocalEigensolver(is_stiff)
        )
        self.by_value, self.truncation.max_rank = by_value, max_rank
        self._errors, self._value_rtol = ValueErrors(self.values, pencil.size), monitor.rtol * by_value
        self._errors.noise = self._noise
        self.unit, self._lagging, self._streak = self._unit(), math.inf, 0
        monitor.detailed = self._detailed

    def run(self) -> Result:
        monitor, max_rank = self._monitor, self.truncation.max_rank
        goal = math.sqrt(monitor.rtol) if self.by_value else monitor.rtol
        failure = alternate(self, Schedule(goal, _PACE), monitor, is_updated=True)
        is_guarded = len(self.values) > self._count
        self.keep(self._count)
        if max_rank and self.environments.rank > max_rank:  # the last enrichment went beyond it
            failure = "max_rank" if monitor.converged else failure
            self.begin_sweep(SweepPlan(0.0, 0.0))
            sweep(self, 0.0)
            monitor.forget_best()
        self._errors.add(self.values)
        if monitor.best is None:
            self._offer()
        result = monitor.result(failure)
        self.unresolved = 4 * self._noise * bool(self._errors.are_zero(self._value_rtol).any())
        return dataclasses.replace(result, estimated=False, message=self._message(result, is_guarded))

    @property
    def value_error(self) -> float:
        return float((self._errors.absolute / self._errors.scales(self._value_rtol))[: self._count].max())

    @property
    def _noise(self) -> float:
        epsilon = dense.epsilon(self.environments.active.dtype)
        return 2 * epsilon * math.sqrt(self.environments.count) * max(self._size, np.abs(self.values).max())

    def _unit(self) -> float:
        return float(
            self._errors.steering_scales(self._value_rtol)[: self._count].min() / (1 + _FINER * self._errors.is_doubted)
        ) ** (1 - self.by_value / 2)

    def _detailed(self, step: Step) -> Step:
        detailed = EigenStep(*step)
        detailed.values, detailed.value_error = self.values[: self._count], self.value_error
        return detailed

    def measure(self, schedule: Schedule, is_last: bool) -> float:
        monitor, errors = self._monitor, self._errors
        errors.observe(self.values, self.lost, self._noise)
        is_crawling = self.unsettled > _MOSTLY * self.environments.count and not self.local.is_stiff
        self.local.is_stiff |= is_crawling and (schedule.is_slow or self.value_error <= self._value_rtol)
        self._lagging, self.square_residuals, self.unsettled = math.sqrt(self.square_residuals), 0.0, 0
        errors.is_dear = self.environments.rank >= _DEAR_RANK and not self.local.is_stiff
        self._choose_precision(schedule)
        self._release_guards()
        self.unit = self._unit()
        monitor.forget_best()
        scales, steering = errors.scales(self._value_rtol), errors.steering_scales(self._value_rtol)
        lagging = self._lagging / steering[: self._count].min()
        if self.by_value:
            self._streak = (self._streak + 1) * (self.value_error <= monitor.rtol and not is_crawling)
            may_be_done = self._streak > 0
        else:
            cut = math.hypot(*(damage for damage, _ in self.truncation.discarded)) / scales[: self._count].max()
            may_be_done = not schedule.is_far_from_goal(lagging) and cut <= 10 * monitor.rtol
        if may_be_done and len(self.values) == self._count:
            lagging = float((self._offer() / steering[: self._count]).max())
            if self.by_value and monitor.best_residual**2 > _CONFIRMING * monitor.rtol and not is_last:
                self._doubt()
                self.unit = self._unit()
        else:
            monitor.record(lagging, self.environments.rank, estimated=True)
        return math.sqrt((errors.absolute / steering).max()) if self.by_value else lagging

    def _doubt(self) -> None:
        """A stiff part, such as a penalty, may hide a slow fall. So it takes a few quiet sweeps of thorough solves."""
        if not self._errors.is_doubted:
            self.local.is_stiff, self._errors.is_doubted, self._streak = True, True, 0
        if self._streak < _QUIET_SWEEPS:
            self._monitor.forget_best()

    def _choose_precision(self, schedule: Schedule) -> None:
        scale = max(self._size, np.abs(self.values).max())
        is_coarse = self._lagging / math.sqrt(self.environments.count) > _SINGLE_ABOVE * scale > _SINGLE_ABOVE**3
        self.is_rough = (
            is_coarse and not self.local.is_stiff and not (self._monitor.iterations > 2 and schedule.is_slow)
        )

    def _release_guards(self) -> None:
        errors, count = self._errors, self._count
        lowest = self.values - _GUARD_MARGIN * (errors.absolute - errors.noise)
        bar = self.values[count - 1] - self._monitor.rtol * errors.scales(self._value_rtol)[count - 1]
        needed = [k + 1 for k in range(count, len(lowest)) if lowest[k] < bar and not self.truncation.is_capped]
        if (kept := max(needed, default=count)) < len(self.values):
            self.keep(kept)
            errors.add(self.values)
            self.truncation.is_capped = False  # without the guards, the rank may be enough

    @property
    def is_spent(self) -> bool:
        errors = self._errors
        return self.truncation.is_capped and bool((errors.to_come <= _SETTLED * errors.absolute).all())

    def _offer(self) -> np.ndarray:
        """Measure the residuals. Each also shows that its value is at least so far from an eigenvalue."""
        errors, x = self._errors, adopt_blocks(self.environments.blocks())
        expected = self._lagging / 10  # a sweep's usual gain
        residuals = residual_norms(*self.environments.towards_active(), self.values, self._size, expected)
        spread = 4 * max(self._size, np.abs(self.values).max(), np.finfo(float).tiny)
        errors.absolute = np.maximum(errors.absolute, residuals * (residuals / spread))
        residual = float((residuals / errors.scales(self._value_rtol)).max())
        self._monitor.offer(x, residual, self.value_error if self.by_value else None)
        self._monitor.record(residual, x.rank, estimated=False)
        return residuals

    def _message(self, result: Result, is_guarded: bool) -> str:
        figures = f"residual {result.residual:.2e}, estimated error of the values {self.value_error:.1e}"
        figures += f", after {result.iterations} sweeps"
        if self._errors.are_zero(self._value_rtol).any():
            figures += f"; a value cannot be told from zero, so its figures are relative to ‖A‖ ≈ {self._size:.1e}"
        if result.converged:
            return f"eigsh converged: {figures}" + "; it stopped before it had ruled out a lower level" * is_guarded
        tolerance = f"{'value_rtol' if self.by_value else 'rtol'} {self._monitor.rtol:.2g}"
        return f"eigsh did not converge to {tolerance} ({figures}); {_ADVICE[result.status]}"
