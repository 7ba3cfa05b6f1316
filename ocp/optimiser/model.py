"""All that the optimiser knows of a model."""

from typing import Protocol

import numpy as np

from ocp.controls.law import ControlLaw


class Model(Protocol):
    """The cost as a function of the control, expanded to second order about the model's current `control`.

    The gradient is exact, and the Hessian may be approximate. A method returns None if a linear solve fails.
    """

    control: np.ndarray
    #: Newton's method gives up after so many steps. It is 0 if `solve_under` already moves the model to its answer.
    max_newton_steps: int

    def solve_under(self, law: ControlLaw, rtol: float) -> np.ndarray | None:
        """Solve the expansion's optimality system with u = law(w), and return w = −Bᵀ E[p]/μ."""

    def solve_mean_under(self, law: ControlLaw) -> np.ndarray:
        """The same with the mean of the coefficients. It is cheap, and serves only to find a first active set."""

    def first_guess(self) -> np.ndarray | None:
        """The w of a similar problem, if one is known."""

    def dense_expansion(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The Hessian and the gradient, for a control with few values."""

    def step_length(self, control: np.ndarray) -> float:
        """The relative change that a step to this minimiser of the expansion would still make."""

    def step_to(self, control: np.ndarray) -> None:
        """Expand about this control from now on."""
