"""All that the optimiser knows of a model. A method that returns None has failed in a linear solve."""

from typing import Protocol, runtime_checkable

import numpy as np

from ocp.controls.law import ControlLaw


class Model(Protocol):
    """The cost as a function of the control, expanded to second order about the model's current `control`.

    The Hessian may be approximate. The gradient may be too, if it becomes exact as the steps become short.
    """

    control: np.ndarray
    #: Newton's method gives up after so many steps. It is 0 if `solve_under` already moves the model to its answer.
    max_newton_steps: int

    def solve_under(self, law: ControlLaw, rtol: float) -> np.ndarray | None:
        """Solve the expansion's optimality system with u = law(w), and return w = −Bᵀ E[p]/μ.

        For a stochastic control w is not used, as the model gives each outcome its own.
        """

    def step_length(self, control: np.ndarray) -> float:
        """The relative change that a step to this minimiser of the expansion would still make."""

    def step_to(self, control: np.ndarray) -> None:
        """Expand about this control from now on."""


@runtime_checkable
class BoundedModel(Model, Protocol):
    """What a control function with bounds needs besides, to find a first active set."""

    def solve_mean_under(self, law: ControlLaw) -> np.ndarray:
        """`solve_under` with the mean of the coefficients, which is cheap."""

    def first_guess(self) -> np.ndarray | None:
        """The w of a similar problem, or None if none is known."""


@runtime_checkable
class DenseModel(Model, Protocol):
    """What a few actuators need besides."""

    def dense_expansion(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The Hessian and the gradient."""
