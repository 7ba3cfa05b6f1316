"""The Galerkin model: state and adjoint as chaos coefficients, in full or in low-rank form.

For a control function, a Newton step solves the coupled optimality system all at once, which moves the state and the
adjoint with it. For a few actuators, one solve for each gives the Hessian. Unlike u = −Bᵀ E[p]/μ, that loses no digits
as μ goes to zero, which is a natural request when the actuators are few.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from ocp.controls.actuators import Actuators
from ocp.controls.law import ControlLaw
from ocp.models.galerkin.correction import Correction
from ocp.models.galerkin.equations import OptimalitySystem, StateEquation
from ocp.models.galerkin.factorizations import Factorizations
from ocp.models.galerkin.linear import LinearSolver, LinearSystem, dense
from ocp.models.galerkin.mean_problem import MeanProblem
from ocp.models.galerkin.paper import solve_paper_system
from ocp.models.galerkin.system import GalerkinSystem
from ocp.models.history import History
from ocp.objective.chaos import sum_of_squares
from ocp.objective.cost import Quantities

# The error of the solves that find a first active set. Bounds can magnify it a thousandfold.
_MEAN_SOLVE_RTOL = 1e-6
# With an exact Hessian, one step sets the actuators and one removes rounding. Further ones only follow the errors of
# the linear solves, which the accuracy loop then tightens.
_ACTUATOR_STEPS = 2
# Values that are zero by symmetry are measured against this share of the terms that cancel in them.
_CANCELLATION = 1e-3


class Start(NamedTuple):
    """The coefficients of a similar problem's solution."""

    state: Any
    adjoint: Any | None


