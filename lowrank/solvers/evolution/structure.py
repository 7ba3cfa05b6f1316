"""The properties of a problem that decide which methods can serve it. Each is found once, when it is first needed."""

from functools import cached_property

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.formats.train.gaussian import random_train
from lowrank.internal import adopt_cores, cores_of, terms_of
from lowrank.kernels import dense
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Operator
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.runtime.randomness import generator
from lowrank.solvers.evolution.problem import Problem
from lowrank.solvers.evolution.states import is_low_rank, random_like
from lowrank.solvers.evolution.tebd import SKEW_TOLERANCE, Gate, gates_of


class Structure:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.is_linear = isinstance(problem.A, Operator)
        self.has_ranks = algebra.rank_of(problem.x0) is not None
        self.has_low_rank_start = is_low_rank(problem.x0) and algebra.norm(problem.x0) > 0
        self._has_terms = isinstance(problem.A, KroneckerOperator)
        # A rank limit is a request to compute with ranks.
        self.can_use_full_array = is_low_rank(problem.x0) and self._has_terms and problem.max_rank is None

    @property
    def longest_axis(self) -> int:
        return max(self.problem.A.row_shape)

    @cached_property
    def is_separable(self) -> bool:
        """Whether A is a Kronecker sum: no term acts on more than one axis."""
        if not self._has_terms:
            return False
        acting_factors = ([f for f in factors if not f.is_identity] for _, factors in terms_of(self.problem.A))
        return all(len(factors) <= 1 for factors in acting_factors)

    @cached_property
    def gates(self) -> list[Gate] | None:
        return gates_of(self.problem.A) if self._has_terms else None

    @cached_property
    def is_skew_hermitian(self) -> bool:
        """Whether Aᴴ = −A on a random train."""
        A = self.problem.A
        if not isinstance(A, AxisOperator):
            return False
        probe = random_train(A.column_shape, 2, A.dtype, generator())
        image = algebra.evaluate(A.apply(probe))
        try:
            adjoint_image = algebra.evaluate(adopt_cores(cores_of(A)).H.apply(probe))
        except (NotImplementedError, TypeError):  # a matrix-free factor without a transpose
            return False
        defect = algebra.norm(Sum.of([1.0, 1.0], [image, adjoint_image]))
        return defect <= SKEW_TOLERANCE * dense.epsilon(A.dtype) * algebra.norm(image)

    @cached_property
    def operator_norm(self) -> float:
        """The size of A on a random vector: about ‖A‖. If that is zero, the length of the run sets the time scale."""
        probe = random_like(self.problem.x0)
        size = algebra.norm(self.problem.A.apply(probe))
        return size / algebra.norm(probe) if size else 1 / (self.problem.end or 1)

    @property
    def stiffness(self) -> float:
        return self.operator_norm * self.problem.end
