"""Preconditioners for block systems, made from preconditioners for the blocks."""

from collections.abc import Sequence
from typing import Any

from lowrank import algebra, checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.block import BlockVector
from lowrank.internal import adopt_blocks
from lowrank.operators.base import Operator
from lowrank.operators.block import BlockOperator, layout_of
from lowrank.operators.convert import as_operator
from lowrank.operators.kinds import OperatorLike


def block_diagonal(inverses: Sequence[OperatorLike]) -> BlockOperator:
    """The block Jacobi preconditioner, which applies an inverse to each block of a vector.

    Parameters
    ----------
    inverses : sequence of operators or matrices
        ``inverses[i]`` stands for the inverse of diagonal block i, or of its Schur complement.

    Returns
    -------
    BlockOperator
        With `inverses` on its diagonal.

    References
    ----------
    M. F. Murphy, G. H. Golub and A. J. Wathen, "A note on preconditioning for indefinite linear systems", SIAM J. Sci.
    Comput. 21 (2000).

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> P = lr.block_diagonal([lr.inverse(2 * np.eye(2)), lr.inverse(4 * np.eye(1))])
    >>> (P @ lr.BlockVector([np.ones(2), np.ones(1)])).to_dense().tolist()
    [0.5, 0.5, 0.25]
    """
    count = len(inverses)
    return BlockOperator([[inverse if i == j else None for j in range(count)] for i, inverse in enumerate(inverses)])


def block_triangular(
    operator: BlockOperator, inverses: Sequence[OperatorLike], *, lower: bool = True, rtol: float = 1e-12
) -> Operator:
    """The block Gauss–Seidel preconditioner: substitution with one triangle of a block operator.

    Parameters
    ----------
    operator : BlockOperator
        Only its blocks on one side of the diagonal are used.
    inverses : sequence of operators or matrices
        ``inverses[i]`` stands for the inverse of diagonal block i, or of its Schur complement.
    lower : bool, optional
        Whether to use the blocks below the diagonal, or those above it.
    rtol : float, optional
        Each block of the result is truncated to this relative error before the next one uses it.

    Returns
    -------
    Operator
        It acts on a `BlockVector`.

    Raises
    ------
    InputError
        If `operator` does not have a row and a column of blocks for each inverse.

    Notes
    -----
    On a system of two by two blocks, with the exact inverses of the first block and of the Schur complement, GMRES
    needs two steps.

    References
    ----------
    M. F. Murphy, G. H. Golub and A. J. Wathen, "A note on preconditioning for indefinite linear systems", SIAM J. Sci.
    Comput. 21 (2000).

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> D = 2 * np.eye(2)
    >>> A = lr.BlockOperator([[D, None], [np.eye(2), D]])
    >>> P = lr.block_triangular(A, [lr.inverse(D), lr.inverse(D)])
    >>> (P @ lr.BlockVector([np.ones(2), np.ones(2)])).to_dense().tolist()
    [0.5, 0.5, 0.25, 0.25]
    """
    checks.require_tolerances(rtol)
    if not isinstance(operator, BlockOperator) or layout_of(operator) != (len(inverses),) * 2:
        raise InputError(f"{len(inverses)} inverses need a BlockOperator of that many rows and columns: {operator!r}")
    return _Substitution(operator, [as_operator(each, "each inverse") for each in inverses], lower, rtol)


class _Substitution(Operator):
    def __init__(self, operator: BlockOperator, inverses: list[Operator], lower: bool, rtol: float) -> None:
        self._operator = operator
        self._inverses = inverses
        self._lower = lower
        self._rtol = rtol

    def apply(self, x: Any) -> BlockVector:
        count = len(self._inverses)
        if not isinstance(x, BlockVector) or len(x) != count:
            raise InputTypeError(f"block_triangular acts on a BlockVector of {count} blocks, not on {x!r}")
        solved: dict[int, Any] = {}
        for i in range(count) if self._lower else reversed(range(count)):
            row = self._operator.blocks[i]
            known = [block.apply(solved[j]) for j, block in enumerate(row) if block and j in solved]
            remainder = algebra.combine([1.0] + [-1.0] * len(known), [x[i], *known], self._rtol)
            solved[i] = algebra.truncate(self._inverses[i].apply(remainder), self._rtol)
        return adopt_blocks(solved[i] for i in range(count))

    @property
    def T(self) -> Operator:
        return _Substitution(self._operator.T, [each.T for each in self._inverses], not self._lower, self._rtol)