class GalerkinModel:
    """`result` is that of the least accurate linear solve behind the `state` and the `adjoint`."""

    state: Any
    result: lr.Result

    def __init__(self, system: GalerkinSystem, start: Start | None, rtol: float, history: History) -> None:
        self.setting = system.setting
        self.rtol = rtol
        self.history = history
        self.factorizations = Factorizations(system.space, self.setting.problem.solver.method)
        self.use(system, start)
        self.control = self.setting.controls.project(np.zeros(self.setting.controls.load.shape[1]))
        self.max_newton_steps = _ACTUATOR_STEPS if isinstance(self.setting.controls, Actuators) else 0

    def use(self, system: GalerkinSystem, start: Start | None) -> None:
        """Solve in the chaos of this `system` from now on. A `start` is ignored unless it has the right format."""
        self.linear = LinearSolver(system, self.rtol)
        self.system = system
        self.adjoint: Any = None
        self._needs_target = self.setting.cost.tracks_uncontrolled_mean
        self._start = start if start and self._has_format(start.state) else None
        # The last correction, the law that it belongs to, and the last solution of each of the other systems.
        self._correction: Correction | None = None
        self._law: ControlLaw | None = None
        self._solutions: dict[object, lr.BlockVector] = {}

    def solve_state(self) -> bool:
        """For a forward problem. False if the linear solve fails."""
        if self._correction is None:
            self._correction = Correction(StateEquation(self.system), self.factorizations, self.rtol)
        (self.state,) = self._solve_correction(self._correction, "state")
        return self.linear.is_usable(self.result)

    def find_target(self) -> bool:
        """Solve for the uncontrolled mean if that is the target, once and to rtol. False if the linear solve fails."""
        if not self._needs_target:
            return True
        correction = Correction(StateEquation(self.system), self.factorizations, self.rtol)
        (self.state,) = self._solve_correction(correction, "state")
        self.system.cost.shift_target(self.system.chaos.mean(self.state))
        self._start = self._start or Start(self.state, None)
        self._needs_target = False
        return self.linear.is_usable(self.result)

    def quantities(self) -> Quantities:
        chaos = self.system.chaos
        if self.adjoint is not None and self.setting.controls.is_random:
            control = self.control_function()
            norm_squared = sum_of_squares(chaos.mean(control)) + sum_of_squares(chaos.fluctuation(control))
        else:
            norm_squared = sum_of_squares(self.control)
        return self.system.cost.quantities(chaos, self.state, norm_squared)

    def control_function(self) -> Any:
        """The chaos coefficients of the control."""
        chaos, functions = self.system.chaos, self.setting.functions
        if functions.is_random:
            gain = functions.law_without_bounds.gain @ functions.load.T / -self.setting.cost.regularization
            return chaos.weighting(gain) @ self.adjoint
        return chaos.vector({(): self.setting.controls.as_function(self.control)})

    def state_error(self) -> float:
        """The L² error of the state, if the preconditioner were exact. It needs no solve to have succeeded."""
        if self._correction is None:
            return self.result.residual * lr.norm(self._solutions["state"])
        return self.result.residual * lr.norm(self.result.x) * self._correction.units[0].fluctuation

    def residual_as_errors(self) -> tuple[float, float]:
        """The L² errors of the state and of the control, if the preconditioner were exact."""
        residual = self.result.residual
        if isinstance(self.setting.controls, Actuators):
            return self.state_error(), residual * self._control_per_residual
        if not self.setting.has_control:
            return self.state_error(), 0.0
        assert self._correction is not None
        error = residual * lr.norm(self.result.x)
        _, adjoint_units = self._correction.units
        # The projection onto the bounds lengthens no error.
        control_unit = self.setting.functions.load_norm * adjoint_units.mean
        return self.state_error(), error * control_unit / math.sqrt(self.setting.cost.regularization)

    # What the optimiser asks for.

    def solve_under(self, law: ControlLaw, rtol: float) -> np.ndarray | None:
        """The accuracy loop sets the tolerance of this solve, so `rtol` is not used."""
        if self._correction is None or law is not self._law:
            # The first law's units are kept, so that each solution is a start for the next.
            units = self._correction.units if self._correction else None
            self._correction = Correction(OptimalitySystem(self.system, law), self.factorizations, self.rtol, units)
            self._law = law
        self.state, scaled_adjoint = self._solve_correction(self._correction, "coupled")
        self.adjoint = math.sqrt(self.setting.cost.regularization) * scaled_adjoint
        unconstrained = self._unconstrained(self.system.chaos.mean(self.adjoint))
        self.control = self.setting.controls.project(unconstrained)
        return unconstrained if self.linear.is_usable(self.result) else None

    def solve_mean_under(self, law: ControlLaw) -> np.ndarray:
        equations = OptimalitySystem(self.system, law)
        _, scaled_adjoint = MeanProblem(equations, self.factorizations).solve(rtol=_MEAN_SOLVE_RTOL)
        return self._unconstrained(equations.root_mu * scaled_adjoint)

    def first_guess(self) -> np.ndarray | None:
        if self._start is None or self._start.adjoint is None:
            return None
        return self._unconstrained(self.system.chaos.mean(self._start.adjoint))

    def dense_expansion(self) -> tuple[np.ndarray, np.ndarray] | None:
        chaos, cost, loads = self.system.chaos, self.system.cost, self.setting.controls.load
        state_operator, adjoint_operator = self.system.operators(chaos)

        equation = StateEquation(self.system, loads @ self.control)
        (self.state,) = self._solve_correction(Correction(equation, self.factorizations, self.rtol), "state")
        results = [self.result, self._solve_plainly(adjoint_operator, cost.gradient(chaos, self.state), "adjoint")]
        self.adjoint = results[-1].x[0]
        for number, load in enumerate(loads.T):
            if all(map(self.linear.is_usable, results)):
                results.append(self._solve_plainly(state_operator, chaos.vector({(): load}), number))
        self.result = max(results, key=lambda result: (not result.converged, result.residual))
        if not self.linear.is_usable(self.result):
            return None

        responses = lr.BlockVector(result.x[0] for result in results[2:])
        if self.linear.keeps_full_arrays:  # the method may have changed on the way
            responses = dense(responses)
        images = [cost.hessian(chaos) @ response for response in responses]
        hessian = np.array([[lr.inner(response, image) for image in images] for response in responses])
        hessian += self.setting.cost.regularization * np.eye(len(hessian))
        mean_adjoint = chaos.mean(self.adjoint)
        self._cancelling_terms = lr.norm(np.abs(loads.T) @ np.abs(mean_adjoint) / hessian.diagonal())
        self._control_per_residual = np.linalg.norm(np.linalg.pinv(hessian) @ loads.T, 2) * lr.norm(self.adjoint)
        return hessian, self.setting.cost.regularization * self.control + loads.T @ mean_adjoint

    def step_length(self, control: np.ndarray) -> float:
        if not isinstance(self.setting.controls, Actuators):
            return 0.0  # the coupled solve has taken the step
        size = max(lr.norm(control), lr.norm(self.control), _CANCELLATION * self._cancelling_terms)
        return lr.norm(control - self.control) / (size or 1.0)

    def step_to(self, control: np.ndarray) -> None:
        self.control = control

    # The linear solves.

    def _unconstrained(self, mean_adjoint: np.ndarray) -> np.ndarray:
        return self.setting.functions.load.T @ mean_adjoint / -self.setting.cost.regularization

    def _solve_correction(self, correction: Correction, name: str) -> list[Any]:
        is_paper_system = name == "coupled" and self.setting.problem.solver.system == "paper"
        if is_paper_system and self.linear.tolerance == self.rtol:
            self.result = self.history.run(partial(solve_paper_system, correction, self.linear))
            self.linear.record_contraction(self.result)
        else:
            # Beyond rtol, the paper's system goes on as the reduced one, which is quicker. Those steps only measure the
            # error. They stay out of the history, so that it can be compared with the paper's.
            history = History(None) if is_paper_system else self.history
            x0 = self._solutions[name] if name in self._solutions else self._from_start(correction)
            self.result = self.linear.solve(correction, x0, history)
        self._solutions[name] = self.result.x
        return correction.solution(self.result.x)

    def _solve_plainly(self, operator: lr.Operator, rhs: Any, name: object) -> lr.Result:
        grid = lr.BlockOperator([[operator]])
        system = LinearSystem(grid, lr.BlockVector([rhs]), self.factorizations.mean_based(grid))
        result = self.linear.solve(system, self._solutions.get(name), self.history)
        self._solutions[name] = result.x
        return result

    def _has_format(self, x: Any) -> bool:
        is_full = isinstance(x, np.ndarray)
        is_train = isinstance(x, lr.TensorTrain)
        suits_method = is_full == self.linear.keeps_full_arrays and is_train == (self.linear.method == "amen")
        return suits_method and x.shape == (self.system.space.size, *self.system.chaos.shape)

    def _from_start(self, correction: Correction) -> lr.BlockVector | None:
        """The fluctuation of the start, as a first guess."""
        if self._start is None:
            return None
        fluctuation = self.system.chaos.weighting(self.system.identity, 0.0, 1.0)
        blocks = [fluctuation @ self._start.state]
        if isinstance(correction.equations, OptimalitySystem):
            if self._start.adjoint is None:
                blocks.append(0.0 * blocks[0])
            else:
                blocks.append(fluctuation @ self._start.adjoint / correction.equations.root_mu)
        return correction.in_units(lr.BlockVector(blocks))
