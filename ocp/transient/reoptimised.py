"""How the optimal control moves from the solution's space to the enriched one, as the mean problem tells it.

Where the enriched mesh is finer, it has other bounds, regions or targets. A fixed control would not show what those do.
The mean problem is solved in both spaces, so its difference from the random problem cancels.
"""

import numpy as np

import lowrank as lr
from ocp.models.samples.model import relative_step
from ocp.objective.chaos import sum_of_squares
from ocp.objective.cost import Cost
from ocp.optimiser.newton import Newton
from ocp.transient.mean_problem import MeanProblem
from ocp.transient.quasi_newton import DEFAULT_MAXITER, QuasiNewton
from ocp.transient.setting import TransientSetting

# An estimate needs one digit of the move. Its size is not known ahead, so the tolerance falls by a digit at a time.
_SHARE_OF_MOVE = 0.1


def mean_optimum(setting: TransientSetting, start: np.ndarray) -> np.ndarray:
    """The best control if all random inputs have their means. Raises `ArithmeticError` if it is not found."""
    model = _MeanModel(setting, start)
    optimiser = Newton(model, setting.controls)
    rtol = 1.0
    finest = setting.problem.solver.rtol
    while rtol > max(_SHARE_OF_MOVE * _distance(model.control, start), finest):
        rtol = max(_SHARE_OF_MOVE * rtol, finest)
        if not (optimiser.minimise(rtol) and optimiser.step_length <= rtol):
            raise ArithmeticError("the optimiser did not converge there")
    return model.control


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return lr.norm(first - second) / (max(lr.norm(first), lr.norm(second)) or 1.0)


class _MeanModel(QuasiNewton):
    """Its Hessian is exact."""

    max_newton_steps = DEFAULT_MAXITER

    def __init__(self, setting: TransientSetting, start: np.ndarray) -> None:
        centre = np.zeros((len(setting.inputs.laws), 1))
        self.setting = setting
        self.mean_problem = MeanProblem(setting, setting.ensemble.marcher(centre))
        self._load = setting.ensemble.systems(centre).loads[:, 0]
        self._targets = [term.target_at(centre) for term in setting.cost.terms]
        self._cost: Cost = setting.cost
        if setting.cost.tracks_uncontrolled_mean:
            self._cost = setting.cost.with_target_shift(self.mean_problem.state(self._load))
        self.start_secants()
        self.step_to(setting.controls.project(start))

    def step_to(self, control: np.ndarray) -> None:
        self.control = control
        self._state = self.mean_problem.state(self._load + self.setting.controls.load @ control)
        self._adjoint = self.mean_problem.adjoint(self._cost.misfit_gradient(self._state[:, None], self._targets)[:, 0])

    def state_gradient(self) -> np.ndarray:
        return self.setting.controls.load.T @ self._adjoint

    def step_length(self, control: np.ndarray) -> float:
        misfits, _ = self._cost.residuals(self._state[:, None], self._state, self._targets)
        squares = [sum_of_squares(misfit) for misfit in misfits]
        quantities = self._cost.quantities(self._state, squares, [0.0] * len(squares), sum_of_squares(self.control))
        return relative_step(self.control, control, self.gradient(), quantities, self.unsolved)
