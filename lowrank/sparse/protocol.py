"""The `factorize` protocol: how a matrix becomes an object that solves with it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.errors import InputError, InputTypeError
from lowrank.sparse import lu

Factorize = Callable[[Any], Any]


class UserSolver:
    """What a user's `factorize` returned: a function of one vector, or an object as `mean_based` describes."""

    def __init__(self, factorize: Factorize, matrix: Any) -> None:
        self._factorize, self._matrix = factorize, sp.csr_array(matrix) if sp.issparse(matrix) else matrix
        self._solvers: dict[bool, Callable] = {}
        made = self._made(self._matrix)
        self._solve_block = getattr(made, "solve_block", None)
        if not self._solve_block:
            self._solvers[False] = _for_vectors(made)

    def __reduce__(self) -> tuple:
        return UserSolver, (self._factorize, self._matrix)

    def _made(self, matrix: Any) -> Any:
        return self._factorize(sp.csr_array(matrix) if sp.issparse(matrix) else matrix)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        if block.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            return self.solve(block.real, transposed) + 1j * self.solve(block.imag, transposed)
        dtype = np.result_type(block, self._matrix.dtype)
        if self._solve_block and block.size:
            out = np.asarray(self._solve_block(block.astype(self._matrix.dtype), transposed), dtype)
            if out.shape != block.shape:
                raise InputError(f"solve_block returned shape {out.shape} for a block of shape {block.shape}")
            return out
        out = np.empty(block.shape, dtype)
        for k in range(block.shape[1]):
            if transposed not in self._solvers:
                self._solvers[transposed] = _for_vectors(self._made(self._matrix.T))
            out[:, k] = np.ravel(self._solvers[transposed](block[:, k].astype(self._matrix.dtype)))
        return out


def _for_vectors(made: Any) -> Callable:
    if not callable(solver := getattr(made, "matvec", None) or getattr(made, "solve", made)):
        raise InputTypeError(f"factorize must return a function, or have solve or matvec; got {type(made).__name__}")
    return solver


def solver_for(matrix: Any, factorize: Factorize | None) -> Any:
    return UserSolver(factorize, matrix) if factorize else lu.factorize(matrix)
