"""The stochastic Galerkin model in time. Its fluctuations are trains over (space, node, polynomial).

A mean is one trajectory, like the control, and is kept whole. It is marched with the mean matrices. The train is the
correction to that, so its tolerance is relative to the fluctuation, however small that is beside the mean.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import lowrank as lr
from discretization import TotalDegreeChaos
from discretization.internal import AffineSystem, TimeGrid, as_train
from ocp.models.history import History
from ocp.models.samples.model import relative_step
from ocp.objective.chaos import sum_of_squares
from ocp.objective.cost import Quantities
from ocp.transient.cost import TermInTime
from ocp.transient.mean_problem import MeanProblem
from ocp.transient.quasi_newton import DEFAULT_MAXITER, QuasiNewton
from ocp.transient.setting import TransientSetting

# The trajectory that drives a fluctuation is cut to this share of the tolerance. A smaller change in it needs no solve.
_DRIVING_SHARE = 0.3
# The adjoint's fluctuation enters the gradient only through the random matrices, so its load may be this much rougher.
_ADJOINT_LOAD_FACTOR = 3
# A random initial state is solved for once, to this share of the solver's tolerance.
_INITIAL_SHARE = 0.01
# So many are well above the usual rank of a trajectory, and their SVD costs about as much as marching them.
_NODES_PER_SVD = 128

RandomTerm = tuple[sp.csr_array, sp.csr_array, int]


class Trains(NamedTuple):
    """The corrections of the state and the adjoint on some steps, with their tolerance and the `error` it left."""

    grid: TimeGrid
    state: lr.TensorTrain | None
    adjoint: lr.TensorTrain | None
    linear_rtol: float
    error: float
    quantities: Quantities


def _mean_column(train: lr.TensorTrain, column: int = 0) -> lr.LowRankMatrix:
    first, second, third = train.cores
    return lr.LowRankMatrix(first[0], (second @ third[:, column, 0]).T)


def _without_mean(train: lr.TensorTrain) -> lr.TensorTrain:
    first, second, third = train.cores
    return lr.TensorTrain([first, second, third * (np.arange(third.shape[1]) > 0)[:, None]])


def _factored(by_node: np.ndarray, rtol: float) -> lr.LowRankMatrix:
    """A trajectory over (space, node). One SVD would cost the square of the nodes, so blocks of them go first."""
    blocks = np.array_split(by_node, math.ceil(len(by_node) / _NODES_PER_SVD))
    parts = [lr.LowRankMatrix.from_dense(block.T, _DRIVING_SHARE * rtol) for block in blocks]
    left = np.hstack([part.left for part in parts])
    return lr.truncate(lr.LowRankMatrix(left, scipy.linalg.block_diag(*(part.right for part in parts))), rtol)


class _Equation:
    """The state's equation or the adjoint's. `terms` are those of the `operator` that couple the mean to the rest."""

    def __init__(
        self, operator: lr.KroneckerOperator, inverse: lr.Operator, terms: list[RandomTerm], march: Any
    ) -> None:
        self._operator = operator
        self._inverse = inverse
        self._terms = terms
        self._march = march
        self._size = operator.row_shape[0]
        self._solved_for: tuple[np.ndarray, float] | None = None
        self._mean_shift: np.ndarray | float = 0.0
        self.correction: lr.TensorTrain | None = None
        self.residual = 0.0
        self.was_solved = False
        #: The relative change in the mean that drives the correction, since that last changed.
        self.drift = 0.0

    def mean(self, load: np.ndarray, rest: Any, rtol: float, solve: Any, has_new_rest: bool = False) -> np.ndarray:
        """For the mean `load`, and a function that gives the `rest` of the right-hand side.

        This is defect correction about the mean matrices. The train is solved anew only if its load has changed enough.
        """
        driving = self._march(load)
        last = self._solved_for
        is_known = last is not None and last[1] == rtol and not has_new_rest
        if last and self._terms:
            self.drift = lr.norm(driving - last[0]) / (lr.norm(driving) or 1.0)
            is_known = is_known and self.drift <= _DRIVING_SHARE * rtol
        self.was_solved = not is_known
        if not is_known:
            rhs = rest() - self._coupled(driving, rtol) if self._terms else rest()
            result = solve(self._operator, rhs, self._inverse, self.correction)
            self.correction, self.residual = result.x, result.residual
            self._solved_for = driving, rtol
            if result.iterations or last is None:
                self.drift = 0.0
            else:  # the last correction has passed again
                self._solved_for = last[0], rtol
            self._mean_shift = self._march(self._coupled_back(result.x)) if self._terms else 0.0
        return driving - self._mean_shift

    def _coupled(self, mean: np.ndarray, rtol: float) -> lr.TensorTrain:
        """The random matrices times a `mean`. Its truncation is a projection in time, which they do not magnify."""
        low_rank = _factored(mean.reshape(-1, self._size)[1:], _DRIVING_SHARE * rtol)
        left, right = low_rank.left, low_rank.right
        if not low_rank.rank:
            left, right = np.zeros((len(left), 1)), np.zeros((len(right), 1))
        count, rank = len(self._terms), left.shape[1]
        second = np.zeros((count, rank, len(right), count))
        third = np.zeros((count, self._operator.row_shape[2], 1))
        for k, (_, in_time, column) in enumerate(self._terms):
            second[k, :, :, k] = (in_time @ right).T
            third[k, column] = 1
        first = np.hstack([matrix @ left for matrix, _, _ in self._terms])
        return lr.TensorTrain([first[None], second.reshape(count * rank, len(right), count), third])

    def _coupled_back(self, train: lr.TensorTrain) -> np.ndarray:
        """The mean of the random matrices times a `train`, as a load."""
        load = np.zeros((train.shape[1] + 1, self._size))
        for matrix, in_time, column in self._terms:
            mode = lr.truncate(_mean_column(train, column), _DRIVING_SHARE**2 * self.residual)
            load[1:] += (in_time @ mode.right) @ (matrix @ mode.left).T
        return load.ravel()


class TrainModel(QuasiNewton):
    """`linear_rtol` is the tolerance of the trains. Making it raises `NotAffine` if a target has no expansion."""

    def __init__(
        self,
        setting: TransientSetting,
        system: AffineSystem,
        chaos: TotalDegreeChaos,
        history: History,
        first_control: np.ndarray | None,
    ) -> None:
        self.setting = setting
        self.system = system
        self.chaos = chaos
        self.history = history
        self.linear_rtol = 1.0
        self.failure: lr.Result | None = None
        solver = setting.problem.solver
        self.max_newton_steps = DEFAULT_MAXITER
        self._targets = [self._target_modes(term) for term in setting.cost.terms]
        self.cost: Any = setting.cost
        self._shifted_for = math.inf

        self.mean_problem = MeanProblem(setting, setting.ensemble.marcher(np.zeros((len(chaos.laws), 1))))
        operator, terms = system.operator(chaos), system.random_part(chaos)
        inverse = lr.marching(operator)
        self._state = _Equation(operator, inverse, terms, self.mean_problem.state)
        transposed = [(matrix.T, in_time.T, column) for matrix, in_time, column in terms]
        self._adjoint = _Equation(operator.T, inverse.T, transposed, self.mean_problem.adjoint)
        self._has_random_matrix = bool(terms)

        self.initial = system.initial_state(chaos, _INITIAL_SHARE * solver.rtol)
        load = system.load(chaos, self.initial)
        self._mean_load = np.pad(_mean_column(load).to_dense().T, [(1, 0), (0, 0)]).ravel()
        self._random_load = _without_mean(load)
        self.control = np.zeros(0)
        if setting.has_control:
            size = setting.controls.load.shape[1]
            self.control = setting.controls.project(np.zeros(size) if first_control is None else first_control)
        self.start_secants()

    def _target_modes(self, term: TermInTime) -> tuple[np.ndarray, lr.TensorTrain | None]:
        """Its mean as a column, and its fluctuation if it has one."""
        slopes, scales = self.system.slopes, self.setting.grid.scales
        mean = term.target_at(slopes.xi[:, :1])
        if not term.target.is_uncertain:
            return mean, None
        modes = slopes.of(term.target_values(slopes.xi))
        is_used = np.isin(np.arange(1, len(scales)), term.times)
        if len(modes) > 1:
            modes = np.pad(modes, [(len(is_used) - len(modes), 0), (0, 0), (0, 0)])
        return mean, _without_mean(as_train(modes, scales[1:] * is_used, self.chaos))

    def trains(self, error: float) -> Trains:
        corrections = self._state.correction, self._adjoint.correction
        return Trains(self.setting.grid, *corrections, self.linear_rtol, error, self.quantities())

    def start_from(self, coarser: Trains) -> None:
        grid = self.setting.grid
        in_time = grid.scales[1:, None] * coarser.grid.interpolation(grid.times[1:]) / coarser.grid.scales[1:]
        identities = [sp.eye_array(size) for size in (self.initial.shape[0], self.chaos.shape[0])]
        prolongation = lr.KroneckerOperator([(identities[0], sp.csr_array(in_time), identities[1])])
        for equation, train in ((self._state, coarser.state), (self._adjoint, coarser.adjoint)):
            equation.correction = None if train is None else prolongation @ train
        self.linear_rtol = coarser.linear_rtol

    @property
    def residual(self) -> float:
        return max(self._state.residual, self._adjoint.residual)

    @property
    def drift(self) -> float:
        return self._state.drift

    @property
    def fluctuation(self) -> lr.TensorTrain:
        """Its coefficients at the nodes."""
        correction = self._state.correction
        return 0 * self._random_load if correction is None else _without_mean(correction)

    def evaluate(self) -> None:
        """At the control. With the tolerance 1 it leaves out the fluctuations, which gives the mean problem."""
        setting = self.setting
        needs_target = self.cost.tracks_uncontrolled_mean and self._shifted_for != self.linear_rtol
        if needs_target:
            self.cost = setting.cost.with_target_shift(self._mean_state(self._mean_load))
            self._shifted_for = self.linear_rtol
        load = self._mean_load + setting.controls.load @ self.control if setting.has_control else self._mean_load
        self.mean = self._mean_state(load)
        # The train of the uncontrolled state is new too, and a small control keeps it.
        self._state.was_solved |= needs_target
        if self._state.was_solved:
            self._fluctuating = [self._fluctuating_parts(*pair) for pair in zip(self.cost.terms, self._targets)]
        if setting.has_control:
            load = self.cost.misfit_gradient(self.mean[:, None], [mean for mean, _ in self._targets])[:, 0]
            if self._has_random_matrix and self.linear_rtol < 1:
                arguments = self._adjoint_load, self.linear_rtol, self._solve, self._state.was_solved
                self.adjoint = self._adjoint.mean(load, *arguments)
            else:
                self.adjoint = self.mean_problem.adjoint(load)

    def _mean_state(self, load: np.ndarray) -> np.ndarray:
        if self.linear_rtol < 1:
            mean = self._state.mean(load, lambda: self._random_load, self.linear_rtol, self._solve)
        else:
            mean = self.mean_problem.state(load)
            self._state.was_solved = True
        mean[: self.initial.shape[0]] = self.setting.grid.scales[0] * self.chaos.mean(self.initial)
        return mean

    def _solve(self, operator: Any, rhs: Any, inverse: lr.Operator, start: Any) -> lr.Result:
        solver = self.setting.problem.solver
        options: dict[str, Any] = {"max_rank": solver.max_rank, "preconditioned_residual": True, "check": False}
        options |= {"rtol": self.linear_rtol, "x0": start, "maxiter": solver.maxiter}
        result = self.history.run(
            lambda callback: lr.solve(operator, rhs, "projection", inverse, callback=callback, **options)
        )
        if not result.converged:
            self.failure = result
        return result

    def _on_nodes(self, term: TermInTime, is_normal: bool) -> lr.KroneckerOperator:
        """The term's observation C, or CᵀC."""
        in_time = term.in_time[:, 1:]
        factors = (
            (term.spatial.normal_matrix, in_time.T @ in_time) if is_normal else (term.spatial.observation, in_time)
        )
        return lr.KroneckerOperator([(*factors, sp.eye_array(self.chaos.shape[0]))])

    def _fluctuating_parts(self, term: TermInTime, target: tuple[np.ndarray, Any]) -> tuple[float, float]:
        """Those of the term's squared misfit and of its variance."""
        observe = self._on_nodes(term, is_normal=False)
        variance = lr.norm(observe @ self.fluctuation) ** 2
        return (variance if target[1] is None else lr.norm(observe @ (self.fluctuation - target[1])) ** 2), variance

    def _adjoint_load(self) -> lr.TensorTrain:
        rough = lr.truncate(self.fluctuation, min(_ADJOINT_LOAD_FACTOR * self.linear_rtol, _DRIVING_SHARE))
        parts = []
        for term, (_, target) in zip(self.cost.terms, self._targets):
            normal = self._on_nodes(term, is_normal=True)
            if term.weight or term.risk_aversion:
                parts.append((term.weight + term.risk_aversion) * (normal @ rough))
            if term.weight and target is not None:
                parts.append(-term.weight * (normal @ target))
        return sum(parts[1:], parts[0])

    def moments(self) -> tuple[list[float], list[float]]:
        """Each term's expected squared misfit, and its variance."""
        misfits = [
            sum_of_squares(term.observation @ (self.mean - target[:, 0]) - term.data) + of_fluctuation
            for term, (target, _), (of_fluctuation, _) in zip(self.cost.terms, self._targets, self._fluctuating)
        ]
        return misfits, [variance for _, variance in self._fluctuating]

    def quantities(self) -> Quantities:
        return self.cost.quantities(self.mean, *self.moments(), sum_of_squares(self.control))

    def mean_target(self) -> np.ndarray:
        return self._targets[0][0][:, 0] + self.cost.target_shift

    def state_gradient(self) -> np.ndarray:
        return self.setting.controls.load.T @ self.adjoint

    def step_length(self, control: np.ndarray) -> float:
        if self.failure:  # further steps would fail alike
            return 0.0
        length = relative_step(self.control, control, self.gradient(), self.quantities(), self.unsolved)
        return length if math.isfinite(length) else math.inf

    def step_to(self, control: np.ndarray) -> None:
        step = control - self.control
        before = self.gradient()
        self.control = control
        self.evaluate()
        if self._state.was_solved and self.linear_rtol < 1:
            self.learn(step, self.gradient() - before)
