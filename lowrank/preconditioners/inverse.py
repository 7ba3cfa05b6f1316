"""Exact inverses, by factorisation."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.errors import InputError, InputTypeError, SingularError
from lowrank.formats.block import blocks_of, like
from lowrank.internal import adopt_blocks, adopt_terms, terms_of
from lowrank.operators.base import Operator, shape_of
from lowrank.operators.convert import as_operator
from lowrank.operators.factor import Factor, Inverse
from lowrank.operators.kinds import OperatorLike
from lowrank.operators.kronecker import KroneckerOperator, Term
from lowrank.sparse.protocol import Factorize, Solver, solver_for


def inverse(operator: OperatorLike, *, factorize: Factorize | None = None) -> Operator:
    """The inverse of a matrix or an operator, by factorisation.

    Parameters
    ----------
    operator : Operator, sparse array or array_like
        A square matrix or operator whose entries are known.
    factorize : callable, optional
        ``factorize(matrix)`` returns a solver for a matrix, in one of the forms under Notes. The default is an LU
        factorisation.

    Returns
    -------
    Operator
        A single Kronecker product is inverted factor by factor, and its inverse keeps ranks. Anything else is
        assembled and factorised as a whole, and its inverse acts on arrays only.

    Raises
    ------
    InputError
        If `operator` is not square.
    SingularError
        If a pivot is exactly zero; see Notes.
    MemoryError
        If the factors cannot fit.

    Notes
    -----
    Rounding often leaves a tiny pivot in a singular matrix, such as a Laplacian with Neumann conditions. The default
    factorisation accepts it, since inverse iteration solves with such matrices on purpose. A system without a solution
    then gets a huge, meaningless answer. ``factorize=Multigrid`` refuses such a system.

    Every function that takes `factorize` uses it in the same way. It gets a CSR array, or a NumPy array if the matrix
    is dense, and returns one of these:

    - a `Multigrid`, or a `BatchLU` of one matrix;
    - an object with ``solve_block(block, transposed)``, which gets all columns at once, and solves with the transpose,
      not conjugated, if ``transposed`` is true;
    - an object with ``matvec(vector)`` or ``solve(vector)``, or a function of one vector. For the transpose,
      `factorize` is then called again.

    The solver of a real matrix gets real right-hand sides only.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> import lowrank as lr
    >>> A = sp.csr_array([[2.0, -1.0], [-1.0, 2.0]])
    >>> (lr.inverse(A) @ np.array([3.0, 0.0])).round(6).tolist()
    [2.0, 1.0]
    >>> P = lr.inverse(A, factorize=lambda matrix: sp.linalg.splu(matrix.tocsc()))
    >>> (P @ np.array([3.0, 0.0])).round(6).tolist()
    [2.0, 1.0]
    """
    operator = as_operator(operator, "operator")
    if not shape_of(operator) or operator.shape[0] != operator.shape[1]:
        raise InputError(f"only a square operator with known entries has an inverse, not {operator!r}")
    if not isinstance(operator, KroneckerOperator) or len(terms_of(operator)) > 1:
        return _Assembled(Solve(solver_for(operator.to_sparse(), factorize), operator.shape, operator.dtype))
    ((weight, factors),) = terms_of(operator)
    if operator.row_shape != operator.column_shape or not weight:
        raise SingularError(f"{operator!r} is singular: it is zero, or has a factor that is not square")
    inverses = {factor: inverse_factor(factor, factorize) for factor in set(factors)}
    return adopt_terms([Term(1 / weight, tuple(inverses[factor] for factor in factors))], type(operator))


def inverse_factor(factor: Factor, factorize: Factorize | None = None) -> Factor:
    if factor.diagonal is not None and factor.diagonal.all():
        return Factor(sp.diags_array(1 / factor.diagonal, format="csr"))
    return Factor(Solve(solver_for(factor.explicit(), factorize), factor.shape, factor.dtype))


class Solve(Inverse):
    """A solver as a matrix-free factor."""

    def __init__(self, solver: Solver, shape: tuple[int, int], dtype: np.dtype, transposed: bool = False) -> None:
        super().__init__(dtype, shape)
        self._solver = solver
        self._transposed = transposed

    def __reduce__(self) -> tuple:
        return Solve, (self._solver, self.shape, self.dtype, self._transposed)

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        return self._solver.solve(block, self._transposed).astype(np.result_type(self.dtype, block), copy=False)

    def _rmatmat(self, block: np.ndarray) -> np.ndarray:
        return self.T.matmat(block.conj()).conj()

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self._rmatmat(vector.reshape(-1, 1))

    def _transpose(self) -> "Solve":
        return Solve(self._solver, self.shape, self.dtype, not self._transposed)


class _Assembled(Operator):
    """The inverse of an assembled operator. It flattens its operand, and gives the result the same shape."""

    def __init__(self, solve: Solve) -> None:
        self._solve = solve
        self.shape = solve.shape
        self.dtype = solve.dtype

    def apply(self, x: Any) -> Any:
        blocks = blocks_of(x)
        if not all(isinstance(block, np.ndarray) for block in blocks):
            raise InputTypeError(
                "the inverse of a sum acts on arrays only: use mean_based, laplace_inverse or inner_solve"
            )
        flat = adopt_blocks(blocks).to_dense()
        if len(flat) != self.shape[1]:
            raise InputError(f"the operator has shape {self.shape}, but the operand has shape {x.shape}")
        ends = np.cumsum([block.size for block in blocks])
        parts = np.split(self._solve @ flat, ends[:-1])
        return like(x, [part.reshape(block.shape) for part, block in zip(parts, blocks)])

    @property
    def T(self) -> Operator:
        return _Assembled(self._solve.T)
