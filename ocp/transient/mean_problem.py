"""The control problem of the mean matrices in time: its Hessian T, and systems with I + T·gain/μ.

No factorisation of that optimality system would fit, so it is solved by GMRES, with two marches for each product.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization.internal import STAGES, Marcher
from lowrank.runtime.memory import spare_bytes
from ocp.controls.law import ControlLaw
from ocp.transient.controls import Schedules
from ocp.transient.setting import TransientSetting

# Without a preconditioner GMRES takes a step for each eigenvalue of T above μ.
_MAXITER = 1000
# Its basis may take this share of the spare memory, and so many vectors at least and at most.
_BASIS_SHARE = 0.1
_RESTART_LIMITS = (10, 300)
# A first active set needs the mean problem only so accurately.
_ROUGH_RTOL = 1e-4
# The responses to all earlier loads are cut to this accuracy after each step.
_RESPONSE_RTOL = 1e-10
# A control on a boundary has no preconditioner. With up to so many values, its Hessian repays being formed.
_MAX_DENSE = 3000
# The Hessian, its scaled copy and its Cholesky factor, with their temporaries.
_DENSE_COPIES = 6


class MeanProblem:
    """T = Bᵀ Sᵀ M S B, for the solution operator S of the `marcher` and the Hessian M of the misfit."""

    def __init__(self, setting: TransientSetting, marcher: Marcher) -> None:
        self._setting = setting
        self._marcher = marcher
        self._mu = setting.cost.regularization

    def state(self, load: np.ndarray) -> np.ndarray:
        return self._marcher.solve(load)

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self._marcher.solve(gradient, transposed=True)

    def product(self, control: np.ndarray) -> np.ndarray:
        if not control.any():
            return control
        is_on_few_facets = self._setting.problem.control.boundary is not None and len(control) <= _MAX_DENSE
        if isinstance(self._setting.controls, Schedules) or is_on_few_facets:
            return self.matrix @ control
        load = self._setting.controls.load
        return load.T @ self.adjoint(self._setting.cost.misfit_hessian @ self.state(load @ control))

    @cached_property
    def matrix(self) -> np.ndarray:
        """T, from one march of the responses to all of the control's values. Diffusion keeps those of low rank."""
        setting = self._setting
        shapes = sp.csr_array((setting.in_space.actuators or setting.in_space.functions).load).toarray()
        hessian = setting.cost.misfit_hessian
        size, count = shapes.shape
        total = count * len(setting.grid.weights)
        what = f"the Hessian of {count} actuators at {len(setting.grid.weights):,} times"
        lr.require_memory(_DENSE_COPIES * total**2, float, what, "use fewer steps or actuators")
        matrix = np.zeros((total, total))
        earlier = lr.LowRankMatrix(np.zeros((size, 0)), np.zeros((0, 0)))
        new = STAGES * count
        load_norms = np.maximum(np.linalg.norm(shapes, axis=0), np.finfo(float).tiny)
        for step in range(setting.grid.steps):
            loads = np.zeros((STAGES, size, earlier.rank + new))
            loads[..., earlier.rank :] = np.kron(np.eye(STAGES), shapes).reshape(STAGES, size, new)
            stages = self._marcher.advance(step, np.pad(earlier.left, [(0, 0), (0, new)]), loads)
            combinations = sp.block_diag([earlier.right, np.eye(new)]).toarray()
            rows = slice((STAGES * step + 1) * size, (STAGES * (step + 1) + 1) * size)
            stacked = stages.reshape(STAGES * size, -1)
            gram = stacked.T @ (hessian[rows, rows] @ stacked)
            matrix[: len(combinations), : len(combinations)] += combinations @ gram @ combinations.T
            # Each response is cut relative to the size of its own load.
            units = np.tile(load_norms, STAGES * (step + 1))[:, None]
            earlier = lr.truncate(lr.LowRankMatrix(stages[-1], combinations / units), _RESPONSE_RTOL)
            earlier = lr.LowRankMatrix(earlier.left, earlier.right * units)
        return matrix

    def precondition(self, law: ControlLaw, residual: np.ndarray) -> np.ndarray:
        if self._matched is None:
            return residual
        free = law.gain @ residual
        return residual + law.gain @ (self._matched(free) - free)

    @cached_property
    def _matched(self) -> Callable[[np.ndarray], np.ndarray] | None:
        return matched_inverse(self._setting, self._marcher, self._setting.cost.terms[0].weight)

    def solve(self, law: ControlLaw, residual: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """(I + T·gain/μ)⁻¹ (residual − T·offset/μ), roughly."""
        support = self._setting.functions.support
        rhs = support * (residual - self.product(offset) / self._mu)
        return self.gmres(self.product, law, self.precondition(law, rhs), _ROUGH_RTOL).x

    def gmres(
        self, product: Callable[[np.ndarray], np.ndarray], law: ControlLaw, preconditioned: np.ndarray, rtol: float
    ) -> lr.Result:
        """With this `product` for T, and a right-hand side that is `preconditioned`, as the residual then is."""
        support = self._setting.functions.support

        def operator(x: np.ndarray) -> np.ndarray:
            return self.precondition(law, x + support * product(law.gain @ x) / self._mu)

        restart = int(np.clip(_BASIS_SHARE * spare_bytes() / preconditioned.nbytes, *_RESTART_LIMITS))
        return lr.solve(operator, preconditioned, "gmres", rtol=rtol, maxiter=_MAXITER, restart=restart, check=False)


def matched_inverse(
    setting: TransientSetting, marcher: Marcher, weight: float
) -> Callable[[np.ndarray], np.ndarray] | None:
    """About (I + T/μ)⁻¹, for a source that acts where the state is tracked with this `weight`. Otherwise None.

    With σ² = weight/μ and the equation L, it is L (L + σ)⁻¹ (L + σ)⁻ᵀ Lᵀ, which is within a factor 2 for every μ,
    step and mesh: Pearson, Stoll and Wathen, SIAM J. Matrix Anal. Appl. 33 (2012).
    """
    if setting.problem.control.boundary is not None:
        return None
    is_tracked = setting.cost.terms[0].spatial.observation.diagonal()
    reaction = math.sqrt(weight / setting.cost.regularization) * setting.functions.spatial.support * is_tracked
    if not reaction.any():
        return None
    shifted = marcher.shifted(reaction)
    size = len(reaction)

    def factor(x: np.ndarray, transposed: bool) -> np.ndarray:
        by_node = x.reshape(-1, size, x.size // len(x))
        roots = np.sqrt(reaction)[:, None]
        loads = np.zeros((len(by_node) + 1, *by_node.shape[1:]))
        np.multiply(roots, by_node, out=loads[1:])
        return (by_node - roots * shifted.solve(loads, transposed)[1:]).reshape(x.shape)

    return lambda x: factor(factor(x, transposed=True), transposed=False)
