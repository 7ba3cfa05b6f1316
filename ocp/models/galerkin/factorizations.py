"""The sparse solvers inside the mean-based preconditioner: LU on small meshes, and multigrid on large ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import lowrank as lr
from discretization import Space

# Below so many unknowns, multigrid cannot repay the loading of its compiled loops.
MULTIGRID_FROM = 8000
# The error of a sparse solve that stands in for an exact one.
EXACT_RTOL = 1e-10
# With this error in the preconditioner, the preconditioned residual still measures an error well enough.
PRECONDITIONER_RTOL = 2e-2
# AMEn's local solves stagnate unless their preconditioner is a fixed linear map, as it is to this accuracy.
_AMEN_RTOL = 1e-6


def multigrid(space: Space, rtol: float, matrix: Any) -> lr.Multigrid:
    fields, rest = divmod(matrix.shape[0], space.size)
    if rest:  # a matrix on one of AMEn's other axes
        return lr.Multigrid(matrix, rtol=rtol)
    return lr.Multigrid(matrix, rtol=rtol, fields=fields, block_size=space.local_size, coarse=space.hat_functions)


def factorize_for(space: Space, rtol: float) -> Callable[[Any], Any] | None:
    """The `factorize` for matrices of one or more fields in this space. None stands for the sparse LU."""
    return partial(multigrid, space, rtol) if space.size >= MULTIGRID_FROM else None


class Factorizations:
    """Makes mean-based preconditioners, each of which reuses the sparse solvers of the one before."""

    def __init__(self, space: Space, method: str) -> None:
        self._last: lr.Operator | None = None
        self._factorize = factorize_for(space, _AMEN_RTOL if method == "amen" else PRECONDITIONER_RTOL)
        self.are_exact = self._factorize is None

    def mean_based(self, operator: lr.Operator, keep: bool = True) -> lr.Operator:
        """Without `keep`, the next one is offered the solvers that this one was offered, and not its own."""
        try:
            preconditioner = lr.mean_based(operator, factorize=self._factorize, reuse=self._last)
        except lr.SingularError:
            raise lr.SingularError(
                "the mean problem is singular: check the coefficients and boundary conditions"
            ) from None
        except MemoryError as error:
            raise MemoryError(str(error).replace("make it smaller", "use a coarser mesh or a lower degree")) from None
        if keep:
            self._last = preconditioner
        return preconditioner
