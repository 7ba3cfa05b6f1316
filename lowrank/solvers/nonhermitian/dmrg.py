"""Two-sided block DMRG: the sweep, its start, and the loop that measures the eigenpairs.

The block holds a right and a left Schur basis of the wanted values and a few spare ones. Truncation keeps both, as in
the non-Hermitian DMRG of Carlon, Henkel and Schollwöck, Eur. Phys. J. B 12 (1999). The projection is still orthogonal,
but the error of a Ritz value is now the product of the errors of the two sides. With right vectors alone it would be
of first order, and the sweeps would chase Ritz values that lie outside the spectrum.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_cores, cores_of
from lowrank.kernels import dense
from lowrank.operators.cores import Core, identity_core
from lowrank.operators.train import TTOperator
from lowrank.runtime.memory import expect_large_temporaries
from lowrank.runtime.randomness import generator
from lowrank.solvers.alternating.environments import Environments, LocalOperator
from lowrank.solvers.alternating.local_preconditioner import LocalPreconditioner, LocalTerm, ModeCache, mode_key
from lowrank.solvers.alternating.schedule import Schedule, ScheduleOptions, SweepPlan
from lowrank.solvers.alternating.sweep import MAX_SWEEPS, Enrichment, SweepMethod, subspace_expansion, sweep
from lowrank.solvers.alternating.truncation import Truncation
from lowrank.solvers.eigen.growth import MAX_DIAGONALISED_AXIS
from lowrank.solvers.eigen.pencil import MAX_SHORT_AXIS
from lowrank.solvers.eigen.start import RANK_PER_VECTOR
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.nonhermitian.balancing import Balancing
from lowrank.solvers.nonhermitian.numerical_range import first_iterate, reach
from lowrank.solvers.nonhermitian.pairs import eigenpairs, ordered_values
from lowrank.solvers.nonhermitian.schur import (
    Map,
    SchurBases,
    Target,
    arnoldi,
    davidson,
    dense_bases,
    schur_values,
    sorted_schur,
)
from lowrank.solvers.result import Status

# Only the growth of the ranks and the test for stagnation come from the schedule. Low ranks cost only overhead.
_SCHEDULE = ScheduleOptions(best_rate=1.0, truncation_share=1.0, doubling_rank=32)
# A sweep's truncations may cause this fraction of the last residual, as a sweep seldom gains more. Near the end they
# may cause the second fraction of the residual that would meet the tolerance.
_BEST_RATE = 0.02
_TRUNCATION_SHARE = 0.3
# Room for a complex pair that is about to overtake a wanted value, or that strays there for a while.
SPARE_VALUES = 2

# A Schur form of this size costs as much as the Davidson steps.
_DENSE_SIZE = 120
# The last core gives the values of the sweep, and is worth ten times the cost.
_LAST_DENSE_SIZE = 300
# The local solves only have to keep ahead of a sweep, which gains about a digit.
_LOCAL_REDUCTION = 0.03
_LOCAL_STEPS = 12
# A value that is extreme by little needs polynomials of high degree. So the Arnoldi steps at each core double, between
# these limits, after a sweep that leaves more than this fraction of the residual.
_ARNOLDI_STEPS = 16, 128
_SLOW_RATE = 0.2
# Sweeps without the scales stop after so many slow ones. The operator then needs them, and its ranks would only grow.
_SLOW_SWEEPS_WITHOUT_SCALES = 2
# Arnoldi's basis restarts at this size, where its Schur form begins to cost more than the products.
_ARNOLDI_BASIS = 160
# A spare vector only has to stay in its place. Its residual may be this fraction of its distance from a wanted value.
_SPARE_ACCURACY = 0.1
# Below this fraction of what a local solve left of a vector's residual, a truncation would keep mere error.
_UNSOLVED_SHARE = 0.3
# An error of this fraction of a tolerance does not decide whether it is met.
_NEGLIGIBLE = 0.1
# The preconditioner's shift lies this fraction of the block's spread outside it, so that it is not singular.
_SHIFT_MARGIN = 0.1
# A value has no correct digit if it is within this many times its rounding error.
_ROUNDING_MARGIN = 8


@dataclass(frozen=True)
class Estimate:
    """The wanted eigenpairs after a sweep. `residuals` and `value_errors` are relative to `scales`.

    `balanced_residual` is the largest absolute residual of the balanced operator, on which the sweeps work. It
    cannot fall far below the `resolution`, which is also that of a well-conditioned value.
    """

    values: np.ndarray
    vectors: list[TensorTrain]
    residuals: np.ndarray
    value_errors: np.ndarray
    conditions: np.ndarray
    is_zero: np.ndarray
    scales: np.ndarray
    balanced_residual: float
    resolution: float

    def error(self, rtol: float) -> float:
        """This is within `rtol` if the residuals are, and the errors of the values are within its square root."""
        # A value's error e is of second order, so √e falls like a residual. And e ≤ √rtol means rtol^¾·√e ≤ rtol.
        return max(float(self.residuals.max()), rtol**0.75 * math.sqrt(self.value_errors.max()))

    def is_spoilt(self, rtol: float) -> bool:
        """Whether the vectors meet `rtol` for the balanced operator only."""
        return bool(self.balanced_residual <= rtol * self.scales.min() and self.residuals.max() > rtol)


class TwoSidedDMRG(SweepMethod):
    """The iterate for `k` values of `A`, whose gain on a random vector is `norm`.

    The active core's blocks are the right Schur vectors and then the left ones, each with the most extreme first.
    """

    def __init__(
        self,
        A: TTOperator,
        norm: float,
        k: int,
        target: Target,
        guesses: Sequence[TensorTrain],
        max_rank: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._original = A
        self._norm = norm or 1.0
        self._k = k
        self._target = target
        self._max_rank = max_rank
        self._rng = rng
        self._dtype = np.result_type(A.dtype, *(guess.dtype for guess in guesses))
        # A long axis is likely a grid, and stiff.
        self._is_preconditioned = max(A.row_shape) > MAX_SHORT_AXIS
        self._guesses = guesses
        self._start(Balancing(cores_of(A), A.dtype, self._is_worth_scaling))

    def _is_worth_scaling(self, scaled: Sequence[Core]) -> bool:
        """Whether the numerical range comes nearer to the wanted values, which are the same for both operators.

        The Frobenius norm averages over all states. Where the drift on one axis depends on the others, the scales that
        lower it can suit the states that matter so badly that Ritz values stray farther than before.
        """
        if max(self._original.row_shape) > MAX_DIAGONALISED_AXIS:
            # The estimate would rest on random modes.
            return True
        before, after = (
            reach(each / self._norm, self._target, generator()) for each in (self._original, adopt_cores(scaled))
        )
        return after < before

    def _start(self, balancing: Balancing) -> None:
        self._balancing = balancing
        A = adopt_cores(balancing.cores)
        self._operators = A, A.H
        self._caches: dict[tuple, ModeCache] = defaultdict(ModeCache)

        start: list[Sequence[np.ndarray]] = [balancing.to_balanced(guess).cores for guess in self._guesses]
        start += first_iterate(A / self._norm, self._target, self._dtype, self._rng)
        self.environments = Environments([cores_of(each) for each in self._operators], [], start, self._dtype)
        self._right_count = len(self.environments.active)
        self.environments.active = np.concatenate([self.environments.active] * 2)
        # The shared cores hold every vector of the block, each of which may need `max_rank`.
        self.truncation = Truncation(self._max_rank and 2 * self._target.count * self._max_rank)

        self._plan = SweepPlan(0.0, 0.0)
        self._rank_limit = 0
        self._arnoldi_steps = _ARNOLDI_STEPS[0]
        self._last_values = np.full(1, np.inf)
        self._solve_locally(0.0, is_last=True)

    def run(self, monitor: Monitor) -> tuple[Estimate, Status]:
        """Sweep until the tolerance is met or cannot be. Returns the last estimate, and the status if it is not."""
        estimate, status = self._iterate(monitor)
        if status != "stagnation" or not self._balancing.has_scales or not estimate.is_spoilt(monitor.rtol):
            return estimate, status
        # Scales magnify the rounding error of a vector that lives where they are small.
        self._start(Balancing(cores_of(self._original), self._original.dtype, lambda _: False))
        unscaled, unscaled_status = self._iterate(monitor, _SLOW_SWEEPS_WITHOUT_SCALES)
        return (unscaled, unscaled_status) if unscaled_status == "converged" else (estimate, status)

    def _iterate(self, monitor: Monitor, slow_sweeps_left: float = math.inf) -> tuple[Estimate, Status]:
        rtol = monitor.rtol
        schedule = Schedule(0.0, _SCHEDULE)
        expect_large_temporaries()
        self.estimate = self._measure(rtol, 0.0)
        while not monitor.exhausted(MAX_SWEEPS):
            last = self.estimate
            # The tolerance is absolute, since the size of a value is unknown as long as it may turn out to be zero.
            rate = max(_BEST_RATE, _TRUNCATION_SHARE * rtol / (last.error(rtol) or 1))
            tolerance = max(rate * last.balanced_residual, last.resolution / _ROUNDING_MARGIN)
            self._sweep(SweepPlan(tolerance, schedule.plan(self.environments.rank).growth))
            monitor.iterations += 1
            self.estimate = estimate = self._measure(rtol, tolerance)
            rank = max(vector.rank for vector in estimate.vectors)
            monitor.record(estimate.residuals.max(), rank, estimated=False)
            if estimate.error(rtol) <= rtol:
                return estimate, "converged"

            is_slow = estimate.balanced_residual > _SLOW_RATE * last.balanced_residual
            is_at_rounding = max(estimate.balanced_residual, last.balanced_residual) <= estimate.resolution
            has_stagnated = schedule.observe(estimate.balanced_residual / self._norm, self.environments.rank)
            has_settled = last.balanced_residual <= _NEGLIGIBLE * rtol * estimate.scales.min()
            if rank == self._max_rank and (has_stagnated or is_at_rounding or has_settled):
                return estimate, "max_rank"
            slow_sweeps_left -= is_slow
            if has_stagnated or is_at_rounding or not slow_sweeps_left:
                return estimate, "stagnation"
            if is_slow:
                self._arnoldi_steps = min(2 * self._arnoldi_steps, _ARNOLDI_STEPS[1])
        return self.estimate, "maxiter"

    def _sweep(self, plan: SweepPlan) -> None:
        self._plan = plan
        # As in `eigsh`, truncation may use half of the planned growth, and the expansion fills the rest.
        rank = max(self.environments.rank, RANK_PER_VECTOR * self._target.count)
        growth = plan.enrichment_rank(rank)
        self.truncation.reset(rank + growth // 2)
        self._rank_limit = rank + growth
        sweep(self, plan.tolerance)

    # The three steps at each core

    def update(self, tolerance: float) -> None:
        is_last = self.environments.position == self.environments.count - 1
        self._solve_locally(_NEGLIGIBLE * tolerance, is_last)

    def truncate(self, tolerance: float) -> np.ndarray:
        weights = [self._weights(side, tolerance) for side in range(2)]

        def residual_of_discarding(part: np.ndarray) -> float:
            # Without its part D, a Schur basis with AX = XT has the residual AD − DT.
            residuals = [
                self._map(side)(columns) - dense.matmul(columns, self._projected[side])
                for side, columns in enumerate(self._as_bases(part))
            ]
            return max(dense.frobenius(each * weight) for each, weight in zip(residuals, weights))

        block_norms = 1 / np.concatenate(weights).reshape(-1, 1, 1, 1)
        return self.truncation.truncate(self.environments, tolerance, residual_of_discarding, block_norms)

    def enrichment(self, basis: np.ndarray) -> Enrichment:
        environments = self.environments
        rank = basis.shape[1]
        count = min(self._plan.enrichment_rank(rank), max(self._rank_limit - rank, 0))
        right, left = (
            subspace_expansion(
                environments.operator(side), blocks, environments.channel_weights(side), count, self._rng
            )
            for side, blocks in enumerate(np.split(environments.active, [self._right_count]))
        )
        return Enrichment(right + left)

    def _weights(self, side: int, tolerance: float) -> np.ndarray:
        """How much each Schur vector counts in a truncation: 1 if it needs the `tolerance`, and else less."""
        form = self._projected[side]
        extremity = self._target.extremity(schur_values(form))
        allowed = _SPARE_ACCURACY * (extremity[self._k - 1] - extremity) / math.sqrt(self.environments.count)
        allowed = np.maximum(allowed, _UNSOLVED_SHARE * self._local_residuals[side])
        weights = tolerance / np.maximum(allowed, tolerance or 1.0)
        # A vector with less weight would be lost in the rounding error of the others.
        return np.maximum(weights, math.sqrt(dense.epsilon(self._dtype))).astype(form.real.dtype)

    # The local problem

    def _solve_locally(self, tolerance: float, is_last: bool) -> None:
        environments = self.environments
        target = self._target
        start = self._as_bases(environments.active)
        steps = min(self._arnoldi_steps, max(_ARNOLDI_BASIS // target.count, _ARNOLDI_STEPS[0]))
        # A Krylov method saves nothing if its basis fills half of the space.
        dense_size = max(_LAST_DENSE_SIZE if is_last else _DENSE_SIZE, 2 * steps * target.count)
        if len(start.right) <= max(dense_size, 4 * len(environments.active)):
            bases = dense_bases(environments.operator(0).to_dense().astype(self._dtype), start, target)
        else:
            bases = start
            # Slow sweeps show that the preconditioner misses the couplings, and a polynomial has to make up for it.
            if not self._is_preconditioned or self._arnoldi_steps > _ARNOLDI_STEPS[0]:
                for _ in range(math.ceil(self._arnoldi_steps / steps)):
                    bases = SchurBases(*(arnoldi(self._map(side), bases[side], target, steps) for side in range(2)))
            if self._is_preconditioned or is_last:
                bases = davidson(
                    self._map(0),
                    self._map(1),
                    self._preconditioners(bases.right) if self._is_preconditioned else None,
                    bases,
                    target,
                    tolerance=tolerance,
                    reduction=_LOCAL_REDUCTION,
                    steps=_LOCAL_STEPS,
                )
        self._keep(bases)

    def _keep(self, bases: SchurBases) -> None:
        """Make their sorted Schur vectors the active core."""
        environments = self.environments
        vectors = []
        self._projected = []
        self._local_residuals = []
        for side, basis in enumerate(bases):
            images = self._map(side)(basis)
            form, rotation = sorted_schur(dense.adjoint(basis) @ images, self._target)
            vectors.append(dense.matmul(basis, rotation))
            self._projected.append(form)
            self._local_residuals.append(dense.column_norms(images @ rotation - vectors[-1] @ form))
        self._right_count = bases.right.shape[1]
        environments.active = np.ascontiguousarray(np.hstack(vectors).T).reshape(-1, *environments.active.shape[1:])

    def _as_bases(self, blocks: np.ndarray) -> SchurBases:
        return SchurBases(*np.hsplit(blocks.reshape(len(blocks), -1).T, [self._right_count]))

    def _map(self, side: int) -> Map:
        """The local A for side 0 and the local Aᴴ for side 1, on columns."""
        return self._on_columns(self.environments.operator(side).__call__)

    def _on_columns(self, function: Map) -> Map:
        shape = self.environments.active.shape[1:]
        return lambda block: np.array([function(column.reshape(shape)).ravel() for column in block.T]).T

    def _preconditioners(self, right: np.ndarray) -> tuple[Map, Map] | None:
        """Approximate inverses of A − σ and of its adjoint, for a σ just beyond the most extreme Ritz value."""
        target = self._target
        values = schur_values(scipy.linalg.schur(np.linalg.pinv(right) @ self._map(0)(right))[0])
        first = complex(values[target.extremity(values).argmax()])
        direction = {"LR": 1.0, "SR": -1.0, "LM": first / (abs(first) or 1)}[target.which]
        shift = first + direction * _SHIFT_MARGIN * float(np.abs(values - first).max() or abs(first))
        if not shift.imag:
            shift = shift.real
        try:
            return self._inverse(0, shift), self._inverse(1, shift.conjugate())
        except np.linalg.LinAlgError:
            return None

    def _inverse(self, side: int, shift: complex) -> Map:
        A = self.environments.operator(side)
        left, right = (np.eye(len(each), dtype=each.dtype)[:, None] for each in (A.left, A.right))
        identity = LocalOperator(left, identity_core(A.core.shape[1]), right)
        terms = [LocalTerm(0, 0, 1.0, A), LocalTerm(0, 0, -shift, identity)]
        inverse = LocalPreconditioner(terms, 1, self._caches[mode_key(terms)])
        solve = self._on_columns(lambda x: inverse(x[None])[0])
        if self._dtype.kind == "c" or not shift.imag:
            return solve

        def both_parts(block: np.ndarray) -> np.ndarray:
            """They span the solutions for the shift and for its conjugate."""
            solutions = solve(block.astype(np.result_type(block, np.complex64)))
            return np.hstack([solutions.real, solutions.imag])

        return both_parts

    # Measuring

    def _measure(self, rtol: float, tolerance: float) -> Estimate:
        """The eigenpairs between sweeps, rounded well within `tolerance`, and their errors."""
        bases = self._as_bases(self.environments.active)
        right, left = self._projected
        largest = max(self._norm, float(np.abs(right).max()))
        rounding = dense.epsilon(self._dtype) * largest
        resolution = _ROUNDING_MARGIN * math.sqrt(self.environments.count) * rounding

        all_values = ordered_values(right, self._target, _NEGLIGIBLE * rtol, resolution)
        values = all_values[: self._k]
        sizes = np.abs(values)
        overlaps = dense.adjoint(bases.left) @ bases.right
        pairs = eigenpairs(right, left, overlaps, values, _NEGLIGIBLE * rtol * sizes + resolution)
        conditions = np.array([pair.condition for pair in pairs])
        changes = np.abs(values[:, None] - self._last_values).min(axis=1)
        self._last_values = all_values

        # A value within its own rounding error is zero. But a huge condition number must not make zeros of them all,
        # so beyond the resolution it must also be negligible at this tolerance.
        own_rounding = conditions * resolution
        is_zero = sizes <= np.clip(rtol * largest, resolution, own_rounding)
        scales = np.where(is_zero, largest, sizes)

        accuracy = _NEGLIGIBLE * min(tolerance / largest, _BEST_RATE)
        vectors = [self._train(bases.right @ pair.right, accuracy) for pair in pairs]
        left_vectors = [self._train(bases.left @ pair.left, accuracy) for pair in pairs]
        right_residuals = _residuals(self._operators[0], vectors, values)
        left_residuals = _residuals(self._operators[1], left_vectors, values.conj())
        # A pair is exact for an operator within its residuals of A, and the value's change is of second order in them.
        second_order = (conditions * right_residuals / scales) * (conditions * left_residuals / scales)
        value_errors = (changes + conditions * rounding) / scales + second_order

        residuals = right_residuals
        if not self._balancing.is_identity or self._max_rank is not None:
            vectors = [self._as_returned(vector) for vector in vectors]
            residuals = _residuals(self._original, vectors, values)
        balanced_residual = float(right_residuals.max())
        return Estimate(
            values,
            vectors,
            residuals / scales,
            value_errors,
            conditions,
            is_zero,
            scales,
            balanced_residual,
            resolution,
        )

    def _train(self, column: np.ndarray, rtol: float) -> TensorTrain:
        """The unit train that has `column` as its active core."""
        environments = self.environments
        dtype = np.result_type(self._dtype, np.complex64) if column.dtype.kind == "c" else self._dtype
        _, shared, _ = environments.towards_active()
        last = column.reshape(environments.active.shape[1:]).T
        train = TensorTrain([core.astype(dtype) for core in (*shared, last)])
        train = algebra.truncate(train if environments.mirrored else train.T, rtol)
        return train / train.norm()

    def _as_returned(self, vector: TensorTrain) -> TensorTrain:
        """An eigenvector of the balanced operator as one of the user's, within `max_rank`."""
        vector = self._balancing.to_original(vector)
        if self._max_rank is not None:
            vector = algebra.truncate(vector, 0.0, max_rank=self._max_rank)
        return vector / vector.norm()


def _residuals(A: TTOperator, vectors: Sequence[TensorTrain], values: np.ndarray) -> np.ndarray:
    numbers = [value if value.imag else value.real for value in values.tolist()]
    return np.array([algebra.norm(A @ vector - value * vector) for vector, value in zip(vectors, numbers)])
