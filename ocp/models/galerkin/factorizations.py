"""The solvers of the mean problem."""

from functools import partial
from typing import Any

import lowrank as lr
from discretization import Space
from ocp.models.galerkin.system import DiscreteProblem

_ITERATIVE_FROM = 8000  # unknowns, below which multigrid cannot repay the loading of its loops
_ROUGH, FINE = 2e-2, 1e-10  # errors of a preconditioner, which then measures an error well enough, and of a solve
_LINEAR = 1e-6  # amen's local solves stagnate unless their preconditioner is a fixed linear map


def _solver(space: Space, rtol: float, matrix: Any) -> lr.Multigrid:
    fields, rest = divmod(matrix.shape[0], space.size)
    if rest:  # amen's other axes
        return lr.Multigrid(matrix, rtol=rtol)
    return lr.Multigrid(matrix, rtol=rtol, fields=fields, block_size=space.local_size, coarse=space.hat_functions)


def factorize(space: Space, rtol: float) -> Any:
    """For matrices of one or more fields in this space. None stands for the sparse LU."""
    return partial(_solver, space, rtol) if space.size >= _ITERATIVE_FROM else None


class Factorizations:
    """Hands each mean-based preconditioner the solvers of the one before. `is_exact`: they are factorisations."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._last: lr.Operator | None = None
        self._factorize = factorize(discrete.space, _LINEAR if discrete.problem.solver.method == "amen" else _ROUGH)
        self.is_exact = self._factorize is None

    def mean_based(self, operator: lr.Operator, keep: bool = True) -> lr.Operator:
        """Without `keep`, the next one still gets those that this one had no use for."""
        try:
            made = lr.mean_based(operator, factorize=self._factorize, reuse=self._last)
        except lr.SingularError:
            raise lr.SingularError(
                "the mean problem is singular: check the coefficients and boundary conditions"
            ) from None
        except MemoryError as error:
            raise MemoryError(str(error).replace("make it smaller", "use a coarser mesh or a lower degree")) from None
        self._last = made if keep else self._last
        return made
