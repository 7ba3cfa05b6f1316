"""The ADI iteration: cycles of steps until the residual and every state meet their tolerances."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from lowrank.runtime.memory import require_memory
from lowrank.solvers.equations.adi.cycles import Cycles, follow_up_cycles
from lowrank.solvers.equations.adi.recurrence import AdiIterate
from lowrank.solvers.equations.adi.shifts import MIRROR_OFFSET, ShiftSelector
from lowrank.solvers.equations.answer import Answer, truncated_answer
from lowrank.solvers.equations.constants import DEFAULT_MAXITER, EPSILON, ITERATION_SHARE, RANK_EXCESS
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.factors import compressed
from lowrank.solvers.equations.magnitudes import row_squares
from lowrank.solvers.equations.stability import Mode
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Status

Ending = Status | Literal["over budget"]

# Fewer columns cost less to keep than to compress twice.
_COMPRESS_FROM = 400
# Compressing and measuring a factor holds about so many arrays of its size.
_FACTOR_COPIES = 5
# The share of its budget after which the pace of the iteration is known.
_TRIAL_SHARE = 0.2


class AdiIteration:
    """It gives up if it expects to need more rough seconds than `budget`.

    `diagnose` is called when progress is suspiciously slow. It raises if an unstable mode is the cause.
    """

    def __init__(
        self,
        equation: Equation,
        monitor: Monitor,
        budget: float,
        diagnose: Callable[[Cycles], None] = lambda cycles: None,
    ) -> None:
        self._equation = equation
        self._monitor = monitor
        self._budget = budget
        self._diagnose = diagnose
        self._compressed_rank = 0
        self.iterates = [AdiIterate(pencil) for pencil in equation.pencils]
        self.selector = ShiftSelector(equation.pencils)
        self._cycles = Cycles(self.iterates, self.selector)
        self._update_magnitudes()

    def run(self) -> Ending:
        monitor, cycles = self._monitor, self._cycles
        last_cycle = math.inf
        while not self._is_converged():
            if monitor.exhausted(DEFAULT_MAXITER):
                return "maxiter"
            report = cycles.run(lambda: self._is_converged() or self._is_over_budget())
            if report.failure == "divergence":
                return "divergence"
            self._update_magnitudes()
            self._compress_if_wide()
            monitor.iterations += 1
            monitor.record(self._residuals()[0], self.iterates[0].rank, estimated=True)
            if report.is_suspicious and not self._is_over_budget():
                self._diagnose(cycles)
            if self._excess() <= 1:
                last_cycle = min(last_cycle, follow_up_cycles(monitor.iterations))
            if self._is_converged() or monitor.iterations >= last_cycle:
                break
            if report.failure:
                return report.failure
            if self._is_over_budget():
                return "over budget"
            if self._is_far_beyond_max_rank():
                return "max_rank"
        return "converged"

    def answer(self) -> Answer:
        return truncated_answer(self._equation, [each.factor() for each in self.iterates], self._state_error())

    def diagnose(self) -> None:
        self._diagnose(self._cycles)

    def excite(self, mode: Mode) -> None:
        """Seed the residual with an unstable mode that it lacks, and let that grow until the feedback answers it."""
        iterate = self.iterates[0]
        shift = mode.value + MIRROR_OFFSET * mode.value.real
        seed = iterate.pencil.E.times(mode.right)[:, 0]
        if iterate.pencil.is_real:
            seed = seed.real + seed.imag
            if abs(shift.imag) <= MIRROR_OFFSET * shift.real:
                shift = complex(shift.real)
        iterate.residual = iterate.residual.copy()
        iterate.residual[:, 0] += EPSILON * seed
        # Each step multiplies the seed by 2 / MIRROR_OFFSET, so these could take it from EPSILON to 1 / EPSILON.
        for _ in range(math.ceil(math.log(EPSILON**-2, 2 / MIRROR_OFFSET))):
            self._cycles.step(shift)
        self._cycles = Cycles(self.iterates, self.selector)
        self._update_magnitudes()
        self._monitor.iterations += 1

    def _update_magnitudes(self) -> None:
        """Take the norms of the residual, and the weights of its rows, from the solution so far."""
        cycles = self._cycles
        magnitudes = [iterate.magnitudes() for iterate in self.iterates]
        self._norms = self._equation.estimator.norms(magnitudes, [iterate.gain for iterate in self.iterates])
        self._terms = [iterate.diagonal_terms(each) for iterate, each in zip(self.iterates, magnitudes)]
        # The size of a small state is not known at first, so the shifts heed it only as the large ones settle: down to
        # the square of the relative residual, which is the fourth power of W.
        unsettled = min(cycles.size / cycles.initial_size, 1.0) ** 4 if cycles.initial_size else 1.0
        cycles.weights = [1 / np.sqrt(terms / terms.max() + unsettled) for terms in self._terms]

    def _residuals(self) -> list[float]:
        return [norm.of_product([iterate.residual for iterate in self.iterates]) for norm in self._norms]

    def _excess(self) -> float:
        """The factor by which the residual has yet to fall."""
        goals = [ITERATION_SHARE * norm.attainable(self._equation.rtol) for norm in self._norms]
        return max(residual / goal for residual, goal in zip(self._residuals(), goals))

    def _state_error(self) -> float:
        """The largest residual of a state's own equation, relative to its terms."""
        worst = [(row_squares(each.residual) / terms).max() for each, terms in zip(self.iterates, self._terms)]
        return math.sqrt(worst[0]) * math.sqrt(worst[-1])

    def _is_converged(self) -> bool:
        return self._excess() <= 1 and self._state_error() <= ITERATION_SHARE * self._equation.state_rtol

    def _is_over_budget(self) -> bool:
        """Whether the rest, at the pace so far, would cost more than the budget."""
        share = self.selector.spent / self._budget
        if share < _TRIAL_SHARE:
            return False
        cycles = self._cycles
        gained = 2 * math.log(cycles.initial_size / cycles.size) if cycles.size * cycles.initial_size else 0.0
        remaining = math.log(max(self._excess(), 1))
        return share * remaining > gained

    def _compress_if_wide(self) -> None:
        rank = self.iterates[0].rank
        if rank < max(_COMPRESS_FROM, 2 * self._compressed_rank):
            return
        pencils = self._equation.pencils
        entries = _FACTOR_COPIES * rank * sum(pencil.size for pencil in pencils)
        require_memory(entries, pencils[0].dtype, f"a solution of rank {rank}", "raise rtol, or give max_rank")
        for iterate, factor in zip(self.iterates, compressed([each.factor() for each in self.iterates])):
            iterate.replace_factor(factor)
        self._compressed_rank = self.iterates[0].rank

    def _is_far_beyond_max_rank(self) -> bool:
        max_rank = self._equation.max_rank
        return max_rank is not None and self._compressed_rank > max(_COMPRESS_FROM // 2, RANK_EXCESS * max_rank)
